//! A node's place in its array: what the tasks that talk to other nodes share.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Instant;

use arc_swap::ArcSwap;
use offramp_cache::Store;
use offramp_cache::purge::{Known, Purge, Scope};
use offramp_config::{Compiled, Location, Problem, Role};
use offramp_policy::{ObjectId, Policy};
use offramp_transport::Datagrams;
use offramp_transport::tls::{Ledger, TicketKeys};
use offramp_transport::workers::Workers;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::census::Guests;
use crate::location::{Directory, Icp};
use crate::secure::Credentials;
use crate::{CheckedSites, Parking, Peers, Publisher, PurgeLink, PurgeLinks};

pub struct Array {
    pub(crate) name: String,
    pub(crate) config: Arc<ArcSwap<Compiled>>,
    pub(crate) store: Arc<Store>,
    pub(crate) policy: Arc<Mutex<Policy>>,
    pub(crate) workers: Arc<Workers>,
    /// `None` without a `[cluster]`.
    pub(crate) credentials: Option<Arc<Credentials>>,
    pub(crate) purge_links: PurgeLinks,
    /// Whether it knows all that was purged before it started.
    pub(crate) is_caught_up: watch::Sender<bool>,
    pub(crate) reviewing: Mutex<()>,
    pub checked_sites: CheckedSites,
    pub(crate) starts_warm: bool,
    /// The policy's clock counts from this.
    pub started: Instant,
    pub draining: CancellationToken,
    /// Another process has taken the node over.
    pub replaced: CancellationToken,
    /// The connections of other nodes to this one.
    pub callers: TaskTracker,
    /// Whether other borders are to send this one's anycast clients on to it.
    pub wants_detours: watch::Sender<bool>,
    /// Some peer's wish for that has changed.
    pub detours_changed: Notify,
    pub(crate) ticket_keys: watch::Sender<TicketKeys>,
    pub(crate) ledger: watch::Sender<Ledger>,
    pub peers: Peers,
    pub icp: Option<Icp>,
    pub directory: Option<Directory>,
    pub summaries: Publisher,
    pub parking: Arc<Parking>,
    pub guests: Guests,
    /// What peers are told of this node's load, in percent.
    pub load: watch::Sender<u8>,
    /// What handoffs have kept off the backbone, less what they have put on it.
    pub saved_byte_hops: AtomicI64,
}

/// What the floors below give a node for its links.
pub struct Means {
    pub starts_warm: bool,
    /// Bound to [`Icp::port`].
    pub icp: Option<Datagrams>,
    pub ticket_keys: watch::Sender<TicketKeys>,
    pub ledger: watch::Sender<Ledger>,
}

impl Array {
    /// It dials nobody until its peers are [updated](Peers::update). `summaries` must be the store's.
    pub fn new(
        config: Arc<ArcSwap<Compiled>>,
        store: Arc<Store>,
        summaries: Publisher,
        policy: Arc<Mutex<Policy>>,
        workers: Arc<Workers>,
        Means { starts_warm, icp, ticket_keys, ledger }: Means,
    ) -> Result<Self, Problem> {
        let first = config.load_full();
        let credentials = first.cluster.as_ref().map(|cluster| Credentials::new(&cluster.secret));
        let credentials =
            credentials.transpose().map_err(|error| Problem::new(error.to_string()))?;
        let cluster = first.cluster.as_ref().filter(|_| first.node.role == Role::Border);
        if first.cluster.is_some() {
            store.purges.doubt.begin_for_start();
        }
        Ok(Self {
            name: first.node.name.clone(),
            config,
            store,
            policy,
            workers,
            credentials: credentials.map(Arc::new),
            purge_links: PurgeLinks::default(),
            is_caught_up: watch::Sender::new(first.cluster.is_none()),
            reviewing: Mutex::default(),
            checked_sites: CheckedSites::default(),
            starts_warm,
            started: Instant::now(),
            draining: CancellationToken::new(),
            replaced: CancellationToken::new(),
            callers: TaskTracker::new(),
            wants_detours: watch::Sender::default(),
            detours_changed: Notify::new(),
            ticket_keys,
            ledger,
            peers: Peers::default(),
            icp: cluster.zip(icp).map(|(settings, socket)| Icp::new(settings, socket)),
            directory: cluster
                .filter(|cluster| cluster.location == Location::Directory)
                .and_then(Directory::new),
            summaries,
            parking: Arc::new(Parking::new()),
            guests: Guests::new(),
            load: watch::Sender::default(),
            saved_byte_hops: AtomicI64::new(0),
        })
    }

    /// Purges here, and on every node that is linked. With `confirm`, those report back.
    pub fn purge(&self, scope: Scope, confirm: bool) -> (Purge, Vec<Arc<PurgeLink>>) {
        let purge = self.store.purge(scope);
        self.forget_count(&purge);
        let links = self.purge_links.spread(&purge, confirm);
        (purge, links)
    }

    /// Carries out a peer's purge. False if it is known already, or an earlier one is missing.
    pub fn learn(&self, purge: &Purge) -> bool {
        let is_new = self.store.learn(purge);
        if is_new {
            self.forget_count(purge);
        }
        is_new
    }

    /// Carries out what another process has sent of the purges that it knows.
    pub fn catch_up(&self, missing: &[Purge], theirs: &Known) {
        missing.iter().for_each(|purge| _ = self.learn(purge));
        self.store.purges.catch_up_with(theirs);
    }

    fn forget_count(&self, purge: &Purge) {
        if let Scope::Object(object) = purge.scope {
            self.policy.lock().forget(ObjectId(object));
        }
    }
}
