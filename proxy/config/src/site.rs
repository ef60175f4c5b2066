//! A `[[site]]`: its hosts, its origins, and how the cache treats it.

use std::path::PathBuf;
use std::time::Duration;

use offramp_policy::Threshold;
use serde::Deserialize;

use super::{HostPattern, OriginUrl, PathPatterns, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Site {
    #[serde(deserialize_with = "values::list")]
    pub hosts: Vec<HostPattern>,
    #[serde(rename = "origin", deserialize_with = "values::list")]
    pub origins: Vec<OriginUrl>,
    pub agent: Option<String>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub origin_ca_file: Option<PathBuf>,
    pub origin_name: Option<String>,

    pub balance: Balance,
    pub health_path: Option<String>,
    #[serde(deserialize_with = "values::duration")]
    pub health_interval: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub read_timeout: Duration,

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
}

/// A `[[site.rule]]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PathRule {
    pub paths: PathPatterns,
    pub threshold: Threshold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Balance {
    RoundRobin,
    /// The first server that is up.
    Failover,
}

/// What a URL's query adds to its cache key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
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
            cert_file: None,
            key_file: None,
            origin_ca_file: None,
            origin_name: None,
            balance: Balance::RoundRobin,
            health_path: None,
            health_interval: Duration::from_secs(5),
            connect_timeout: Duration::from_secs(5),
            read_timeout: Duration::from_secs(60),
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
        }
    }
}

impl Site {
    /// That of the first rule that `path` matches, or else the site's own.
    pub fn threshold_for(&self, path: &str) -> Option<Threshold> {
        self.rules
            .iter()
            .find(|rule| rule.paths.matches(path))
            .map(|rule| rule.threshold)
            .or(self.threshold)
    }

    /// A site for every host.
    pub fn of(origin: OriginUrl) -> Self {
        Self { origins: vec![origin], ..Self::default() }
    }
}
