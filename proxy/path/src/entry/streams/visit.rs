//! The entry's end of an HTTP/2 connection's visit: its messages, checked by the state machine.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use offramp_cluster::protocol::streams::Order;
use offramp_cluster::protocol::{EntryCustody, ToEntry, ToTarget, VisitId};
use offramp_cluster::{Peer, Session};
use offramp_http::http2::StreamId;
use offramp_transport::Endpoints;
use tokio::sync::mpsc;
use tracing::debug;

pub struct Visit {
    pub peer: Arc<Peer>,
    channel: Arc<Channel>,
    inbox: mpsc::UnboundedReceiver<ToEntry>,
    pub custody: EntryCustody,
    /// Since when it has had neither the connection nor a response for it.
    pub idle_since: Option<Instant>,
    /// When the connection last went there.
    pub lent_at: Option<Instant>,
}

/// The visit is cancelled when this goes, which may be after a last claim.
struct Channel {
    session: Arc<Session>,
    id: VisitId,
    is_over: AtomicBool,
}

/// Keeps a response parked at the target, until it has been claimed or this is dropped.
pub struct Claim {
    channel: Arc<Channel>,
    /// `None` once the target has nothing left to forget.
    stream: Option<StreamId>,
}

impl Visit {
    pub fn open(peer: Arc<Peer>, session: Arc<Session>, endpoints: Endpoints) -> Self {
        let (id, inbox) = session.open_visit();
        session.send(id, ToTarget::Open(endpoints));
        let channel = Arc::new(Channel { session, id, is_over: AtomicBool::new(false) });
        Self {
            peer,
            channel,
            inbox,
            custody: EntryCustody::Opened,
            idle_since: None,
            lent_at: None,
        }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.channel.session
    }

    /// Does nothing if the visit's state does not allow `message`.
    pub fn send(&mut self, message: ToTarget) {
        if self.custody.emit(&message) {
            self.channel.session.send(self.channel.id, message);
        }
    }

    pub fn order(&mut self, order: Order) {
        self.send(ToTarget::Streams(order));
    }

    pub fn claim(&self, stream: StreamId) -> Claim {
        Claim { channel: self.channel.clone(), stream: Some(stream) }
    }

    /// `None` if the link is lost.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Option<ToEntry>> {
        while let Some(message) = ready!(self.inbox.poll_recv(cx)) {
            if self.custody.handle(&message) {
                self.channel.is_over.store(self.custody == EntryCustody::Lost, Relaxed);
                return Poll::Ready(Some(message));
            }
            debug!("ignored a message that a visit in state {:?} does not allow", self.custody);
        }
        Poll::Ready(None)
    }
}

impl Drop for Visit {
    /// A claim must not put off the reset of a connection that is there.
    fn drop(&mut self) {
        if let EntryCustody::Lent(_) = self.custody {
            self.send(ToTarget::Cancel);
            self.channel.is_over.store(true, Relaxed);
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if !self.is_over.load(Relaxed) {
            self.session.send(self.id, ToTarget::Cancel);
        }
        self.session.end_visit(self.id);
    }
}

impl Claim {
    pub fn session(&self) -> &Session {
        &self.channel.session
    }

    pub fn settle(mut self) {
        self.stream = None;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(stream) = self.stream {
            self.session().send(self.channel.id, ToTarget::Streams(Order::Forget(stream)));
        }
    }
}
