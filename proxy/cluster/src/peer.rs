//! A peer that this node dials: what is known of it, and the link that is kept to it.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use offramp_origin::Origins;
use offramp_policy::{Neighbour, NodeId, ObjectId, Summary};
use parking_lot::{Mutex, RwLock};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::exit_watch::ExitWatch;
use super::secure::{Credentials, SecureError};
use super::session::Session;
use crate::Array;
use offramp_config::{self as config, OriginUrl, Protocol};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);

pub struct Peer {
    pub config: config::Peer,
    pub id: NodeId,
    /// Its address, if it is another kind of proxy.
    pub proxy: Option<OriginUrl>,
    /// What finding its copies has put on each link between us.
    pub location_bytes: AtomicU64,
    /// For IPv4 clients, and for IPv6 ones.
    pub exits: [Mutex<ExitWatch>; 2],
    pub handoffs: AtomicU64,
    /// How often a connection has gone to it, or has come back.
    pub moves: AtomicU64,
    /// The bodies of HTTP/2 streams that have crossed to it or from it, to reach their connection.
    pub carried_bytes: AtomicU64,
    /// How many ICP queries in a row it has left unanswered.
    pub unanswered: AtomicU32,
    session: ArcSwapOption<Session>,
    pub(super) summary: RwLock<Summary>,
    /// Why there is no link, if there is none.
    pub problem: Mutex<Option<String>>,
    /// This process has at some time found it to speak another version of the peer protocol.
    pub was_of_other_release: AtomicBool,
    /// It has told this process of its purges at least once.
    pub(super) was_linked: AtomicBool,
    /// It does not answer, and its host has not shown that it is stopped.
    pub(super) may_run_unheard: AtomicBool,
    /// Cancelled when the first try at a link has succeeded or failed.
    pub tried: CancellationToken,
    /// Cancelled when it has left the config.
    pub(super) retired: CancellationToken,
}

impl Peer {
    pub fn new(config: config::Peer) -> Self {
        Self {
            id: NodeId::named(&config.name),
            proxy: config.address.try_into().ok().filter(|_| config.protocol == Protocol::Http),
            location_bytes: AtomicU64::new(0),
            unanswered: AtomicU32::new(0),
            handoffs: AtomicU64::new(0),
            moves: AtomicU64::new(0),
            carried_bytes: AtomicU64::new(0),
            exits: Default::default(),
            retired: CancellationToken::new(),
            config,
            session: ArcSwapOption::empty(),
            summary: RwLock::default(),
            problem: Mutex::default(),
            was_of_other_release: AtomicBool::new(false),
            was_linked: AtomicBool::new(false),
            may_run_unheard: AtomicBool::new(false),
            tried: CancellationToken::new(),
        }
    }

    /// The link, if it is up and the peer answers.
    pub fn session(&self) -> Option<Arc<Session>> {
        self.session.load_full().filter(|session| session.is_responsive())
    }

    pub fn is_up(&self, origins: &Origins) -> bool {
        self.proxy
            .as_ref()
            .map_or_else(|| self.session().is_some(), |proxy| origins.is_proxy_up(proxy))
    }

    pub fn exit(&self, client: IpAddr) -> &Mutex<ExitWatch> {
        &self.exits[usize::from(client.is_ipv6())]
    }

    pub fn load(&self) -> u8 {
        self.session().map_or(0, |session| session.load.load(Ordering::Relaxed))
    }

    /// `None` if it is down, or of no use to a site that has this `agent`.
    pub fn as_neighbour(
        &self,
        origins: &Origins,
        agent: Option<&String>,
        client: IpAddr,
    ) -> Option<Neighbour> {
        let is_border = self.session().is_some_and(|session| session.is_border);
        let is_agent = agent == Some(&self.config.name);
        let is_of_use = is_border || is_agent || self.proxy.is_some();
        (is_of_use && self.is_up(origins)).then(|| Neighbour {
            load: self.load(),
            is_black_hole: self.exit(client).lock().is_closed(Instant::now()),
            is_border,
            is_agent,
            is_parent: self.config.parent && (is_border || self.proxy.is_some()),
            ..Neighbour::border(self.id, self.config.hops)
        })
    }

    /// The position of the first of these that its summary has.
    pub fn first_held(&self, names: &[ObjectId]) -> Option<usize> {
        let summary = self.summary.read();
        names.iter().position(|name| summary.may_hold(*name))
    }

    pub fn objects(&self) -> usize {
        self.summary.read().objects()
    }

    pub(super) fn note_unheard(&self, array: &Array, may_run_unheard: bool) {
        self.may_run_unheard.store(may_run_unheard, Ordering::Relaxed);
        array.review_contact();
    }

    /// Keeps a link until the peer has left the config. Links to its earlier processes run on for their visits.
    pub(super) async fn stay_linked(
        &self,
        array: &Array,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) {
        let config::Peer { name, address, .. } = &self.config;
        let mut retry = FIRST_RETRY;
        let mut earlier = FuturesUnordered::new();
        while !self.retired.is_cancelled() {
            let attempt = async {
                let (session, mut link) = self.link(array, cluster, credentials).await?;
                *self.summary.write() = Summary::default();
                self.session.store(Some(session.clone()));
                *self.problem.lock() = None;
                self.was_linked.store(true, Ordering::Relaxed);
                self.note_unheard(array, false);
                self.tried.cancel();
                info!("peer {name} at {address} is up");
                tokio::select! {
                    biased;
                    () = session.replaced.cancelled() => Ok(Some(link)),
                    ended = &mut link => ended.map(|()| None).map_err(SecureError::from),
                }
            };
            match alongside(&mut earlier, attempt).await {
                Ok(link) => earlier.extend(link),
                Err(failure) => {
                    let is =
                        |kind| matches!(&failure, SecureError::Io(error) if error.kind() == kind);
                    if self.session.swap(None).is_some() {
                        *self.summary.write() = Summary::default();
                        retry = FIRST_RETRY;
                    } else {
                        self.note_unheard(array, !is(ErrorKind::ConnectionRefused));
                    }
                    if is(ErrorKind::Unsupported) {
                        self.was_of_other_release.store(true, Ordering::Relaxed);
                    }
                    self.tried.cancel();
                    if self.problem.lock().replace(failure.to_string()) != Some(failure.to_string())
                    {
                        warn!("peer {name} at {address} is down: {failure}");
                    }
                    alongside(&mut earlier, sleep(retry)).await;
                    retry = LAST_RETRY.min(retry * 2);
                }
            }
        }
        earlier.count().await;
    }
}

async fn alongside<T>(
    others: &mut FuturesUnordered<impl Future>,
    work: impl Future<Output = T>,
) -> T {
    let mut work = pin!(work);
    loop {
        tokio::select! {
            done = &mut work => return done,
            Some(_) = others.next() => {}
        }
    }
}
