//! The answering side of a link: takes offers from any node that knows the secret.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::bulk;
use super::peer::HEARTBEAT;
use super::purges::PurgeLink;
use super::secure::{Credentials, Purpose, Stream};
use super::wire::{self, Down, Reader, Up, Writer};
use crate::datapath::alias_addresses;
use crate::handoff::protocol::{ToEntry, ToTarget, VisitId};
use crate::node::Node;
use crate::problem::warn_rarely;
use crate::{handoff, listen};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a close waits for others to share its packet.
const CLOSE_BATCH: Duration = Duration::from_millis(50);

/// An entry that has dialled this node, as the visits that it starts see it.
pub struct Caller {
    /// This node's addresses to which that entry can steer packets, best first.
    pub alias_addresses: Vec<IpAddr>,
    outbox: mpsc::UnboundedSender<Down>,
    visits: Mutex<HashMap<VisitId, mpsc::UnboundedSender<ToTarget>>>,
    closed: Mutex<Vec<VisitId>>,
    has_closed: Notify,
}

impl Caller {
    pub fn send(&self, id: VisitId, message: ToEntry) {
        if let ToEntry::Closed = message {
            self.closed.lock().push(id);
            self.has_closed.notify_one();
        } else {
            // If the link is lost, the visit learns that from its inbox.
            let _ = self.outbox.send(Down::Visit(id, message));
        }
    }

    pub fn end_visit(&self, id: VisitId) {
        self.visits.lock().remove(&id);
    }

    async fn report_closes(&self, node: &Node) -> io::Result<Infallible> {
        loop {
            self.has_closed.notified().await;
            node.draining.run_until_cancelled(sleep(CLOSE_BATCH)).await;
            let closed = std::mem::take(&mut *self.closed.lock());
            if !closed.is_empty() {
                let _ = self.outbox.send(Down::Closed(closed));
            }
        }
    }
}

pub async fn serve(node: Arc<Node>, listener: TcpListener, credentials: Arc<Credentials>) {
    loop {
        let (tcp, from) = listen::accept(&listener).await;
        tokio::spawn(answer(node.clone(), tcp, from, credentials.clone()));
    }
}

async fn answer(node: Arc<Node>, tcp: TcpStream, from: SocketAddr, credentials: Arc<Credentials>) {
    let result = match timeout(HANDSHAKE_TIMEOUT, credentials.accept(tcp)).await {
        Ok(Ok((stream, Purpose::Control))) => {
            control(&node, stream).await.map(|never| match never {})
        }
        Ok(Ok((stream, Purpose::Bulk))) => bulk::serve(stream, &node.parking).await,
        Ok(Err(error)) => {
            return warn_rarely(format!("refused the node at {}: {error}", from.ip()));
        }
        Err(elapsed) => Err(elapsed.into()),
    };
    debug!("the connection from {from} ended: {result:?}");
}

async fn control(node: &Arc<Node>, stream: Stream) -> io::Result<Infallible> {
    let reached_at = stream.get_ref().local_addr()?.ip().to_canonical();
    let (mut reader, mut writer, name) =
        timeout(HANDSHAKE_TIMEOUT, wire::open(stream, &node.name)).await??;
    info!("node {name:?} has linked to this one");
    let (outbox, outgoing) = mpsc::unbounded_channel();
    let gossip = outbox.clone();
    let purges = PurgeLink::open(node, &name, (&mut reader, &mut writer), move |news| {
        drop(gossip.send(Down::Purges(news)))
    });
    let purges = timeout(HEARTBEAT * 6, purges).await??;
    let caller = Arc::new(Caller {
        alias_addresses: alias_addresses(&node.config.load(), reached_at),
        outbox,
        visits: Mutex::default(),
        closed: Mutex::default(),
        has_closed: Notify::new(),
    });
    let result = tokio::select! {
        result = read(node, &caller, &purges, reader) => result,
        result = purges.compare(node) => result,
        result = write(node, writer, outgoing) => result,
        result = caller.report_closes(node) => result,
    };
    caller.visits.lock().clear();
    result
}

async fn read(
    node: &Arc<Node>,
    caller: &Arc<Caller>,
    purges: &PurgeLink,
    mut reader: Reader,
) -> io::Result<Infallible> {
    loop {
        match timeout(HEARTBEAT * 6, reader.next()).await?? {
            Up::Visit(id, ToTarget::Offer(offer)) => {
                let (sender, inbox) = mpsc::unbounded_channel();
                caller.visits.lock().insert(id, sender);
                node.tasks.spawn(handoff::host(node.clone(), caller.clone(), id, inbox, offer));
            }
            Up::Visit(id, message) => {
                if let Some(visit) = caller.visits.lock().get(&id) {
                    let _ = visit.send(message);
                }
            }
            Up::Purges(gossip) => purges.handle(node, gossip),
            Up::Ping => drop(caller.outbox.send(Down::Pong)),
        }
    }
}

/// Summaries go one delta at a time, each behind whatever other messages wait.
async fn write(
    node: &Node,
    mut writer: Writer,
    mut outgoing: mpsc::UnboundedReceiver<Down>,
) -> io::Result<Infallible> {
    let (mut deltas, mut changes) = node.summaries.subscribe();
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            biased;
            _ = outgoing.recv_many(&mut batch, 256) => {}
            changed = changes.recv(), if deltas.is_empty() => deltas = changed.map_err(io::Error::other)?.to_vec(),
            () = std::future::ready(()), if !deltas.is_empty() => {}
        }
        batch.extend(deltas.pop().map(Down::Summary));
        writer.send(batch.drain(..)).await?;
    }
}
