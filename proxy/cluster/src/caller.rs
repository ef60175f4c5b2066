//! An entry that has dialled this node, as the visits that it starts see it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use offramp_policy::Delivery;
use offramp_transport::Endpoints;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::protocol::{Head, ToEntry, ToTarget, VisitId};
use crate::wire::Down;

/// How long a message that is not urgent waits for others to share its packet.
const HOLD: Duration = Duration::from_millis(50);

/// The messages for the entry, in order. An urgent one takes those that are held with it.
#[derive(Default)]
pub(crate) struct Outbox {
    messages: Mutex<Vec<Down>>,
    is_due: Notify,
    has_held: Notify,
}

impl Outbox {
    pub fn send(&self, message: Down) {
        self.messages.lock().push(message);
        self.is_due.notify_one();
    }

    fn hold(&self, message: Down) {
        self.messages.lock().push(message);
        self.has_held.notify_one();
    }

    /// Waits until the messages are due.
    pub async fn take(&self, batch: &mut Vec<Down>) {
        self.is_due.notified().await;
        batch.append(&mut self.messages.lock());
    }

    /// A node that is `draining` holds nothing back, since it may be gone soon.
    pub async fn release_held(&self, draining: &CancellationToken) -> Infallible {
        loop {
            self.has_held.notified().await;
            draining.run_until_cancelled(sleep(HOLD)).await;
            self.is_due.notify_one();
        }
    }
}

pub struct Caller {
    pub name: String,
    /// This node's addresses to which that entry can steer packets, best first.
    pub alias_addresses: Vec<IpAddr>,
    pub(crate) outbox: Arc<Outbox>,
    visits: Mutex<HashMap<VisitId, mpsc::UnboundedSender<ToTarget>>>,
}

impl Caller {
    pub(crate) fn new(name: String, alias_addresses: Vec<IpAddr>) -> Self {
        Self { name, alias_addresses, outbox: Arc::default(), visits: Mutex::default() }
    }

    /// Returns the visit that the message starts, if it is an offer and none is under way.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        id: VisitId,
        message: ToTarget,
    ) -> Option<IncomingVisit> {
        let mut visits = self.visits.lock();
        if let Some(visit) = visits.get(&id) {
            let _ = visit.send(message);
            return None;
        }
        let ToTarget::Offer(_, _, offer) = &message else { return None };
        let (endpoints, head) = offer.request.as_ref()?;
        let (endpoints, is_http2) = (*endpoints, matches!(head, Head::Http2(_)));
        let (sender, inbox) = mpsc::unbounded_channel();
        let _ = sender.send(message);
        visits.insert(id, sender);
        Some(IncomingVisit { caller: self.clone(), endpoints, is_http2, id, inbox })
    }

    /// The link is lost.
    pub(crate) fn close(&self) {
        self.visits.lock().clear();
    }
}

/// The target's end of a visit.
pub struct IncomingVisit {
    pub caller: Arc<Caller>,
    pub endpoints: Endpoints,
    pub is_http2: bool,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
}

impl IncomingVisit {
    /// `None` if the link is lost.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Option<ToTarget>> {
        self.inbox.poll_recv(cx)
    }

    pub fn send(&self, message: ToEntry) {
        match message.is_urgent(self.is_http2) {
            _ if self.inbox.is_closed() => {}
            true => self.caller.outbox.send(Down::Visit(self.id, message)),
            // The entry loses nothing by hearing of it only with the next message.
            false if matches!(message, ToEntry::Taken) => {
                self.caller.outbox.messages.lock().push(Down::Visit(self.id, message));
            }
            false => self.caller.outbox.hold(Down::Visit(self.id, message)),
        }
    }

    pub fn report(&self, delivery: Delivery) {
        self.caller.outbox.hold(Down::Delivery(self.endpoints.client.ip().into(), delivery));
    }

    /// Ends the visit unless a message waits. A later offer then starts it again.
    pub fn try_end(&mut self) -> bool {
        let mut visits = self.caller.visits.lock();
        let is_quiet = self.inbox.is_empty();
        if is_quiet {
            visits.remove(&self.id);
        }
        is_quiet
    }
}

impl Drop for IncomingVisit {
    fn drop(&mut self) {
        // Once the inbox has closed, the number may be a later visit's.
        if !self.inbox.is_closed() {
            self.caller.visits.lock().remove(&self.id);
        }
    }
}
