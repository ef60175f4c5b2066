//! An offer of a connection, and what its entry notes once a target takes it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use offramp_cache::Query;
use offramp_cluster::Peer;
use offramp_cluster::protocol::{Leg, LegTerms, Promise, Terms};
use offramp_http::fields;
use offramp_policy::{Errand, ObjectId, Source};
use parking_lot::Mutex;

use crate::node::Node;
use crate::request::Exchange;
use crate::request::resume::PendingLine;

/// It goes to `source`, or to whichever node that names.
pub struct Offering {
    pub query: Query,
    pub source: Source,
    /// The target sends a smaller response over the backbone.
    pub min_size: u64,
    pub validators: fields::Pairs,
    /// The threshold is `auto`.
    pub weighs_wait: bool,
    /// `None` if the target must send all.
    pub leg: Option<LegTerms>,
    /// What the policy has counted for it, until a target says what it will send.
    pub booking: Mutex<Option<Booking>>,
}

/// Bytes of a sliced object that have been counted before they are sent. When this is dropped, those
/// that have not been sent are taken back.
pub struct Booking {
    node: Arc<Node>,
    object: ObjectId,
    bytes: Range<u64>,
    pub sent: u64,
    line: Option<Arc<PendingLine>>,
}

impl Booking {
    pub fn new(node: &Arc<Node>, object: ObjectId, bytes: Range<u64>, sent: u64) -> Self {
        Self { node: node.clone(), object, bytes, sent, line: None }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let sent = self.sent.min(self.bytes.end - self.bytes.start);
        self.line.iter().for_each(|line| line.add(sent));
        if self.bytes.start + sent < self.bytes.end {
            self.node.policy.lock().retract(self.object, self.bytes.start + sent..self.bytes.end);
        }
    }
}

impl Offering {
    /// For any response of at least `min_size`, whole.
    pub fn new(query: Query, source: Source, min_size: u64) -> Self {
        Self {
            query,
            source,
            min_size,
            validators: Vec::new(),
            weighs_wait: false,
            leg: None,
            booking: Mutex::default(),
        }
    }

    pub fn terms(&self, exchange: &Exchange<'_>, peer: &Peer, errand: Errand) -> Terms {
        // A search can end at a node that the router would not have picked.
        let is_black_hole = peer.exit(exchange.connection.peer()).lock().is_closed(Instant::now());
        let leg = match &exchange.resumed {
            Some(resumed) => Some(LegTerms {
                until: self.leg.as_ref().and_then(|leg| leg.until),
                version: Some(resumed.rest.version),
                rest: Some(resumed.rest.range.clone()),
                begun_at: resumed.begun_at,
            }),
            None => self.leg.clone(),
        };
        Terms {
            min_size: (!is_black_hole).then_some(self.min_size),
            validators: if exchange.resumed.is_some() {
                Vec::new()
            } else {
                self.validators.clone()
            },
            is_trusted: exchange.is_from_trusted_proxy(),
            is_last: exchange.node().is_replaced(),
            routing: exchange.routing(),
            leg: leg.filter(|leg| !is_black_hole || leg.rest.is_some()).map(Box::new),
            ..Terms::new(errand)
        }
    }

    /// Counts and logs a request whose response `peer` sends. A leg's booking starts with nothing sent.
    pub fn note_handoff(
        &self,
        exchange: &Exchange<'_>,
        peer: &Peer,
        Promise { status, facts }: Promise,
        leg: Option<&Leg>,
    ) -> Option<Booking> {
        let (node, object) = (exchange.node(), self.query.key.id());
        // A target that names no leg sends the whole response, and so all that was booked.
        let is_as_booked = |booking: &Booking| {
            leg.is_none() && facts.size >= Some(booking.bytes.end - booking.bytes.start)
        };
        let was_wrong = self.booking.lock().take().is_some_and(|mut booking| {
            booking.sent = if is_as_booked(&booking) { u64::MAX } else { 0 };
            booking.sent == 0
        });
        let known = self.leg.as_ref().and_then(|terms| terms.version);
        if leg.zip(known).is_some_and(|(leg, known)| leg.span.version != known) {
            node.cache.store.evict(object);
        }
        let extent = leg.and_then(|leg| leg.span.extent(node.cache.slice()));
        let mut policy = node.policy.lock();
        match (leg, extent, facts.fresh_for) {
            (Some(leg), Some(extent), Some(fresh_for)) => {
                policy.observe_slices(object, extent, fresh_for, node.uptime());
                policy.refer(object, leg.bytes());
            }
            // It is no longer sliced.
            _ if was_wrong => policy.forget(object),
            _ => policy.observe(object, facts, node.uptime()),
        }
        drop(policy);
        peer.handoffs.fetch_add(1, Ordering::Relaxed);
        let retry = exchange.config.forwarding.black_hole_retry;
        peer.exit(exchange.connection.peer()).lock().use_at(Instant::now(), retry);
        exchange.handed_off(&peer.config.name, status, facts.size, leg.map(|leg| &leg.span));
        let line = exchange.pending_line().cloned();
        // Bytes that were made for one request cannot be asked for again.
        let leg = leg.filter(|_| facts.fresh_for.is_some() || exchange.resumed.is_some());
        leg.map(|leg| Booking { node: node.clone(), object, bytes: leg.bytes(), sent: 0, line })
    }
}
