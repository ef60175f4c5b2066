//! The answering side of a link: takes offers from any node that knows the secret.

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use offramp_transport::tls::Told;
use tokio::net::TcpStream;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::timeout;
use tracing::{debug, info};

use super::bulk;
use super::link::HEARTBEAT;
use super::purges::PurgeLink;
use super::secure::{Purpose, Stream};
use super::sites::{Described, named_site};
use super::wire::{self, Down, Hello, Reader, Up, Writer};
use crate::Array;
use crate::admin;
use crate::caller::{Caller, IncomingVisit, Outbox};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use offramp_config::problem::warn_rarely;
use offramp_transport::datapath::alias_addresses;
use offramp_transport::listen::Acceptor;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// What a node does with the messages that are not about the link itself.
pub trait Handler: Send + Sync {
    /// Starts a visit, and returns at once.
    fn host(&self, visit: IncomingVisit);

    fn administer(&self, call: admin::Call) -> BoxFuture<'static, admin::Answer>;

    /// Each service address that the node has withdrawn, with an alias for it that `caller` can reach.
    fn detours(&self, caller: &Caller) -> Vec<(SocketAddr, SocketAddr)>;
}

impl Caller {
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
            self.outbox.send(notice);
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
    let refuse =
        |why: &dyn Display| warn_rarely(format!("refused the node at {}: {why}", from.ip()));
    let result = match timeout(HANDSHAKE_TIMEOUT, credentials.accept(tcp)).await {
        Ok(Ok((stream, Purpose::Control))) => {
            control(&array, &*handler, stream).await.map(|never| match never {})
        }
        Ok(Ok((stream, Purpose::Bulk))) => bulk::serve(stream, &array.parking).await,
        Ok(Err(error)) => return refuse(&error),
        Err(elapsed) => Err(elapsed.into()),
    };
    match result {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => refuse(&error),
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
    let caller =
        Arc::new(Caller::new(name.clone(), alias_addresses(&array.config.load(), reached_at)));
    let outbox = caller.outbox.clone();
    let purges = PurgeLink::open(array, &name, (&mut reader, &mut writer), move |news| {
        outbox.send(Down::Purges(news))
    });
    let purges = timeout(HEARTBEAT * 6, purges).await??;
    let result = tokio::select! {
        result = read(array, handler, &caller, &purges, reader) => result,
        result = purges.compare(array) => result,
        result = write(array, writer, &caller.outbox, wants_summary && is_border) => result,
        never = caller.outbox.release_held(&array.draining) => Ok(never),
        result = caller.send_notices(array, handler) => result,
    };
    caller.close();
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
        match timeout(HEARTBEAT * 6, reader.next()).await?? {
            Up::Site(description) => described.learn(description),
            Up::Checked(sites) => _checked = array.checked_sites.add(sites),
            Up::Visit(id, mut message) => {
                named_site(&mut message).into_iter().for_each(|site| described.resolve(site));
                caller.deliver(id, message).into_iter().for_each(|visit| handler.host(visit));
            }
            Up::Purges(gossip) => purges.handle(array, gossip),
            Up::Feedback(feedback) => array.policy.lock().learn(&feedback, array.started.elapsed()),
            Up::Census(connections) => {
                caller.outbox.send(Down::Fates(array.guests.fates(&connections)))
            }
            Up::Admin(number, call) => {
                let (answer, outbox) = (handler.administer(call), caller.outbox.clone());
                tokio::spawn(async move { outbox.send(Down::Admin(number, answer.await)) });
            }
            Up::Ping => caller.outbox.send(Down::Pong),
        }
    }
}

/// Summaries go one delta at a time, each behind whatever other messages wait.
async fn write(
    array: &Array,
    mut writer: Writer,
    outbox: &Outbox,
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
            () = outbox.take(&mut batch) => {}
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
