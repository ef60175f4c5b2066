//! What all of a node's tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use http::HeaderValue;
use offramp_policy::{Facts, NodeId, ObjectId, Policy};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Problem;
use crate::access_log::AccessLog;
use crate::cache::purge::{Purge, Scope};
use crate::cache::{Cache, Store};
use crate::cluster::{Parking, Peers, Publisher, PurgeLink, PurgeLinks};
use crate::datapath::Datapath;
use crate::editor::Editor;
use crate::handoff::inheritance::Guests;
use crate::http::{Body, CacheStatus, Encoded, Response};
use crate::location::{Directory, Icp};
use crate::metrics::Metrics;
use crate::origin::Origins;
use crate::routing::Load;
use crate::tls::Certificates;
use crate::trends::Trends;
use offramp_config::{Compiled, Config, Location, Role};

pub struct Node {
    pub name: String,
    pub id: NodeId,
    pub config: ArcSwap<Compiled>,
    pub cache: Arc<Cache>,
    pub policy: Mutex<Policy>,
    pub origins: Origins,
    pub peers: Peers,
    pub icp: Option<Icp>,
    pub directory: Option<Directory>,
    pub load: Load,
    pub editor: Editor,
    pub trends: Trends,
    /// An operator has drained it: it runs on, but sends work elsewhere.
    pub is_drained: AtomicBool,
    pub guests: Guests,
    pub certificates: Certificates,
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
    /// What this node adds to a fresh hit, and to a response that it only passes on.
    pub hit_fields: Encoded,
    pub miss_fields: Encoded,
}

impl Node {
    pub fn new(config: Config, datapath: Option<Datapath>) -> Result<Self, Problem> {
        let (summaries, certificates) = (Publisher::new(), Certificates::default());
        certificates.load(&config)?;
        let (id, forwarding) = (NodeId::named(&config.node.name), &config.forwarding);
        let cluster = config.cluster.as_ref().filter(|_| config.node.role == Role::Border);
        let via: HeaderValue = format!("1.1 {}", config.node.name)
            .try_into()
            .map_err(|_| Problem::new("node.name cannot go into a header"))?;
        let own_fields = |status: CacheStatus| {
            let mut response = Response::new(Body::EMPTY);
            status.add_to(&mut response, &config.node.name, &via);
            Encoded::of(response.headers())
        };
        Ok(Self {
            name: config.node.name.clone(),
            cache: Arc::new(Cache::new(Store::open(
                &config.cache,
                &config.cache_folder(),
                summaries.holdings.clone(),
            )?)),
            policy: Mutex::new(Policy::new(id, &forwarding.rules(), forwarding.counted_objects, 0)),
            origins: Origins::new(&config.node.name),
            id,
            peers: Peers::default(),
            icp: cluster.filter(|_| config.speaks_icp()).map(Icp::bind).transpose()?,
            directory: cluster
                .filter(|cluster| cluster.location == Location::Directory)
                .and_then(Directory::new),
            load: Load::default(),
            editor: Editor::new(&config),
            trends: Trends::new(),
            is_drained: AtomicBool::new(false),
            guests: Guests::new(),
            certificates,
            summaries,
            parking: Arc::new(Parking::new()),
            datapath,
            metrics: Metrics::default(),
            draining: CancellationToken::new(),
            tasks: TaskTracker::new(),
            started: Instant::now(),
            purge_links: PurgeLinks::default(),
            access_log: AccessLog::start(&config.log)?,
            hit_fields: own_fields(CacheStatus::HIT),
            miss_fields: own_fields(CacheStatus::forwarded("uri-miss")),
            via,
            config: ArcSwap::from_pointee(Compiled::new(config)),
        })
    }

    /// Whether it is stopping, or has been drained.
    pub fn is_leaving(&self) -> bool {
        self.draining.is_cancelled() || self.is_drained.load(Ordering::Relaxed)
    }

    pub fn observe(&self, object: ObjectId, facts: Facts) {
        self.policy.lock().observe(object, facts, self.started.elapsed());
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
