//! Offers a request to one node after another, and hands the connection to the one that is ready.

use std::sync::atomic::Ordering;
use std::time::Instant;

use offramp_policy::{FetchReason, Miss, Source};

use super::{Connection, Step};
use crate::cache::Query;
use crate::exchange::Exchange;
use crate::handoff::protocol::{Answer, Offer, Promise, Terms};
use crate::handoff::{Moved, Place, Visit};
use crate::http::Response;
use crate::http::fields::Pairs;
use crate::routing::{Trail, View};

/// How an offer ends, if the connection survives it.
pub enum Offered {
    HandedOff(Step),
    /// The target's response, or `None` if another source must be asked.
    Declined(Place, Option<Response>, FetchReason),
}

impl Connection<'_> {
    /// Offers a hit of this overloaded node to another holder.
    pub(super) async fn shed(
        &mut self,
        exchange: &Exchange<'_>,
        place: Place,
        query: &Query,
        size: u64,
    ) -> Option<Offered> {
        let view =
            View::of(self.node, &exchange.config, query, self.endpoints.client.ip()).locate().await;
        let hit =
            Miss { size: Some(size), ..view.miss(self.pinned(exchange, &place, &query.request)) };
        let holder = self.node.policy.lock().shed(&view.rules, &hit);
        match holder {
            Some(holder) => self.offer(exchange, place, query, holder, 0, Pairs::new()).await,
            None => Some(Offered::Declined(place, None, FetchReason::NoTarget)),
        }
    }

    pub(super) async fn offer(
        &self,
        exchange: &Exchange<'_>,
        mut place: Place,
        query: &Query,
        source: Source,
        min_size: u64,
        validators: Pairs,
    ) -> Option<Offered> {
        let (node, endpoints) = (self.node, self.endpoints);
        let (patience, is_trusted) = (
            exchange.config.limits.stall_timeout,
            exchange.config.trusted_proxies.contains(endpoints.client.ip()),
        );
        let mut trail = Trail::begin(node, query.subject(), source, &[]);
        while let Some((peer, errand)) = trail.next() {
            let Some(session) = peer.session() else { break };
            // A search can end at a node that the router would not have picked.
            let exit = peer.exit(endpoints.client.ip());
            let min_size = Some(min_size).filter(|_| !exit.lock().is_closed(Instant::now()));
            let terms = Terms {
                errand,
                min_size,
                validators: validators.clone(),
                is_trusted,
                http2: self.is_http2.then(|| exchange.config.lists_digest),
            };
            let declined = |place: Place, (response, reason): (Option<Response>, FetchReason)| {
                Some(Offered::Declined(
                    place,
                    response,
                    if min_size.is_none() { FetchReason::BlackHole } else { reason },
                ))
            };
            let handed_off = |Promise { status, facts }: Promise| {
                node.observe(query.key.id(), facts);
                peer.handoffs.fetch_add(1, Ordering::Relaxed);
                exit.lock().use_at(Instant::now(), exchange.config.forwarding.black_hole_retry);
                exchange.handed_off(&query.request, &peer.config.name, status, facts.size);
            };
            if let Some(away) = place.away_on(&session) {
                let (visit, answer) = away.offer_again(node, terms).await?;
                if trail.goes_on(&answer, visit.report) {
                    continue;
                }
                let Answer::Serving(promise) = answer else {
                    let collected = visit.collect(answer, patience).await;
                    return declined(place, collected);
                };
                handed_off(promise);
                return Some(Offered::HandedOff(place.served(node).await?.into()));
            }
            let (mut visit, answer) =
                Visit::offer(&session, Offer { head: query.request.raw.clone(), endpoints, terms })
                    .await;
            if trail.goes_on(&answer, visit.report) {
                continue;
            }
            if let Answer::Ready(ready) = answer {
                match place
                    .hand_to(node, endpoints, visit, ready, || handed_off(ready.promise))
                    .await?
                {
                    Moved::Served(next) => return Some(Offered::HandedOff(next?.into())),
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
