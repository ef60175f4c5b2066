//! What all requests on a running node share: its parts, its limits, and what it counts and logs.

pub mod access_log;
pub mod customers;
mod exit;
mod invalidate;
pub mod limits;
mod load;
pub mod metrics;
mod popularity;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use arc_swap::ArcSwap;
use offramp_cache::{Cache, Store};
use offramp_cluster::{Array, Means, Peer, Publisher};
use offramp_config::{Compiled, CompiledSite, Config, Problem};
use offramp_origin::Origins;
use offramp_policy::{NodeId, Policy, Subject};
use offramp_transport::Datagrams;
use offramp_transport::datapath::{Datapath, Windows};
use offramp_transport::tls::Certificates;
use offramp_transport::workers::{PerWorker, Workers};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::node::access_log::AccessLog;
use crate::node::customers::Customers;
use crate::node::exit::Exit;
use crate::node::limits::Limits;
use crate::node::load::Load;
use crate::node::metrics::Metrics;
use crate::node::popularity::Popularity;
use offramp_session::Cause;

pub struct Node {
    pub name: String,
    pub id: NodeId,
    pub config: Arc<ArcSwap<Compiled>>,
    pub workers: Arc<Workers>,
    pub certificates: Arc<Certificates>,
    pub cache: Arc<Cache>,
    pub policy: Arc<Mutex<Policy>>,
    pub origins: Origins,
    pub array: Arc<Array>,
    pub datapath: Option<Datapath>,
    pub load: Load,
    pub exit: Exit,
    pub customers: Customers,
    pub limits: Limits,
    pub metrics: Metrics,
    pub popularity: Popularity,
    pub access_log: AccessLog,
    /// The connections and visits that a drain waits for.
    pub tasks: TaskTracker,
    /// An operator has drained it: it runs on, but sends work elsewhere.
    pub is_drained: AtomicBool,
    is_stopping: AtomicBool,
    /// Looking at a token takes its lock, so each worker has a child of the array's.
    stopping: PerWorker<CancellationToken>,
    is_replaced: AtomicBool,
    /// Cancelled by a stop or a replacement, whichever comes first.
    ending: CancellationToken,
    ending_for_workers: PerWorker<CancellationToken>,
    /// The hits that the policy has yet to hear of, so that none waits for its lock.
    hits: (mpsc::Sender<Subject>, Mutex<mpsc::Receiver<Subject>>),
}

impl Node {
    pub fn new(
        config: Config,
        datapath: Option<Datapath>,
        workers: Arc<Workers>,
        certificates: Certificates,
        icp: Option<Datagrams>,
    ) -> Result<Self, Problem> {
        let name = config.node.name.clone();
        let id = NodeId::named(&name);
        let policy =
            Policy::new(id, &config.forwarding.rules(), config.forwarding.counted_objects, 0);
        let policy = Arc::new(Mutex::new(policy));
        let summaries = Publisher::default();
        let store = Store::open(&config.cache, &config.cache_folder(), summaries.holdings.clone())?;
        let cache = Arc::new(Cache::new(store, config.cache.slice));
        let access_log = AccessLog::start(&config.log)?;
        let config = Arc::new(ArcSwap::from_pointee(Compiled::new(config)));
        let array = Array::new(
            config.clone(),
            cache.store.clone(),
            summaries,
            policy.clone(),
            workers.clone(),
            Means {
                starts_warm: datapath.as_ref().is_some_and(|datapath| datapath.windows.is_some()),
                icp,
                ticket_keys: certificates.ticket_keys.clone(),
                ledger: certificates.ledger.clone(),
            },
        )?;
        let (hit_sender, hit_receiver) = mpsc::channel();
        let ending = array.draining.child_token();
        Ok(Self {
            is_replaced: AtomicBool::new(false),
            ending_for_workers: PerWorker::new(|| ending.child_token()),
            ending,
            origins: Origins::new(&name),
            stopping: PerWorker::new(|| array.draining.child_token()),
            name,
            id,
            config,
            workers,
            certificates: Arc::new(certificates),
            cache,
            policy,
            array: Arc::new(array),
            datapath,
            load: Load::default(),
            exit: Exit::default(),
            customers: Customers::default(),
            limits: Limits::default(),
            metrics: Metrics::default(),
            popularity: Popularity::default(),
            access_log,
            tasks: TaskTracker::new(),
            is_drained: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
            hits: (hit_sender, hit_receiver.into()),
        })
    }

    /// Its own, and those whose servers it checks for its borders.
    pub fn sites_with_origins(&self) -> Vec<Arc<CompiledSite>> {
        let mut sites = self.array.checked_sites.all();
        sites.extend(self.config.load().with_origins().cloned());
        sites
    }

    /// The policy's clock.
    pub fn uptime(&self) -> Duration {
        self.array.started.elapsed()
    }

    /// Takes no new clients, and lets those that it has finish.
    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
        self.array.draining.cancel();
        self.tasks.close();
    }

    /// Another process takes the new clients. No connection is closed without a word to its client, so an
    /// idle HTTP/1 one stays for its next response, or for as long as it would have.
    pub fn make_way(&self) {
        self.is_replaced.store(true, Relaxed);
        self.ending.cancel();
        self.array.replaced.cancel();
        self.tasks.close();
    }

    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Relaxed)
    }

    /// Cancelled when the process takes no more clients.
    pub(crate) fn ending(&self) -> &CancellationToken {
        self.ending_for_workers.own()
    }

    pub(crate) fn stopping(&self) -> &CancellationToken {
        self.stopping.own()
    }

    /// Whether it is stopping, or has been drained.
    pub fn is_leaving(&self) -> bool {
        self.is_stopping.load(Relaxed) || self.is_drained.load(Relaxed)
    }

    /// `None` if moved connections start cold here.
    pub fn windows(&self) -> Option<&Windows> {
        self.datapath.as_ref()?.windows.as_ref()
    }

    /// A socket for this connection has been restored here.
    pub(crate) fn note_arrival(&self, client: SocketAddr, local: SocketAddr) {
        self.datapath.iter().for_each(|datapath| datapath.conntrack.adopt(client, local));
    }

    /// Its socket has gone without a packet.
    pub(crate) fn note_departure(&self, client: SocketAddr, local: SocketAddr) {
        self.datapath.iter().for_each(|datapath| datapath.conntrack.forget(client, local));
    }

    pub(crate) fn count_drop(&self, cause: Cause) {
        self.metrics.count_drop(cause);
    }

    pub(crate) fn count_move(&self, peer: &Peer) {
        self.metrics.moves.fetch_add(1, Relaxed);
        peer.moves.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_carried(&self, peer: &Peer, bytes: u64) {
        self.metrics.carried_bytes.fetch_add(bytes, Relaxed);
        peer.carried_bytes.fetch_add(bytes, Relaxed);
    }

    /// The policy hears of it before its next decision, or at the next reading of the load.
    pub(crate) fn note_hit(&self, subject: Subject) {
        // The receiver lives as long as this does.
        let _ = self.hits.0.send(subject);
    }

    /// Puts a question to the policy, and removes whatever selective caching gives up for it.
    pub fn consult<T>(&self, ask: impl FnOnce(&mut Policy) -> T) -> T {
        let mut evicted = Vec::new();
        let mut policy = self.policy.lock();
        for hit in self.hits.1.lock().try_iter() {
            policy.hit(hit);
            evicted.extend(policy.take_evicted());
        }
        let answer = ask(&mut policy);
        evicted.extend(policy.take_evicted());
        drop(policy);
        evicted.into_iter().for_each(|object| self.cache.store.evict(object));
        answer
    }
}
