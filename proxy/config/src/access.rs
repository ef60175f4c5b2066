//! `[access]`: who is refused, what passes the cache by, and which proxies are believed.

use std::net::IpAddr;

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

impl Access {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }

    /// A hash of the lists that can tell one of a client's requests from another. 0 if all are empty.
    pub(crate) fn digest(&self) -> u64 {
        let hosts = [&self.deny_hosts, &self.direct_hosts].map(|hosts| {
            hosts.iter().map(|host| host.to_string().into_bytes()).collect::<Vec<_>>()
        });
        let lists = [
            &hosts[0][..],
            &hosts[1],
            self.deny_paths.0.patterns(),
            self.direct_paths.0.patterns(),
        ];
        let bytes = postcard::to_stdvec(&lists).unwrap_or_default();
        if lists.iter().all(|list| list.is_empty()) {
            0
        } else {
            offramp_policy::ObjectId::of(&bytes).0
        }
    }
}
