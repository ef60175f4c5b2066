//! `[access]`: who is refused, what passes the cache by, and which proxies are believed.

use ipnet::IpNet;
use serde::Deserialize;

use super::{HostPattern, PathPatterns, values};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Access {
    #[serde(deserialize_with = "values::networks")]
    pub trusted_proxies: Vec<IpNet>,
    #[serde(deserialize_with = "values::networks")]
    pub deny_clients: Vec<IpNet>,
    #[serde(deserialize_with = "values::list")]
    pub deny_hosts: Vec<HostPattern>,
    pub deny_paths: PathPatterns,
    #[serde(deserialize_with = "values::networks")]
    pub direct_clients: Vec<IpNet>,
    #[serde(deserialize_with = "values::list")]
    pub direct_hosts: Vec<HostPattern>,
    pub direct_paths: PathPatterns,
}
