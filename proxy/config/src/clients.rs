//! `[per_client]` and `[proxy_protocol]`: who counts as one client, and how many connections it may have.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use crate::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct PerClient {
    pub connections: Option<u32>,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
    /// No limit on requests or connections holds for these.
    #[serde(deserialize_with = "values::networks")]
    pub exempt: Vec<IpNet>,
}

impl Default for PerClient {
    fn default() -> Self {
        Self { connections: None, ipv4_prefix: 32, ipv6_prefix: 64, exempt: Vec::new() }
    }
}

impl PerClient {
    /// The first address of those that count as one client with this.
    pub fn prefix_of(&self, client: IpAddr) -> IpAddr {
        let len = if client.is_ipv6() { self.ipv6_prefix } else { self.ipv4_prefix };
        IpNet::new(client, len).map_or(client, |prefix| prefix.network())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ProxyProtocol {
    /// Their connections must begin with its header.
    #[serde(deserialize_with = "values::networks")]
    pub from: Vec<IpNet>,
}
