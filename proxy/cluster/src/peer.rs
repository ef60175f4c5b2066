//! The dialling side of a link: keeps it up, watches that the peer is alive, and learns what it holds.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use offramp_origin::Origins;
use offramp_policy::{Neighbour, NodeId, ObjectId, Summary};
use parking_lot::{Mutex, RwLock};
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::bulk::Claims;
use super::exit_watch::ExitWatch;
use super::purges::PurgeLink;
use super::secure::{Credentials, Purpose, SecureError};
use super::session::Session;
use super::wire::{self, Down, Hello, Reader, Reports, Up, wire_len};
use crate::Array;
use crate::protocol::ToEntry;
use offramp_config::{self as config, OriginUrl, Protocol};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// How often a link is pinged whatever else happens on it.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(5);
/// The same while it is in use, so that its round trip is known.
const GAUGING: Duration = Duration::from_secs(1);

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
    summary: RwLock<Summary>,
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

    pub fn may_hold(&self, object: ObjectId) -> bool {
        self.summary.read().may_hold(object)
    }

    pub fn objects(&self) -> usize {
        self.summary.read().objects()
    }

    /// Keeps a link until the peer has left the config, and the last visit has ended.
    pub(super) async fn stay_linked(
        &self,
        array: &Array,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) {
        let is_done = async {
            self.retired.cancelled().await;
            while self.session.load().as_ref().is_some_and(|session| session.has_visits()) {
                sleep(LAST_RETRY).await;
            }
        };
        tokio::select! {
            () = self.keep_linked(array, cluster, credentials) => {}
            () = is_done => self.session.swap(None).iter().for_each(|session| session.close()),
        }
    }

    /// Dials the peer, and dials again whenever the link fails.
    async fn keep_linked(
        &self,
        array: &Array,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) {
        let config::Peer { name, address, .. } = &self.config;
        let (mut retry, mut last_failure) = (FIRST_RETRY, String::new());
        loop {
            let Err(failure) = self.link(array, cluster, credentials).await;
            self.tried.cancel();
            if let Some(session) = self.session.swap(None) {
                session.close();
                *self.summary.write() = Summary::default();
                (retry, last_failure) = (FIRST_RETRY, String::new());
            }
            if failure.to_string() != last_failure {
                last_failure = failure.to_string();
                warn!("peer {name} at {address} is down: {failure}");
            }
            sleep(retry).await;
            retry = LAST_RETRY.min(retry * 2);
        }
    }

    async fn link(
        &self,
        array: &Array,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) -> Result<Infallible, SecureError> {
        let dial = async {
            let control =
                credentials.connect(self.connect(cluster).await?, Purpose::Control).await?;
            let hello = Hello::of(array);
            let (reader, writer, Hello { name, is_border, abilities, .. }) =
                wire::open(control, hello).await?;
            if name != self.config.name {
                return Err(io::Error::other(format!(
                    "the node there is named {name:?}; correct the [[peer]] entry"
                ))
                .into());
            }
            let bulk = credentials.connect(self.connect(cluster).await?, Purpose::Bulk).await?;
            let bulk_guard = ShutdownOnDrop(SockRef::from(bulk.get_ref()).try_clone()?);
            Ok::<_, SecureError>((
                reader,
                writer,
                Claims::open(bulk).await?,
                bulk_guard,
                is_border,
                abilities,
            ))
        };
        let (mut reader, mut writer, (claims, bulk), _bulk_guard, is_border, abilities) =
            timeout(DIAL_TIMEOUT, dial)
                .await
                .map_err(|_| io::Error::other("it does not answer"))??;

        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let gossip = outbox.clone();
        let purges =
            PurgeLink::open(array, &self.config.name, (&mut reader, &mut writer), move |news| {
                drop(gossip.send(Up::Purges(news)))
            });
        let purges = timeout(HEARTBEAT * 6, purges).await.map_err(io::Error::from)??;
        let session = Arc::new(Session::new(outbox, claims, is_border, abilities));
        session.ping();
        self.session.store(Some(session.clone()));
        self.tried.cancel();
        info!("peer {} at {} is up", self.config.name, self.config.address);

        let heard = AtomicBool::new(true);
        let write = async {
            let mut batch = Vec::new();
            loop {
                outgoing.recv_many(&mut batch, 256).await;
                writer.send(batch.drain(..)).await?;
            }
        };
        let result: io::Result<Infallible> = tokio::select! {
            result = self.read(array, &mut reader, &session, &heard, &purges) => result,
            result = purges.compare(array) => result,
            result = write => result,
            result = self.watch(&session, &heard, cluster) => result,
            _ = bulk => Err(io::Error::other("the bulk connection closed")),
        };
        Ok(result?)
    }

    /// Connects from this node's cluster address, which peers are sure to have a route to.
    async fn connect(&self, cluster: &config::Cluster) -> io::Result<TcpStream> {
        let to = self.config.address;
        let socket = if to.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
        if cluster.listen.is_ipv6() == to.is_ipv6() && !cluster.listen.ip().is_loopback() {
            socket.bind(SocketAddr::new(cluster.listen.ip(), 0))?;
        }
        socket.connect(to).await
    }

    async fn read(
        &self,
        array: &Array,
        reader: &mut Reader,
        session: &Session,
        heard: &AtomicBool,
        purges: &PurgeLink,
    ) -> io::Result<Infallible> {
        loop {
            match reader.next().await? {
                Down::Visit(id, message) => session.deliver(id, message),
                Down::Reports(reports) => self.take_reports(array, session, reports),
                Down::Summary(delta) => {
                    // The frame draws an acknowledgement of its own.
                    self.location_bytes.fetch_add(wire_len(&delta) as u64 + 66, Ordering::Relaxed);
                    self.summary.write().apply(&delta);
                }
                Down::Fates(fates) => session.take_fates(fates),
                Down::Admin(number, answer) => session.take_admin_answer(number, answer),
                Down::Resync => *self.summary.write() = Summary::default(),
                Down::Load(percent) => session.load.store(percent, Ordering::Relaxed),
                Down::Purges(gossip) => purges.handle(array, gossip),
                Down::Pong => session.pong(),
            }
            heard.store(true, Ordering::Relaxed);
        }
    }

    fn take_reports(
        &self,
        array: &Array,
        session: &Session,
        Reports { closed, deliveries }: Reports,
    ) {
        closed.into_iter().for_each(|id| session.deliver(id, ToEntry::Closed));
        let mut policy = array.policy.lock();
        if let Some((control, request)) = session.last_costs.lock().take() {
            policy.costs.observe_messages(control as f64, request as f64);
        }
        let (name, retry) = (&self.config.name, array.config.load().forwarding.black_hole_retry);
        for (client, delivery) in deliveries {
            let (mut exit, family) = (
                self.exits[usize::from(client.is_ipv6())].lock(),
                if client.is_ipv6() { "IPv6" } else { "IPv4" },
            );
            match (exit.observe(&delivery, Instant::now(), retry), exit.is_black_hole()) {
                (true, true) => warn!(
                    "peer {name} is a black hole for {family} clients, and gets no connections for now; its upstream must accept this node's addresses as a source"
                ),
                (true, false) => info!("peer {name} reaches {family} clients again"),
                _ => {}
            }
            let saved = policy.costs.fetch(delivery.bytes)
                - policy.costs.control_bytes
                - delivery.ack_bytes as f64;
            array
                .saved_byte_hops
                .fetch_add((saved * f64::from(self.config.hops)) as i64, Ordering::Relaxed);
            policy.delivered(Some(self.id), client, &delivery, array.started.elapsed());
        }
    }

    /// Pings a peer that has fallen silent while visits depend on it. Time is counted in ticks,
    /// so that a pause of this process is not blamed on the peer.
    async fn watch(
        &self,
        session: &Session,
        heard: &AtomicBool,
        cluster: &config::Cluster,
    ) -> io::Result<Infallible> {
        let (name, tick) = (&self.config.name, cluster.suspect_after / 4);
        let (mut since_ping, mut unanswered_for) = (Duration::ZERO, None::<Duration>);
        let mut visits_at_ping = 0;
        loop {
            sleep(tick).await;
            since_ping += tick;
            let was_heard = heard.swap(false, Ordering::Relaxed);
            unanswered_for = unanswered_for.filter(|_| !was_heard).map(|waited| waited + tick);
            match unanswered_for {
                Some(waited) if waited >= cluster.dead_after => {
                    return Err(io::Error::other(format!("it has been silent for {waited:?}")));
                }
                Some(waited)
                    if waited >= cluster.suspect_after && session.set_responsive(false) =>
                {
                    warn!("peer {name} does not answer, and gets no offers until it does");
                }
                Some(_) => {}
                None => {
                    if session.set_responsive(true) {
                        info!("peer {name} answers again");
                    }
                    let interval =
                        if session.visits_so_far() > visits_at_ping { GAUGING } else { HEARTBEAT };
                    if since_ping >= interval || (!was_heard && session.has_visits()) {
                        visits_at_ping = session.visits_so_far();
                        session.ping();
                        (since_ping, unanswered_for) = (Duration::ZERO, Some(Duration::ZERO));
                    }
                }
            }
        }
    }
}

/// hyper keeps a connection open while a body is being read from it. This ends those too.
struct ShutdownOnDrop(socket2::Socket);

impl Drop for ShutdownOnDrop {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
