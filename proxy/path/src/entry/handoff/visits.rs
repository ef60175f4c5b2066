//! One target that has a part in a connection, and what the messages to it and from it have cost.

use std::net::SocketAddr;
use std::sync::Arc;

use offramp_cluster::protocol::{FromClient, ToClient, ToEntry, ToTarget};
use offramp_cluster::{Heard, PACKET_OVERHEAD, Peer, Session, Visit, wire_len};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::node::Node;

/// A long visit tells the policy of its costs after this many handoffs.
const SAMPLE: u32 = 16;

pub(super) struct Visited {
    node: Arc<Node>,
    pub peer: Arc<Peer>,
    pub visit: Arc<Visit>,
    pub inbox: UnboundedReceiver<Heard>,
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

    pub fn count_received(&mut self, message: &ToEntry, is_http2: bool) {
        self.costs.control_bytes += match message {
            ToEntry::Declined(..) | ToEntry::Client(FromClient::Data { .. }) => 0,
            _ if message.is_urgent(is_http2) => wire_len(message),
            _ => wire_len(message) - PACKET_OVERHEAD,
        };
    }

    pub fn count_handoff(&mut self, offer_bytes: usize, request_bytes: usize) {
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
