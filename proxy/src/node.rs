//! What all of a node's tasks share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use offramp_policy::{
    Candidate, Decision, Facts, FetchReason, Miss, NodeId, ObjectId, Origin, Policy,
};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::warn;

use crate::cache::Cache;
use crate::cluster::{Parking, Peer, Publisher};
use crate::config::{Config, Role, Site};
use crate::datapath::Datapath;
use crate::metrics::Metrics;
use crate::origin::Origins;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub struct Node {
    pub name: String,
    pub config: ArcSwap<Config>,
    pub cache: Arc<Cache>,
    pub policy: Mutex<Policy>,
    pub origins: Origins,
    /// Indexed by [`NodeId`]. An agent dials nobody, so it has none.
    pub peers: Vec<Peer>,
    pub summaries: Publisher,
    pub parking: Arc<Parking>,
    pub datapath: Option<Datapath>,
    pub metrics: Metrics,
    pub draining: CancellationToken,
    /// The connections and visits that a drain waits for.
    pub tasks: TaskTracker,
    pub started: Instant,
    warned: quick_cache::sync::Cache<String, Instant>,
}

impl Node {
    pub fn new(config: Config, datapath: Option<Datapath>) -> Self {
        let summaries = Publisher::new();
        let peers = config.peers.iter().filter(|_| config.node.role == Role::Border);
        Self {
            name: config.node.name.clone(),
            cache: Arc::new(Cache::new(config.cache.memory, summaries.holdings.clone())),
            policy: Mutex::new(Policy::new(config.forwarding.counted_objects)),
            origins: Origins::new(&config.node.name),
            peers: peers.cloned().map(Peer::new).collect(),
            summaries,
            parking: Arc::new(Parking::new()),
            datapath,
            metrics: Metrics::default(),
            draining: CancellationToken::new(),
            tasks: TaskTracker::new(),
            started: Instant::now(),
            warned: quick_cache::sync::Cache::new(256),
            config: ArcSwap::from_pointee(config),
        }
    }

    /// Puts a miss to the policy, with what this node knows of its peers.
    pub fn decide(
        &self,
        config: &Config,
        site: &Site,
        object: ObjectId,
        pinned: Option<FetchReason>,
    ) -> Decision {
        let mut origin = Origin::default();
        let mut holders = Vec::new();
        for (index, peer) in self.peers.iter().enumerate() {
            let (node, hops) = (NodeId(index), peer.config.hops);
            if site.agent.as_ref() == Some(&peer.config.name) {
                origin = Origin { hops: Some(hops), agent: peer.session().map(|_| node) };
            }
            if peer.may_hold(object) && peer.session().is_some() {
                holders.push(Candidate { node, hops });
            }
        }
        let miss = Miss {
            object,
            now: self.started.elapsed().as_secs(),
            pinned,
            holders: &holders,
            origin,
        };
        self.policy.lock().decide(&config.forwarding.rules(), &miss)
    }

    pub fn observe(&self, object: ObjectId, facts: Facts) {
        self.policy.lock().observe(object, facts, self.started.elapsed().as_secs());
    }

    /// Logs a warning that could come with every request, at most once a minute.
    pub fn warn_rarely(&self, message: String) {
        if self.warned.get(&message).is_none_or(|logged| logged.elapsed() > WARNING_INTERVAL) {
            warn!("{message}");
            self.warned.insert(message, Instant::now());
        }
    }
}
