//! The spellings of single values: sizes, times, lists, networks and URLs.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use http::uri::{Authority, Uri};
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use crate::Trust;

/// A count of bytes, or text such as `"4KiB"` or `"1.5 GB"`.
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let size = match &value {
        Value::Integer(bytes) => u64::try_from(*bytes).ok(),
        Value::String(text) => text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64()),
        _ => None,
    };
    size.ok_or_else(|| {
        Error::custom(format!("{value} is not a size such as \"4KiB\" or \"256MiB\""))
    })
}

/// Bytes a second, from text such as `"10Gbit"` or `"20 MB/s"`. A bare number could be bits or bytes.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let amount = text.trim().trim_end_matches("/s");
    let in_bits = ["bits", "bit", "bps"].into_iter().find_map(|unit| amount.strip_suffix(unit));
    let bytes = |text: &str| text.parse::<ByteSize>().ok().map(|size| size.as_u64());
    let rate = match in_bits {
        Some(bits) => bytes(&format!("{bits}B")).map(|bits| bits / 8),
        None => bytes(amount).filter(|_| amount.ends_with('B')),
    };
    rate.filter(|rate| *rate > 0)
        .ok_or_else(|| format!("{text:?} is not a rate such as \"10Gbit\" or \"20MB/s\""))
}

pub fn some_rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    parse_rate(value.as_str().unwrap_or(&value.to_string())).map(Some).map_err(Error::custom)
}

/// A count of seconds, or text such as `"250ms"` or `"1m 30s"`.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    /// Far enough for any use, and near enough that adding it to a clock cannot overflow.
    const MAX: Duration = Duration::from_secs(100 * 365 * 86_400);
    let value = Value::deserialize(deserializer)?;
    let duration = match &value {
        Value::Integer(seconds) => u64::try_from(*seconds).ok().map(Duration::from_secs),
        Value::String(text) => humantime::parse_duration(text.trim()).ok(),
        _ => None,
    };
    duration
        .filter(|duration| *duration <= MAX)
        .ok_or_else(|| Error::custom(format!("{value} is not a time such as \"250ms\" or \"5s\"")))
}

pub fn some_duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

pub fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Secret>, D::Error> {
    Ok(Some(Secret(String::deserialize(deserializer)?.trim().into())))
}

/// A list of strings that each parse as a `T`. One string stands for a list of one.
pub fn list<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    let items = match Value::deserialize(deserializer)? {
        Value::Array(items) => items,
        item => vec![item],
    };
    let parse = |item: &Value| match item.as_str() {
        Some(text) => {
            text.trim().parse().map_err(|error| Error::custom(format!("{item}: {error}")))
        }
        None => Err(Error::custom(format!("{item} is not a string"))),
    };
    items.iter().map(parse).collect()
}

/// A bare address stands for itself.
pub fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

pub fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    struct Network(IpNet);
    impl FromStr for Network {
        type Err = &'static str;

        fn from_str(text: &str) -> Result<Self, Self::Err> {
            network(text).map(Self).ok_or("expected a prefix such as \"198.51.100.0/24\"")
        }
    }
    Ok(list(deserializer)?.into_iter().map(|Network(network)| network).collect())
}

/// Where an origin server listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OriginUrl {
    authority: Authority,
    pub(crate) trust: Option<Arc<Trust>>,
    pub(crate) is_http2: bool,
}

impl OriginUrl {
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    pub fn is_http2(&self) -> bool {
        self.is_http2
    }

    /// Set for `https`.
    pub fn trust(&self) -> Option<&Arc<Trust>> {
        self.trust.as_ref()
    }
}

impl TryFrom<std::net::SocketAddr> for OriginUrl {
    type Error = String;

    fn try_from(address: std::net::SocketAddr) -> Result<Self, String> {
        format!("http://{address}").parse()
    }
}

impl FromStr for OriginUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong =
            |why: &str| format!("it {why}; expected a URL such as \"http://10.0.3.2:8080\"");
        let uri: Uri = text.trim().parse().map_err(|_| wrong("is not a URL"))?;
        let authority = uri.authority().ok_or_else(|| wrong("has no host"))?;
        let has_port = authority.as_str().len() > authority.host().len();
        match uri.scheme_str() {
            scheme if !matches!(scheme, Some("http" | "https")) => {
                Err(wrong("does not start with http:// or https://"))
            }
            _ if uri.path() != "/" || uri.query().is_some() => {
                Err(wrong("has a path") + ", and any path in a route's `add_prefix`")
            }
            _ if authority.as_str().contains('@') => Err(wrong("has a user name")),
            _ if has_port && authority.port().is_none() => Err(wrong("has a bad port")),
            scheme => Ok(Self {
                authority: authority.clone(),
                trust: (scheme == Some("https")).then(Arc::default),
                is_http2: false,
            }),
        }
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.trust.is_some() { "https" } else { "http" }, self.authority)
    }
}

/// Bytes that no log may show.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(pub(crate) Vec<u8>);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
