//! A `[[site.route]]`: which of a site's requests it takes, and what is done with them.

mod check;
mod describe;
mod fields;
mod guard;
mod order;
mod table;
mod tags;
mod text;
mod treatment;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use http::Method;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use check::check;
pub use fields::{FieldEdits, FieldRules, is_about_lifetime};
pub use table::{Answer, Barred, Gate, RateLimit, Routes};
pub(crate) use text::{Part, parts};
pub use text::{Text, Variables, write_address};
pub use treatment::{Pace, Treatment};

use crate::signed::Signed;
use crate::{OriginUrl, PathPatterns, values};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Route {
    /// `None` takes every path.
    pub paths: Option<PathPatterns>,
    /// None stands for all.
    #[serde(deserialize_with = "methods")]
    pub methods: Vec<Method>,
    pub scheme: Option<Scheme>,

    /// None stands for the site's.
    #[serde(rename = "origin", deserialize_with = "values::list")]
    pub origins: Vec<OriginUrl>,
    pub origin_name: Option<String>,
    pub origin_ca_file: Option<PathBuf>,
    pub origin_http2: Option<bool>,
    pub agent: Option<String>,
    pub health_path: Option<String>,
    #[serde(deserialize_with = "values::some_duration")]
    pub read_timeout: Option<Duration>,
    pub strip_prefix: String,
    pub add_prefix: String,

    pub redirect: Option<Text>,
    pub respond: Option<String>,
    pub status: Option<u16>,

    #[serde(deserialize_with = "values::some_duration")]
    pub ttl: Option<Duration>,
    pub bypass: bool,
    #[serde(deserialize_with = "values::list")]
    pub key_headers: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub key_cookies: Vec<String>,
    pub compress: Option<Codings>,

    pub request_headers: FieldEdits,
    pub response_headers: FieldEdits,
    pub signed: Option<Signed>,
    /// Its files are for anybody, even where a signed route has them too.
    pub unsigned: bool,
    pub rate: Option<Rate>,
    #[serde(deserialize_with = "values::some_rate")]
    pub pace: Option<u64>,
    #[serde(deserialize_with = "values::size")]
    pub pace_after: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Http,
    Https,
}

/// Whether a site's rules on lifetimes are meant for a response with this status: a success, or a
/// permanent redirect.
pub fn is_lasting(status: http::StatusCode) -> bool {
    matches!(status.as_u16(), 200..=299 | 301 | 304 | 308)
}

impl Route {
    /// Whether the node answers it, and no origin.
    pub fn is_answered_here(&self) -> bool {
        self.redirect.is_some() || self.respond.is_some() || self.status.is_some()
    }

    fn takes(&self, method: &Method, is_secure: bool) -> bool {
        self.takes_method(method)
            && self.scheme.is_none_or(|scheme| (scheme == Scheme::Https) == is_secure)
    }

    /// A HEAD shows what a GET would get, so it goes the same way.
    fn takes_method(&self, method: &Method) -> bool {
        let is_listed =
            |listed: &Method| listed == method || (listed == Method::GET && method == Method::HEAD);
        self.methods.is_empty() || self.methods.iter().any(is_listed)
    }
}

/// In any letter case, since a method that no request has would leave its route unused in silence.
fn methods<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Method>, D::Error> {
    let names: Vec<String> = values::list(deserializer)?;
    let method = |name: &String| {
        let method =
            Method::from_str(&name.to_ascii_uppercase()).ok().filter(|_| !name.contains('*'));
        method.ok_or_else(|| {
            Error::custom(format!(
                "{name:?} is not a method such as \"GET\"; for all, leave `methods` out"
            ))
        })
    };
    names.iter().map(method).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Coding {
    Br,
    Zstd,
    Gzip,
}

impl Coding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Br => "br",
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
        }
    }
}

/// The best first. It is written as a list, or as `true` for all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Codings(pub Vec<Coding>);

impl<'de> Deserialize<'de> for Codings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let listed = match toml::Value::deserialize(deserializer)? {
            toml::Value::Boolean(true) => {
                return Ok(Self(vec![Coding::Br, Coding::Zstd, Coding::Gzip]));
            }
            toml::Value::Boolean(false) => Vec::new(),
            toml::Value::Array(items) => items,
            item => vec![item],
        };
        let coding = |item: toml::Value| {
            let wrong = format!(
                "{item} is not a coding; write true, or a list of \"br\", \"zstd\" and \"gzip\""
            );
            item.try_into().map_err(|_| Error::custom(wrong))
        };
        listed.into_iter().map(coding).collect::<Result<_, _>>().map(Self)
    }
}

/// How many requests one client may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "WrittenRate")]
pub struct Rate {
    /// It gains one in this time.
    pub interval: Duration,
    /// It can save up this many.
    pub burst: NonZeroU32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { requests = \"20/s\", burst = 40 }")]
struct WrittenRate {
    requests: toml::Value,
    burst: Option<u32>,
}

impl TryFrom<WrittenRate> for Rate {
    type Error = String;

    fn try_from(WrittenRate { requests, burst }: WrittenRate) -> Result<Self, String> {
        /// The limiter counts in nanoseconds, in 64 bits.
        const LONGEST_REFILL: Duration = Duration::from_secs(3650 * 86_400);
        let read = || {
            let (count, period) = requests.as_str()?.split_once('/')?;
            let count: NonZeroU32 = count.trim().trim_end_matches('r').parse().ok()?;
            let period = humantime::parse_duration(period.trim())
                .or_else(|_| humantime::parse_duration(&format!("1{}", period.trim())));
            Some((count, period.ok()? / count.get())).filter(|(_, interval)| !interval.is_zero())
        };
        let (count, interval) = read().ok_or_else(|| {
            format!("{requests} is not a rate of requests such as \"20/s\" or \"100/min\"")
        })?;
        let burst =
            NonZeroU32::new(burst.unwrap_or(count.get())).ok_or("`burst` must be 1 or more")?;
        if interval.saturating_mul(burst.get()) > LONGEST_REFILL {
            return Err("at this rate, `burst` would take over ten years to refill".into());
        }
        Ok(Self { interval, burst })
    }
}
