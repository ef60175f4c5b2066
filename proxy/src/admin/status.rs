//! A node's state at one moment. Its fields are public as JSON, so none may be renamed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use offramp_policy::Costs;
use serde::Serialize;

use offramp_cache::Usage;
use offramp_cluster::location::Directory;
use offramp_config::{Role, XdpMode};
use offramp_transport::datapath::Public;

use super::Managed;

#[derive(Debug, Serialize)]
pub struct Status {
    pub name: String,
    pub version: &'static str,
    pub role: Role,
    pub uptime_seconds: u64,
    pub drained: bool,
    /// What handoffs have kept off the backbone, less what they have put on it.
    pub saved_byte_hops: i64,
    /// How often a connection has gone to a target, or has come back.
    pub moves: u64,
    /// The bodies of HTTP/2 streams that have crossed the backbone to reach their connection.
    pub carried_bytes: u64,
    /// The part of those that were hits here.
    pub carried_of_hits: u64,
    /// A connection that comes here keeps most of its congestion window.
    pub starts_warm: bool,
    /// Of the first public interface that has XDP.
    pub xdp_mode: Option<XdpMode>,
    pub public_interfaces: Vec<Public>,
    /// What on this host stands in the way of handoffs.
    pub host_problems: Vec<String>,
    pub announced: Vec<String>,
    /// Those that `[on_net]` has found.
    pub on_net_prefixes: usize,
    pub pid: u32,
    pub connections: usize,
    /// The requests that wait for the head of another's fetch.
    pub waiting: usize,
    pub guests: usize,
    pub flows: usize,
    pub counted_objects: usize,
    pub learned_entries: usize,
    /// In percent.
    pub load: u8,
    pub costs: Costs,
    /// The offers and requests that have gone to peers.
    pub peer_requests: u64,
    pub origin_requests: u64,
    /// All that has left by the public interfaces. `None` for a node that takes no connections.
    pub exit_bytes: Option<u64>,
    /// It is near `exit.capacity`.
    pub exit_full: bool,
    /// The offers that it has declined for that.
    pub exit_declines: u64,
    /// `None` without a directory.
    pub directory_up: Option<bool>,
    pub directory_errors: Option<u64>,
    /// The last of those, however long ago.
    pub directory_error: Option<String>,
    pub cache: Usage,
    pub origins: Vec<OriginStatus>,
    pub peers: Vec<PeerStatus>,
    pub requests: BTreeMap<&'static str, u64>,
    /// The bytes of their bodies.
    pub bytes: BTreeMap<&'static str, u64>,
    /// How the responses to this node's own clients have ended.
    pub outcomes: BTreeMap<&'static str, u64>,
    pub fetches: BTreeMap<&'static str, u64>,
    /// The client connections that have ended badly, by cause.
    pub drops: BTreeMap<&'static str, u64>,
    /// The requests and connections that a limit or a signature has turned away.
    pub refused: BTreeMap<&'static str, u64>,
    /// The clients whose rate is being counted.
    pub counted_clients: usize,
    pub packets: BTreeMap<&'static str, u64>,
}

#[derive(Debug, Serialize)]
pub struct OriginStatus {
    pub url: String,
    /// For every site that has it.
    pub up: bool,
    /// The first host of each site for which it is not.
    pub down_for: BTreeSet<String>,
}

#[derive(Debug, Serialize)]
pub struct PeerStatus {
    pub name: String,
    pub up: bool,
    /// Why there is no link.
    pub problem: Option<String>,
    pub objects: usize,
    pub hops: u32,
    pub handoffs: u64,
    pub moves: u64,
    pub carried_bytes: u64,
    /// Of the peer protocol. `None`, as the round trip is, without a link.
    pub version: Option<u8>,
    pub rtt_ms: Option<f64>,
    pub load: u8,
    pub location_bytes: u64,
    /// What it sends does not reach clients, so it gets only trials.
    pub black_hole: bool,
}

impl Status {
    pub fn of(node: &Managed) -> Self {
        let datapath = node.datapath.as_ref();
        let view = datapath.map(|datapath| datapath.view()).unwrap_or_default();
        let directory = node.array.directory.as_ref();
        let config = node.config.load();
        let mut origins: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
        for site in node.sites_with_origins() {
            for url in &site.origins {
                let host = site.hosts.first().filter(|_| !node.origins.is_up(&site, url));
                origins.entry(url.to_string()).or_default().extend(host.map(ToString::to_string));
            }
        }
        let origins = origins.into_iter().map(|(url, down_for)| OriginStatus {
            url,
            up: down_for.is_empty(),
            down_for,
        });
        let peers = node.array.peers.all();
        let peers = peers.iter().map(|peer| PeerStatus {
            name: peer.config.name.clone(),
            up: peer.is_up(&node.origins),
            problem: peer.problem.lock().clone(),
            objects: peer.objects(),
            hops: peer.config.hops,
            handoffs: peer.handoffs.load(Relaxed),
            moves: peer.moves.load(Relaxed),
            carried_bytes: peer.carried_bytes.load(Relaxed),
            version: peer.session().map(|session| session.version()),
            rtt_ms: peer.session().map(|session| session.round_trip().as_secs_f64() * 1e3),
            load: peer.load(),
            location_bytes: peer.location_bytes.load(Relaxed),
            black_hole: peer.exits.iter().any(|exit| exit.lock().is_black_hole()),
        });
        let (counted_objects, learned_entries, costs) = {
            let policy = node.policy.lock();
            (policy.counted_objects(), policy.learned_entries(), policy.costs)
        };
        Self {
            name: node.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            role: config.node.role,
            uptime_seconds: node.uptime().as_secs(),
            drained: node.is_leaving(),
            saved_byte_hops: node.array.saved_byte_hops.load(Relaxed),
            moves: node.metrics.moves.load(Relaxed),
            carried_bytes: node.metrics.carried_bytes.load(Relaxed),
            carried_of_hits: node.metrics.carried_of_hits.load(Relaxed),
            starts_warm: node.windows().is_some(),
            xdp_mode: view.public.iter().find_map(|public| public.xdp_mode),
            public_interfaces: view.public.clone(),
            host_problems: view.problems.iter().map(|problem| problem.cause.clone()).collect(),
            announced: node.announced.lock().clone(),
            on_net_prefixes: node.customers.prefixes(),
            pid: std::process::id(),
            connections: node.metrics.connections.get(),
            waiting: node.cache.waiting(),
            guests: node.metrics.guests.get(),
            flows: datapath.map_or(0, |datapath| datapath.flows.count()),
            counted_objects,
            learned_entries,
            load: node.load.percent(),
            costs,
            peer_requests: node.metrics.peer_requests(),
            origin_requests: node.origins.calls.load(Relaxed),
            exit_bytes: datapath.and_then(|datapath| datapath.sent_bytes()),
            exit_full: node.exit.is_full(),
            exit_declines: node.exit.declined.load(Relaxed),
            directory_up: directory.map(Directory::is_up),
            directory_errors: directory.map(|directory| directory.errors.load(Relaxed)),
            directory_error: directory.and_then(|directory| directory.last_error.lock().clone()),
            cache: node.cache.store.usage(),
            origins: origins.collect(),
            peers: peers.collect(),
            requests: node.metrics.requests(),
            bytes: node.metrics.bytes(),
            outcomes: node.metrics.outcomes(),
            fetches: node.metrics.fetches(),
            drops: node.metrics.drops(),
            refused: node.limits.refused(),
            counted_clients: node.limits.counted_clients(),
            packets: datapath.into_iter().flat_map(|datapath| datapath.counters()).collect(),
        }
    }
}
