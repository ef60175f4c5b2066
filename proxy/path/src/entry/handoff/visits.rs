//! One target that has a part in a connection, and what the messages to it and from it have cost.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures_util::{StreamExt, TryStreamExt, stream};
use offramp_cluster::protocol::{FromClient, Ticket, ToClient, ToEntry, ToTarget};
use offramp_cluster::{Heard, PACKET_OVERHEAD, Peer, Session, Visit, wire_len};
use offramp_session::OfferId;
use offramp_transport::{Body, Piece};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::fetch::Claim;
use crate::node::Node;

/// A long visit tells the policy of its costs after this many handoffs.
const SAMPLE: u32 = 16;

pub(super) struct Visited {
    node: Arc<Node>,
    pub peer: Arc<Peer>,
    pub visit: Arc<Visit>,
    inbox: UnboundedReceiver<Heard>,
    /// Known once a response has been ready there.
    pub alias: Option<SocketAddr>,
    costs: Costs,
}

/// What has been put on each link, bodies aside.
#[derive(Default)]
struct Costs {
    handoffs: u32,
    control_bytes: usize,
    /// What the requests alone would have taken.
    request_bytes: usize,
}

impl Visited {
    pub fn open(node: Arc<Node>, peer: Arc<Peer>, link: Arc<Session>) -> Self {
        let (visit, inbox) = link.open_visit();
        Self { node, peer, visit: Arc::new(visit), inbox, alias: None, costs: Costs::default() }
    }

    pub fn send(&mut self, message: ToTarget) {
        // An offer counts only if it leads to a handoff.
        if !matches!(message, ToTarget::Offer(..) | ToTarget::Carry(ToClient::Piece(..))) {
            self.costs.control_bytes += wire_len(&message);
        }
        self.visit.send(message);
    }

    /// `None` if the link is lost.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>, is_http2: bool) -> Poll<Option<ToEntry>> {
        let message = loop {
            match ready!(self.inbox.poll_recv(cx)) {
                Some(Heard::Message(message)) => break message,
                // It has woken the driver, whose review looks at the link.
                Some(Heard::Responsiveness) => {}
                None => return Poll::Ready(None),
            }
        };
        self.costs.control_bytes += match &message {
            ToEntry::Declined(..) | ToEntry::Client(FromClient::Data { .. }) => 0,
            _ if message.is_urgent(is_http2) => wire_len(&message),
            _ => wire_len(&message) - PACKET_OVERHEAD,
        };
        if let ToEntry::Returned(_) = message {
            self.node.count_move(&self.peer);
        }
        Poll::Ready(Some(message))
    }

    /// The `len` bytes that are left of a response that the target has been told to surrender.
    pub fn claim_rest(&self, offer: OfferId, ticket: Ticket, len: Option<u64>) -> Body {
        let claim = Claim { visit: self.visit.clone(), offer: Some(offer) };
        let (node, peer) = (self.node.clone(), self.peer.clone());
        let patience = node.config.load().limits.stall_timeout;
        let rest = async move {
            let response = claim.visit.link.claim(ticket, patience).await;
            let count = move |piece: &Piece| node.count_carried(&peer, piece.length());
            io::Result::Ok(response.ok_or(io::ErrorKind::ConnectionAborted)?.body.inspect_ok(count))
        };
        Body::Stream { len, pieces: stream::once(rest).try_flatten().boxed() }
    }

    pub fn count_handoff(&mut self, offer_bytes: usize, request_bytes: usize) {
        self.peer.handoffs.fetch_add(1, Relaxed);
        if self.costs.handoffs == SAMPLE {
            self.report_costs();
        }
        self.costs.handoffs += 1;
        self.costs.control_bytes += offer_bytes;
        self.costs.request_bytes += request_bytes;
    }

    fn report_costs(&mut self) {
        let Costs { handoffs, control_bytes, request_bytes } = std::mem::take(&mut self.costs);
        if handoffs > 0 {
            let mean = |bytes: usize| bytes as f64 / f64::from(handoffs);
            self.node
                .policy
                .lock()
                .costs
                .observe_messages(mean(control_bytes), mean(request_bytes));
        }
    }
}

impl Drop for Visited {
    fn drop(&mut self) {
        self.report_costs();
    }
}
