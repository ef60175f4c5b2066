//! The dialling side of a link: keeps it up, watches that the peer is alive, and learns what it holds.

use std::convert::Infallible;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use offramp_policy::{ObjectId, Summary};
use parking_lot::RwLock;
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::bulk::Claims;
use super::purges::{Gossip, PurgeLink};
use super::secure::{Credentials, Purpose, SecureError};
use super::session::Session;
use super::wire::{self, Down, Reader, Up};
use crate::config;
use crate::handoff::protocol::ToEntry;
use crate::node::Node;

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// How often a link is pinged whatever else happens on it.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(5);

pub struct Peer {
    pub config: config::Peer,
    session: ArcSwapOption<Session>,
    summary: RwLock<Summary>,
    /// Cancelled when the first try at a link has succeeded or failed.
    pub tried: CancellationToken,
}

impl Peer {
    pub fn new(config: config::Peer) -> Self {
        Self {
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

    pub fn may_hold(&self, object: ObjectId) -> bool {
        self.summary.read().may_hold(object)
    }

    pub fn objects(&self) -> usize {
        self.summary.read().objects()
    }

    /// Dials the peer, and dials again whenever the link fails.
    pub async fn keep_linked(
        &self,
        node: &Node,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) {
        let config::Peer { name, address, .. } = &self.config;
        let (mut retry, mut last_failure) = (FIRST_RETRY, String::new());
        loop {
            let Err(failure) = self.link(node, cluster, credentials).await;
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
        node: &Node,
        cluster: &config::Cluster,
        credentials: &Credentials,
    ) -> Result<Infallible, SecureError> {
        let dial = async {
            let control =
                credentials.connect(self.connect(cluster).await?, Purpose::Control).await?;
            let (reader, writer, name) = wire::open(control, &node.name).await?;
            if name != self.config.name {
                return Err(io::Error::other(format!(
                    "the node there is named {name:?}; correct the [[peer]] entry"
                ))
                .into());
            }
            let bulk = credentials.connect(self.connect(cluster).await?, Purpose::Bulk).await?;
            let bulk_guard = ShutdownOnDrop(SockRef::from(bulk.get_ref()).try_clone()?);
            Ok::<_, SecureError>((reader, writer, Claims::open(bulk).await?, bulk_guard))
        };
        let (mut reader, mut writer, (claims, bulk), _bulk_guard) = timeout(DIAL_TIMEOUT, dial)
            .await
            .map_err(|_| io::Error::other("it does not answer"))??;

        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let gossip = outbox.clone();
        let purges =
            PurgeLink::open(node, &self.config.name, (&mut reader, &mut writer), move |news| {
                drop(gossip.send(Up::Purges(news)))
            });
        let purges = timeout(HEARTBEAT * 6, purges).await.map_err(io::Error::from)??;
        let session = Arc::new(Session::new(outbox, claims));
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
            result = self.read(&mut reader, &session, &heard, |gossip| purges.handle(node, gossip)) => result,
            result = purges.compare(node) => result,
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
        reader: &mut Reader,
        session: &Session,
        heard: &AtomicBool,
        purges: impl Fn(Gossip),
    ) -> io::Result<Infallible> {
        loop {
            match reader.next().await? {
                Down::Visit(id, message) => session.deliver(id, message),
                Down::Closed(ids) => {
                    ids.into_iter().for_each(|id| session.deliver(id, ToEntry::Closed))
                }
                Down::Summary(delta) => self.summary.write().apply(&delta),
                Down::Purges(gossip) => purges(gossip),
                Down::Pong => {}
            }
            heard.store(true, Ordering::Relaxed);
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
                    if since_ping >= HEARTBEAT || (!was_heard && session.has_visits()) {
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
