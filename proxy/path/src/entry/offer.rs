//! Offers a request to one node after another, and hands the connection to the one that is ready.

use std::sync::atomic::Ordering;
use std::time::Instant;

use http::Version;
use offramp_cluster::Peer;
use offramp_cluster::protocol::{Answer, Offer, Promise, Terms};
use offramp_http::Request;
use offramp_policy::{Errand, FetchReason};
use offramp_transport::Response;

use super::place::{Moved, Place};
use crate::exchange::Exchange;
use crate::plan::Offering;
use crate::routing::{Trail, Visit};

/// How an offer ends, if the connection survives it.
pub enum Offered {
    /// The target has sent the response, and reported this next request.
    HandedOff(Place, Box<Request>),
    /// The target's response, or `None` if another source must be asked.
    Declined(Place, Option<Box<Response>>, FetchReason),
}

impl Offering {
    pub fn terms(&self, exchange: &Exchange<'_>, peer: &Peer, errand: Errand) -> Terms {
        // A search can end at a node that the router would not have picked.
        let is_black_hole = peer.exit(exchange.connection.peer()).lock().is_closed(Instant::now());
        Terms {
            errand,
            min_size: (!is_black_hole).then_some(self.min_size),
            validators: self.validators.clone(),
            is_trusted: exchange.is_from_trusted_proxy(),
            http2: None,
        }
    }

    /// Counts and logs a request whose response `peer` sends.
    pub fn note_handoff(
        &self,
        exchange: &Exchange<'_>,
        peer: &Peer,
        Promise { status, facts }: Promise,
    ) {
        exchange.node().observe(self.query.key.id(), facts);
        peer.handoffs.fetch_add(1, Ordering::Relaxed);
        let retry = exchange.config.forwarding.black_hole_retry;
        peer.exit(exchange.connection.peer()).lock().use_at(Instant::now(), retry);
        exchange.handed_off(&peer.config.name, status, facts.size);
    }

    /// For a connection that carries one request at a time, or moves whole.
    pub async fn make(&self, exchange: &Exchange<'_>, mut place: Place) -> Option<Offered> {
        let Self { query, source, .. } = self;
        let node = exchange.node();
        let config = &exchange.config;
        let endpoints = exchange.connection.endpoints;
        let patience = config.limits.stall_timeout;
        let goes_on = |(place, next): (Place, Request)| Offered::HandedOff(place, Box::new(next));
        let mut trail = Trail::begin(node, query.subject(), *source, &[]);
        while let Some((peer, errand)) = trail.next() {
            let Some(session) = peer.session() else { break };
            let http2 = (query.request.version == Version::HTTP_2).then_some(config.lists_digest);
            let terms = Terms { http2, ..self.terms(exchange, &peer, errand) };
            let is_black_hole = terms.min_size.is_none();
            let declined = |place: Place, (response, reason): (Option<Response>, FetchReason)| {
                let reason = if is_black_hole { FetchReason::BlackHole } else { reason };
                Some(Offered::Declined(place, response.map(Box::new), reason))
            };
            let handed_off = |promise: Promise| self.note_handoff(exchange, &peer, promise);
            if let Some(away) = place.away_on(&session) {
                let (visit, answer) = away.offer_again(terms).await?;
                if trail.goes_on(&answer, visit.report) {
                    continue;
                }
                let Answer::Serving(promise) = answer else {
                    let collected = visit.collect(answer, patience).await;
                    return declined(place, collected);
                };
                handed_off(promise);
                return place.served(node).await.map(goes_on);
            }
            let offer = Offer { head: query.request.for_peer(), endpoints, terms };
            let (mut visit, answer) = Visit::offer(&session, offer).await;
            if trail.goes_on(&answer, visit.report) {
                continue;
            }
            if let Answer::Ready(ready) = answer {
                match place
                    .hand_to(node, endpoints, &peer, visit, ready, || handed_off(ready.promise))
                    .await?
                {
                    Moved::Served(next) => return next.map(goes_on),
                    Moved::Stayed(stayed, kept) => (place, visit) = (stayed, kept),
                }
            }
            let collected = visit.collect(answer, patience).await;
            return declined(place, collected);
        }
        trail.end(None);
        Some(Offered::Declined(place, None, FetchReason::TargetFailed))
    }
}
