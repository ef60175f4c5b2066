//! A node's state at one moment. Its fields are public as JSON, so none may be renamed.

use std::collections::BTreeMap;

use serde::Serialize;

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
    pub cache: CacheUsage,
    pub peers: Vec<PeerStatus>,
    pub requests: BTreeMap<&'static str, u64>,
    pub fetches: BTreeMap<&'static str, u64>,
    pub packets: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Serialize)]
pub struct CacheUsage {
    pub objects: usize,
    pub memory_bytes: u64,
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
        let (objects, memory_bytes) = node.cache.usage();
        let peers = node.peers.iter().map(|peer| PeerStatus {
            name: peer.config.name.clone(),
            up: peer.session().is_some(),
            objects: peer.objects(),
        });
        Self {
            name: node.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            role: node.config.load().node.role,
            uptime_seconds: node.started.elapsed().as_secs(),
            xdp_mode: datapath.and_then(|datapath| datapath.xdp_mode),
            connections: node.metrics.connections.get(),
            guests: node.metrics.guests.get(),
            flows: datapath.map_or(0, |datapath| datapath.flows.count()),
            counted_objects: node.policy.lock().counted_objects(),
            cache: CacheUsage { objects, memory_bytes },
            peers: peers.collect(),
            requests: node.metrics.requests(),
            fetches: node.metrics.fetches(),
            packets: datapath.into_iter().flat_map(|datapath| datapath.counters()).collect(),
        }
    }
}
