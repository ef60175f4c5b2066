//! The answering side of a link: takes offers from any node that knows the secret.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use offramp_policy::{Delivery, Prefix};
use offramp_transport::tls::Told;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::bulk;
use super::link::HEARTBEAT;
use super::purges::PurgeLink;
use super::secure::{Purpose, Stream};
use super::sites::Described;
use super::wire::{self, Down, Hello, Reader, Reports, Up, Writer};
use crate::Array;
use crate::admin;
use crate::protocol::{Offer, ToEntry, ToTarget, VisitId};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use offramp_config::problem::warn_rarely;
use offramp_transport::Endpoints;
use offramp_transport::datapath::alias_addresses;
use offramp_transport::listen::Acceptor;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a report waits for others to share its packet.
const REPORT_BATCH: Duration = Duration::from_millis(50);

/// What a node does with the messages that are not about the link itself.
pub trait Handler: Send + Sync {
    /// Starts a visit, and returns at once.
    fn host(
        &self,
        caller: Arc<Caller>,
        id: VisitId,
        inbox: mpsc::UnboundedReceiver<ToTarget>,
        offer: Offer,
    );

    /// The same, for an HTTP/2 connection's visit.
    fn host_streams(
        &self,
        caller: Arc<Caller>,
        id: VisitId,
        inbox: mpsc::UnboundedReceiver<ToTarget>,
        endpoints: Endpoints,
    );

    fn administer(&self, call: admin::Call) -> BoxFuture<'static, admin::Answer>;

    /// Each service address that the node has withdrawn, with an alias for it that `caller` can reach.
    fn detours(&self, caller: &Caller) -> Vec<(SocketAddr, SocketAddr)>;
}

/// An entry that has dialled this node, as the visits that it starts see it.
pub struct Caller {
    /// This node's addresses to which that entry can steer packets, best first.
    pub alias_addresses: Vec<IpAddr>,
    outbox: mpsc::UnboundedSender<Down>,
    visits: Mutex<HashMap<VisitId, mpsc::UnboundedSender<ToTarget>>>,
    reports: Mutex<Reports>,
    has_reports: Notify,
}

impl Caller {
    pub fn send(&self, id: VisitId, message: ToEntry) {
        if let ToEntry::Closed = message {
            self.reports.lock().closed.push(id);
            self.has_reports.notify_one();
        } else {
            // If the link is lost, the visit learns that from its inbox.
            let _ = self.outbox.send(Down::Visit(id, message));
        }
    }

    pub fn report(&self, client: Prefix, delivery: Delivery) {
        self.reports.lock().deliveries.push((client, delivery));
        self.has_reports.notify_one();
    }

    fn open_visit(&self, id: VisitId) -> mpsc::UnboundedReceiver<ToTarget> {
        let (sender, inbox) = mpsc::unbounded_channel();
        self.visits.lock().insert(id, sender);
        inbox
    }

    pub fn end_visit(&self, id: VisitId) {
        self.visits.lock().remove(&id);
    }

    async fn send_reports(&self, array: &Array) -> io::Result<Infallible> {
        loop {
            self.has_reports.notified().await;
            array.draining.run_until_cancelled(sleep(REPORT_BATCH)).await;
            let reports = std::mem::take(&mut *self.reports.lock());
            if !reports.closed.is_empty() || !reports.deliveries.is_empty() {
                let _ = self.outbox.send(Down::Reports(reports));
            }
        }
    }

    async fn send_notices(&self, array: &Array, handler: &dyn Handler) -> io::Result<Infallible> {
        let (mut keys, mut wants_detours) =
            (array.ticket_keys.subscribe(), array.wants_detours.subscribe());
        if array.config.load().tls.is_some() {
            keys.mark_changed();
        }
        if *wants_detours.borrow() {
            wants_detours.mark_changed();
        }
        let (mut ledger, mut told) = (array.ledger.subscribe(), Told::default());
        if !ledger.borrow().is_empty() {
            ledger.mark_changed();
        }
        let mut replaced = pin!(array.replaced.cancelled().fuse());
        loop {
            let notice = tokio::select! {
                () = &mut replaced => Down::Replaced,
                _ = keys.changed() => Down::Tickets(keys.borrow_and_update().clone()),
                _ = ledger.changed() => Down::Ledger(ledger.borrow_and_update().news(&mut told)),
                _ = wants_detours.changed() => {
                    Down::Detours(if *wants_detours.borrow_and_update() { handler.detours(self) } else { Vec::new() })
                }
            };
            let _ = self.outbox.send(notice);
        }
    }
}

/// Takes links until the process is replaced.
pub async fn serve(array: Arc<Array>, handler: Arc<dyn Handler>, listener: Acceptor) {
    while let Some((tcp, from)) = array.replaced.run_until_cancelled(listener.accept()).await {
        array
            .callers
            .spawn_on(answer(array.clone(), handler.clone(), tcp, from), array.workers.next());
    }
    array.callers.close();
}

async fn answer(
    array: Arc<Array>,
    handler: Arc<dyn Handler>,
    tcp: std::net::TcpStream,
    from: SocketAddr,
) {
    let (Some(credentials), Ok(tcp)) = (&array.credentials, TcpStream::from_std(tcp)) else {
        return;
    };
    let result = match timeout(HANDSHAKE_TIMEOUT, credentials.accept(tcp)).await {
        Ok(Ok((stream, Purpose::Control))) => {
            control(&array, &*handler, stream).await.map(|never| match never {})
        }
        Ok(Ok((stream, Purpose::Bulk))) => bulk::serve(stream, &array.parking).await,
        Ok(Err(error)) => {
            return warn_rarely(format!("refused the node at {}: {error}", from.ip()));
        }
        Err(elapsed) => Err(elapsed.into()),
    };
    match result {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => {
            warn_rarely(format!("refused the node at {}: {error}", from.ip()))
        }
        result => debug!("the connection from {from} ended: {result:?}"),
    }
}

async fn control(array: &Array, handler: &dyn Handler, stream: Stream) -> io::Result<Infallible> {
    let reached_at = stream.get_ref().local_addr()?.ip().to_canonical();
    let from = stream.get_ref().peer_addr()?.ip().to_canonical();
    let hello = Hello::of(array);
    // An agent is asked whatever it holds.
    let is_border = hello.is_border;
    let (mut reader, mut writer, Hello { name, wants_summary, .. }) =
        timeout(HANDSHAKE_TIMEOUT, wire::open(stream, hello)).await??;
    info!("node {name:?} has linked to this one");
    if let Some(icp) = &array.icp {
        icp.note_caller(&name, from);
    }
    let (outbox, outgoing) = mpsc::unbounded_channel();
    let gossip = outbox.clone();
    let purges = PurgeLink::open(array, &name, (&mut reader, &mut writer), move |news| {
        drop(gossip.send(Down::Purges(news)))
    });
    let purges = timeout(HEARTBEAT * 6, purges).await??;
    let caller = Arc::new(Caller {
        alias_addresses: alias_addresses(&array.config.load(), reached_at),
        outbox,
        visits: Mutex::default(),
        reports: Mutex::default(),
        has_reports: Notify::new(),
    });
    let result = tokio::select! {
        result = read(array, handler, &caller, &purges, reader) => result,
        result = purges.compare(array) => result,
        result = write(array, writer, outgoing, wants_summary && is_border) => result,
        result = caller.send_reports(array) => result,
        result = caller.send_notices(array, handler) => result,
    };
    caller.visits.lock().clear();
    result
}

async fn read(
    array: &Array,
    handler: &dyn Handler,
    caller: &Arc<Caller>,
    purges: &PurgeLink,
    mut reader: Reader,
) -> io::Result<Infallible> {
    let (mut described, mut _checked) = (Described::default(), Vec::new());
    loop {
        let mut message = timeout(HEARTBEAT * 6, reader.next()).await??;
        if let Up::Visit(_, message) = &mut message {
            message.site().into_iter().for_each(|site| described.resolve(site));
        }
        match message {
            Up::Site(description) => described.learn(description),
            Up::Checked(sites) => _checked = array.checked_sites.add(sites),
            Up::Visit(id, ToTarget::Offer(offer)) => {
                handler.host(caller.clone(), id, caller.open_visit(id), offer);
            }
            Up::Visit(id, ToTarget::Open(endpoints)) => {
                handler.host_streams(caller.clone(), id, caller.open_visit(id), endpoints);
            }
            Up::Visit(id, message) => {
                if let Some(visit) = caller.visits.lock().get(&id) {
                    let _ = visit.send(message);
                }
            }
            Up::Purges(gossip) => purges.handle(array, gossip),
            Up::Lesson(lesson) => array.policy.lock().learn(&lesson, array.started.elapsed()),
            Up::Census(connections) => {
                drop(caller.outbox.send(Down::Fates(array.guests.fates(&connections))))
            }
            Up::Admin(number, call) => {
                let (answer, outbox) = (handler.administer(call), caller.outbox.clone());
                tokio::spawn(async move { drop(outbox.send(Down::Admin(number, answer.await))) });
            }
            Up::Ping => drop(caller.outbox.send(Down::Pong)),
        }
    }
}

/// Summaries go one delta at a time, each behind whatever other messages wait.
async fn write(
    array: &Array,
    mut writer: Writer,
    mut outgoing: mpsc::UnboundedReceiver<Down>,
    wants_summary: bool,
) -> io::Result<Infallible> {
    let (mut deltas, mut changes) = array.summaries.subscribe();
    deltas.retain(|_| wants_summary);
    let mut load = array.load.subscribe();
    let mut batch = vec![Down::Load(*load.borrow_and_update())];
    loop {
        batch.extend(deltas.pop().map(Down::Summary));
        writer.send(batch.drain(..)).await?;
        tokio::select! {
            biased;
            _ = outgoing.recv_many(&mut batch, 256) => {}
            _ = load.changed() => batch.push(Down::Load(*load.borrow_and_update())),
            changed = changes.recv(), if wants_summary && deltas.is_empty() => match changed {
                Ok(changed) => deltas = changed.to_vec(),
                Err(RecvError::Lagged(_)) => {
                    (deltas, changes) = array.summaries.subscribe();
                    batch.push(Down::Resync);
                }
                Err(closed) => return Err(io::Error::other(closed)),
            },
            () = std::future::ready(()), if !deltas.is_empty() => {}
        }
    }
}
