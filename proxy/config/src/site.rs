//! A `[[site]]`: its hosts, its origins, and how the cache treats it.

use std::path::PathBuf;
use std::time::Duration;

use offramp_policy::Threshold;
use serde::{Deserialize, Serialize};

use super::route::{Codings, FieldEdits, Rate, Route};
use super::signed::Signed;
use super::{Acme, HostPattern, OriginUrl, PathPatterns, acme, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Site {
    #[serde(deserialize_with = "values::list")]
    pub hosts: Vec<HostPattern>,
    #[serde(rename = "origin", deserialize_with = "values::list")]
    pub origins: Vec<OriginUrl>,
    pub agent: Option<String>,
    #[serde(rename = "cert_file", deserialize_with = "values::list")]
    pub cert_files: Vec<PathBuf>,
    #[serde(rename = "key_file", deserialize_with = "values::list")]
    pub key_files: Vec<PathBuf>,
    #[serde(deserialize_with = "acme::of_site")]
    pub acme: Option<Acme>,
    pub origin_ca_file: Option<PathBuf>,
    pub origin_name: Option<String>,
    pub origin_http2: bool,

    pub balance: Balance,
    pub health_path: Option<String>,
    #[serde(deserialize_with = "values::duration")]
    pub health_interval: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub read_timeout: Duration,
    /// The longest that a request waits for another's fetch. Without it, the cache decides.
    #[serde(deserialize_with = "values::some_duration")]
    pub collapse_timeout: Option<Duration>,

    #[serde(deserialize_with = "values::some_duration")]
    pub default_ttl: Option<Duration>,
    #[serde(deserialize_with = "values::some_duration")]
    pub max_ttl: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub stale_if_down: Duration,
    pub query: QueryString,
    #[serde(deserialize_with = "values::list")]
    pub ignore_params: Vec<String>,
    pub ignore_reloads: bool,
    pub bypass_paths: PathPatterns,
    #[serde(deserialize_with = "values::list")]
    pub bypass_cookies: Vec<String>,
    pub threshold: Option<Threshold>,
    #[serde(rename = "rule")]
    pub rules: Vec<PathRule>,

    /// This and the next five hold on every route.
    pub request_headers: FieldEdits,
    pub response_headers: FieldEdits,
    pub compress: Codings,
    pub rate: Option<Rate>,
    #[serde(deserialize_with = "values::some_rate")]
    pub pace: Option<u64>,
    #[serde(deserialize_with = "values::size")]
    pub pace_after: u64,
    #[serde(rename = "route")]
    pub routes: Vec<Route>,
}

/// A `[[site.rule]]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PathRule {
    pub paths: PathPatterns,
    pub threshold: Threshold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Balance {
    RoundRobin,
    /// The first server that is up.
    Failover,
}

/// What a URL's query adds to its cache key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum QueryString {
    Keep,
    Sort,
    Ignore,
}

impl Default for Site {
    fn default() -> Self {
        Self {
            hosts: vec![HostPattern::Any],
            origins: Vec::new(),
            agent: None,
            cert_files: Vec::new(),
            key_files: Vec::new(),
            origin_ca_file: None,
            origin_name: None,
            origin_http2: false,
            acme: None,
            balance: Balance::RoundRobin,
            health_path: None,
            health_interval: Duration::from_secs(5),
            connect_timeout: Duration::from_secs(5),
            read_timeout: Duration::from_secs(60),
            collapse_timeout: None,
            default_ttl: None,
            max_ttl: None,
            stale_if_down: Duration::from_secs(3600),
            query: QueryString::Keep,
            ignore_params: Vec::new(),
            ignore_reloads: false,
            bypass_paths: PathPatterns::default(),
            bypass_cookies: Vec::new(),
            threshold: None,
            rules: Vec::new(),
            request_headers: FieldEdits::default(),
            response_headers: FieldEdits::default(),
            compress: Codings::default(),
            rate: None,
            pace: None,
            pace_after: 0,
            routes: Vec::new(),
        }
    }
}

impl Site {
    /// How long a request waits for another's fetch that shows no sign of being for all, or has stalled.
    pub fn stall_timeout(&self) -> Duration {
        self.collapse_timeout.unwrap_or(Duration::from_secs(5))
    }

    /// Those of its routes.
    pub fn signed(&self) -> impl Iterator<Item = &Signed> {
        self.routes.iter().filter_map(|route| route.signed.as_ref())
    }

    /// A site for every host.
    pub fn of(origin: OriginUrl) -> Self {
        Self { origins: vec![origin], ..Self::default() }
    }
}
