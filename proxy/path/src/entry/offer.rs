//! Offers a request to one node after another, and hands the connection to the one that is ready.

use offramp_cluster::protocol::{Answer, Leg, Offer, Promise};
use offramp_http::Request;
use offramp_policy::FetchReason;
use offramp_transport::Response;

use super::place::{Moved, Place, Sequel};
use crate::fetch::{Trail, Visit};
use crate::plan::Offering;
use crate::request::Exchange;

/// How an offer ends, if the connection survives it.
pub enum Offered {
    /// The target has sent the response, or its leg of that.
    HandedOff(Place, Sequel),
    /// The target's response, or `None` if another source must be asked.
    Declined(Place, Option<Box<Response>>, FetchReason),
}

impl Offering {
    /// For a connection that carries one request at a time.
    pub async fn make(&self, exchange: &Exchange<'_>, mut place: Place) -> Option<Offered> {
        let Self { query, source, .. } = self;
        let node = exchange.node();
        let config = &exchange.config;
        let endpoints = exchange.connection.endpoints;
        let patience = config.limits.stall_timeout;
        let goes_on = |(place, next): (Place, Sequel)| Offered::HandedOff(place, next);
        let mut trail = Trail::begin(node, query.subject(), *source, &[]);
        while let Some((peer, errand)) = trail.next() {
            let mut terms = self.terms(exchange, &peer, errand);
            let Some(session) = peer.session() else { break };
            let is_black_hole = terms.min_size.is_none();
            let declined = |place: Place, (response, reason): (Option<Response>, FetchReason)| {
                let reason = if is_black_hole { FetchReason::BlackHole } else { reason };
                Some(Offered::Declined(place, response.map(Box::new), reason))
            };
            let handed_off = |promise: Promise, leg: Option<&Leg>| {
                self.note_handoff(exchange, &peer, promise, leg)
            };
            if let Some(away) = place.away_on(&session) {
                if let Some(routing) =
                    terms.routing.as_mut().filter(|_| query.site.treatment.has_tokens)
                {
                    routing.head = exchange.request().map(Request::for_peer);
                }
                let Some((visit, answer)) = away.offer_again(terms).await else {
                    exchange.note_departure();
                    return None;
                };
                if trail.goes_on(&answer, visit.report) {
                    continue;
                }
                let Answer::Serving(promise) = answer else {
                    let collected = visit.collect(answer, patience).await;
                    return declined(place, collected);
                };
                let booking = handed_off(promise, visit.leg.as_ref());
                return place.served(node, booking).await.map(goes_on);
            }
            let offer = Offer {
                head: exchange.request().unwrap_or(&query.request).for_peer(),
                endpoints,
                terms,
            };
            let (mut visit, answer) =
                place.attend(exchange, |interim| Visit::offer(&session, offer, interim)).await?;
            if trail.goes_on(&answer, visit.report) {
                continue;
            }
            if let Answer::Ready(ready) = answer {
                match place
                    .hand_to(node, endpoints, &peer, visit, ready, |leg| {
                        handed_off(ready.promise, leg)
                    })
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
