//! One link that this node has dialled: it takes what the peer says, and watches that the peer is alive.

use std::convert::Infallible;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use offramp_config as config;
use offramp_policy::{Delivery, Prefix, Summary};
use offramp_transport::sys::tcp;
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::bulk::Claims;
use crate::purges::PurgeLink;
use crate::secure::{Credentials, Purpose, SecureError};
use crate::session::Session;
use crate::wire::{self, Down, Hello, Reader, Up, wire_len};
use crate::{Array, Peer};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// How often a link is pinged whatever else happens on it.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(5);
/// The same while it is in use, so that its round trip is known.
const GAUGING: Duration = Duration::from_secs(1);
/// How long a link that is out of use waits for a visit that may be about to start.
const LAST_VISITS: Duration = Duration::from_secs(1);
/// How soon an agent hears of a changed health check.
const CONFIG_POLL: Duration = Duration::from_millis(250);

impl Peer {
    /// Makes a link. The future runs it, and ends well if it is out of use and its last visit has ended.
    pub(super) async fn link<'a>(
        &'a self,
        array: &'a Array,
        cluster: &'a config::Cluster,
        credentials: &Credentials,
    ) -> Result<(Arc<Session>, BoxFuture<'a, io::Result<()>>), SecureError> {
        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let gossip = outbox.clone();
        let dial = async {
            let control =
                credentials.connect(self.connect(cluster).await?, Purpose::Control).await?;
            let source = control.get_ref().local_addr()?.ip();
            let (reader, writer, theirs) = wire::open(control, Hello::of(array)).await?;
            let name = &theirs.name;
            if *name != self.config.name {
                let wrong = format!("the node there is named {name:?}; correct the [[peer]] entry");
                return Err(io::Error::other(wrong).into());
            }
            let bulk = credentials.connect(self.connect(cluster).await?, Purpose::Bulk).await?;
            let bulk_guard = ShutdownOnDrop(Some(SockRef::from(bulk.get_ref()).try_clone()?));
            let round_trip = tcp::counters(bulk.get_ref().as_fd())?.min_rtt();
            let (claims, bulk) = Claims::open(bulk).await?;
            let session = Session::new(outbox, claims, source, &theirs, round_trip);
            Ok::<_, SecureError>((reader, writer, bulk, bulk_guard, Arc::new(session)))
        };
        let (mut reader, mut writer, bulk, mut bulk_guard, session) = timeout(DIAL_TIMEOUT, dial)
            .await
            .map_err(|_| io::Error::other("it does not answer"))??;

        let send = move |news| drop(gossip.send(Up::Purges(news)));
        let purges = PurgeLink::open(array, &self.config.name, (&mut reader, &mut writer), send);
        let purges = timeout(HEARTBEAT * 6, purges).await.map_err(io::Error::from)??;
        session.ping();
        let shared = session.clone();
        let run = async move {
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
                result = self.watch(array, &session, &heard, cluster) => result,
                result = self.name_checked_sites(array, &session) => result,
                _ = bulk => Err(io::Error::other("the bulk connection closed")),
                () = self.until_unused(&session) => {
                    // The bodies that are under way go on.
                    bulk_guard.0.take();
                    session.close();
                    return Ok(());
                }
            };
            session.close();
            result.map(|never| match never {})
        };
        Ok((shared, run.boxed()))
    }

    /// So an agent knows which of a site's servers are sick before the first request for it comes.
    async fn name_checked_sites(&self, array: &Array, session: &Session) -> io::Result<Infallible> {
        let (mut seen, mut told) = (Weak::new(), Vec::new());
        loop {
            let config = array.config.load_full();
            if !std::mem::replace(&mut seen, Arc::downgrade(&config)).ptr_eq(&seen) {
                let sites = config.checked_by(&self.config.name);
                let sites =
                    Vec::from_iter(sites.iter().map(|site| site.description().bytes.clone()));
                if sites != told {
                    told = sites;
                    session.have_checked(told.clone());
                }
            }
            drop(config);
            sleep(CONFIG_POLL).await;
        }
    }

    async fn until_unused(&self, session: &Session) {
        self.retired.run_until_cancelled(session.replaced.cancelled()).await;
        sleep(LAST_VISITS).await;
        while session.has_visits() {
            sleep(LAST_VISITS).await;
        }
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
                Down::Delivery(client, delivery) => self.take_delivery(array, client, &delivery),
                Down::Summary(_) | Down::Resync if session.replaced.is_cancelled() => {}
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
                Down::Replaced => session.replaced.cancel(),
                Down::Detours(detours) => {
                    *session.detours.lock() = detours;
                    array.detours_changed.notify_one();
                }
                Down::Ledger(theirs) => {
                    array.ledger.send_if_modified(|ours| ours.merge(theirs, SystemTime::now()));
                }
                Down::Tickets(theirs) => {
                    let now = SystemTime::now();
                    array.ticket_keys.send_if_modified(|ours| ours.merge(theirs, now));
                }
            }
            heard.store(true, Ordering::Relaxed);
        }
    }

    fn take_delivery(&self, array: &Array, client: Prefix, delivery: &Delivery) {
        let (name, retry) = (&self.config.name, array.config.load().forwarding.black_hole_retry);
        let family = if client.is_ipv6() { "IPv6" } else { "IPv4" };
        let mut exit = self.exits[usize::from(client.is_ipv6())].lock();
        match (exit.observe(delivery, Instant::now(), retry), exit.is_black_hole()) {
            (true, true) => warn!(
                "peer {name} is a black hole for {family} clients, and gets no connections for now; its upstream must accept this node's addresses as a source"
            ),
            (true, false) => info!("peer {name} reaches {family} clients again"),
            _ => {}
        }
        drop(exit);
        let mut policy = array.policy.lock();
        let saved = policy.costs.fetch(delivery.bytes)
            - policy.costs.control_bytes
            - delivery.ack_bytes as f64;
        let saved = (saved * f64::from(self.config.hops)) as i64;
        array.saved_byte_hops.fetch_add(saved, Ordering::Relaxed);
        policy.delivered(Some(self.id), client, delivery, array.started.elapsed());
    }

    /// Pings a peer that has fallen silent while visits depend on it. Time is counted in ticks,
    /// so that a pause of this process is not blamed on the peer.
    async fn watch(
        &self,
        array: &Array,
        session: &Session,
        heard: &AtomicBool,
        cluster: &config::Cluster,
    ) -> io::Result<Infallible> {
        let (name, tick) = (&self.config.name, cluster.suspect_after / 4);
        let mut since_ping = Duration::ZERO;
        let mut unanswered_for = None::<Duration>;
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
                    self.note_unheard(array, true);
                }
                Some(_) => {}
                None => {
                    if session.set_responsive(true) {
                        info!("peer {name} answers again");
                        self.note_unheard(array, false);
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

/// hyper keeps a connection open while a body is being read from it. This ends those too,
/// unless the socket has been taken out.
struct ShutdownOnDrop(Option<socket2::Socket>);

impl Drop for ShutdownOnDrop {
    fn drop(&mut self) {
        let _ = self.0.as_ref().map(|socket| socket.shutdown(Shutdown::Both));
    }
}
