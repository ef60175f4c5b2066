//! An offer of a connection, and what its entry notes once a target takes it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use offramp_cache::Query;
use offramp_cluster::Peer;
use offramp_cluster::protocol::{LegTerms, Promise, Terms};
use offramp_http::fields;
use offramp_policy::{LookupMode, ObjectId, Source};
use offramp_session::StreamId;

use crate::fetch::Work;
use crate::node::Node;
use crate::request::Exchange;

/// A request that is to be offered to a target. `work` is done unless one sends its response.
pub struct Undecided<'a> {
    pub stream: StreamId,
    pub exchange: Exchange<'a>,
    pub offering: Box<Offering>,
    pub work: Work,
}

impl<'a> Undecided<'a> {
    pub fn new(
        stream: StreamId,
        exchange: Exchange<'a>,
        offering: Box<Offering>,
        work: Work,
    ) -> Box<Self> {
        Box::new(Self { stream, exchange, offering, work })
    }
}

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
    pub booking: Option<Booking>,
}

/// Bytes of a sliced object that have been counted before they are sent. When this is dropped, those
/// that have not been sent are taken back.
pub struct Booking {
    node: Arc<Node>,
    object: ObjectId,
    bytes: Range<u64>,
    pub sent: u64,
}

impl Booking {
    pub fn new(node: &Arc<Node>, object: ObjectId, bytes: Range<u64>, sent: u64) -> Self {
        Self { node: node.clone(), object, bytes, sent }
    }

    /// All of the bytes are sent.
    pub fn keep(mut self) {
        self.sent = self.bytes.end - self.bytes.start;
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let sent = self.sent.min(self.bytes.end - self.bytes.start);
        if self.bytes.start + sent < self.bytes.end {
            self.node.policy.lock().retract(self.object, self.bytes.start + sent..self.bytes.end);
        }
    }
}

impl Offering {
    /// For any response of at least `min_size`, whole.
    pub fn new(query: Query, source: Source, min_size: u64) -> Self {
        let (validators, weighs_wait, leg, booking) = (Vec::new(), false, None, None);
        Self { query, source, min_size, validators, weighs_wait, leg, booking }
    }

    pub fn terms(&self, exchange: &Exchange<'_>, peer: &Peer, lookup_mode: LookupMode) -> Terms {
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
            validators: if exchange.resumed.is_none() { self.validators.clone() } else { vec![] },
            is_trusted: exchange.is_from_trusted_proxy(),
            is_last: exchange.node().is_replaced(),
            routing: exchange.routing(),
            leg: leg.filter(|leg| !is_black_hole || leg.rest.is_some()).map(Box::new),
            ..Terms::new(lookup_mode)
        }
    }

    /// Tells the policy of a response that `peer` begins. A leg's booking starts with nothing sent.
    pub fn note_handoff(
        &mut self,
        exchange: &Exchange<'_>,
        peer: &Peer,
        promise: &Promise,
    ) -> Option<Booking> {
        let (node, object) = (exchange.node(), self.query.key.id());
        let (facts, leg) = (promise.facts, promise.leg.as_ref());
        // A target that names no leg sends the whole response, and so all that was booked.
        let is_as_booked = |booking: &Booking| {
            leg.is_none() && facts.size >= Some(booking.bytes.end - booking.bytes.start)
        };
        let mut booking = self.booking.take();
        booking.take_if(|booking| is_as_booked(booking)).into_iter().for_each(Booking::keep);
        let was_wrong = booking.map(|mut booking| booking.sent = 0).is_some();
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
        let retry = exchange.config.forwarding.black_hole_retry;
        peer.exit(exchange.connection.peer()).lock().use_at(Instant::now(), retry);
        // Bytes that were made for one request cannot be asked for again.
        let leg = leg.filter(|_| facts.fresh_for.is_some() || exchange.resumed.is_some());
        leg.map(|leg| Booking::new(node, object, leg.bytes(), 0))
    }
}
