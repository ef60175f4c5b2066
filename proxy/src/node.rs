//! What all of a node's tasks share.

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use http::HeaderValue;
use offramp_policy::{
    Candidate, Decision, Facts, FetchReason, Miss, NodeId, ObjectId, Origin, Policy,
};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Problem;
use crate::access_log::AccessLog;
use crate::cache::purge::{Purge, Scope};
use crate::cache::{Cache, Query, Store};
use crate::cluster::{Parking, Peer, Publisher, PurgeLink, PurgeLinks};
use crate::config::{Config, Role};
use crate::datapath::Datapath;
use crate::metrics::Metrics;
use crate::origin::Origins;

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
    pub purge_links: PurgeLinks,
    pub access_log: AccessLog,
    /// This node's member of a response's `Via`.
    pub via: HeaderValue,
}

impl Node {
    pub fn new(config: Config, datapath: Option<Datapath>) -> Result<Self, Problem> {
        let summaries = Publisher::new();
        let peers = config.peers.iter().filter(|_| config.node.role == Role::Border);
        Ok(Self {
            name: config.node.name.clone(),
            cache: Arc::new(Cache::new(Store::open(
                &config.cache,
                &config.cache_folder(),
                summaries.holdings.clone(),
            )?)),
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
            purge_links: PurgeLinks::default(),
            access_log: AccessLog::start(&config.log)?,
            via: format!("1.1 {}", config.node.name)
                .try_into()
                .map_err(|_| Problem::new("node.name cannot go into a header"))?,
            config: ArcSwap::from_pointee(config),
        })
    }

    /// Puts a miss to the policy, with what this node knows of its peers.
    pub fn decide(&self, config: &Config, query: &Query, pinned: Option<FetchReason>) -> Decision {
        let (site, object) = (&query.site, query.key.id());
        let mut origin = Origin::default();
        let mut holders = Vec::new();
        for (index, peer) in self.peers.iter().enumerate() {
            let (node, hops) = (NodeId(index), peer.config.hops);
            if site.agent.as_ref() == Some(&peer.config.name) {
                origin = Origin { hops: Some(hops), agent: peer.session().map(|_| node) };
            }
            if query.takes_copies() && peer.may_hold(object) && peer.session().is_some() {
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

    /// Purges here, and on every node that is linked. With `confirm`, those report back.
    pub fn purge(&self, scope: Scope, confirm: bool) -> (Purge, Vec<Arc<PurgeLink>>) {
        let purge = self.cache.store.purge(scope);
        self.forget_count(&purge);
        let links = self.purge_links.spread(&purge, confirm);
        (purge, links)
    }

    /// Carries out a peer's purge. False if it is known already, or an earlier one is missing.
    pub fn learn(&self, purge: &Purge) -> bool {
        let is_new = self.cache.store.learn(purge);
        if is_new {
            self.forget_count(purge);
        }
        is_new
    }

    fn forget_count(&self, purge: &Purge) {
        if let Scope::Object(object) = purge.scope {
            self.policy.lock().forget(ObjectId(object));
        }
    }
}
