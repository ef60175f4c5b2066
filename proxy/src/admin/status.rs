//! A node's state at one moment. Its fields are public as JSON, so none may be renamed.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::cache::Usage;
use crate::config::{Role, XdpMode};
use crate::node::Node;

#[derive(Debug, Serialize)]
pub struct Status {
    pub name: String,
    pub version: &'static str,
    pub role: Role,
    pub uptime_seconds: u64,
    pub xdp_mode: Option<XdpMode>,
    pub connections: usize,
    pub guests: usize,
    pub flows: usize,
    pub counted_objects: usize,
    pub cache: Usage,
    pub origins: Vec<OriginStatus>,
    pub peers: Vec<PeerStatus>,
    pub requests: BTreeMap<&'static str, u64>,
    pub fetches: BTreeMap<&'static str, u64>,
    pub packets: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Serialize)]
pub struct OriginStatus {
    pub url: String,
    pub up: bool,
}

#[derive(Debug, Serialize)]
pub struct PeerStatus {
    pub name: String,
    pub up: bool,
    pub objects: usize,
}

impl Status {
    pub fn of(node: &Node) -> Self {
        let datapath = node.datapath.as_ref();
        let config = node.config.load();
        let origins = config.sites.iter().flat_map(|site| {
            site.origins.iter().map(|url| (url.to_string(), node.origins.is_up(site, url)))
        });
        let origins =
            BTreeMap::from_iter(origins).into_iter().map(|(url, up)| OriginStatus { url, up });
        let peers = node.peers.iter().map(|peer| PeerStatus {
            name: peer.config.name.clone(),
            up: peer.session().is_some(),
            objects: peer.objects(),
        });
        Self {
            name: node.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            role: config.node.role,
            uptime_seconds: node.started.elapsed().as_secs(),
            xdp_mode: datapath.and_then(|datapath| datapath.xdp_mode),
            connections: node.metrics.connections.get(),
            guests: node.metrics.guests.get(),
            flows: datapath.map_or(0, |datapath| datapath.flows.count()),
            counted_objects: node.policy.lock().counted_objects(),
            cache: node.cache.store.usage(),
            origins: origins.collect(),
            peers: peers.collect(),
            requests: node.metrics.requests(),
            fetches: node.metrics.fetches(),
            packets: datapath.into_iter().flat_map(|datapath| datapath.counters()).collect(),
        }
    }
}
