//! Offers streams to targets, and takes back those that a target will not send.

use std::io;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use offramp_cluster::protocol::Answer;
use offramp_cluster::protocol::streams::Order;
use offramp_cluster::{Peer, Session};
use offramp_http::http2::{ErrorCode, PackedRequest, StreamId};
use offramp_policy::{FetchReason, Report};
use offramp_transport::Body;

use super::roaming::{Key, Pending, Remote, Roaming};
use super::visit::Visit;
use crate::fetch::{Trail, collect};
use crate::plan::Mobility;
use crate::serve::http2::{Own, Undecided};

impl<'a> Roaming<'a> {
    /// Returns whether there were any to make.
    pub(super) fn make_offers(&mut self, own: &mut Own<'a>) -> bool {
        let undecided = std::mem::take(&mut own.undecided);
        let count = undecided.len();
        let has_company = count + self.remote.len() > 1;
        for mut undecided in undecided {
            let Undecided { exchange, offering, .. } = &mut undecided;
            self.weighs_wait = offering.weighs_wait;
            // Several responses may pay for a move together.
            if has_company {
                offering.min_size = offering.min_size.min(exchange.config.forwarding.min_size);
            }
            let trail =
                Trail::begin(exchange.node(), offering.query.subject(), offering.source, &[]);
            let pending = Pending { undecided, trail, is_black_hole: false, acknowledged: None };
            self.ask(own, Box::new(pending));
        }
        count > 0
    }

    /// Puts the offer to the next node on its trail.
    fn ask(&mut self, own: &mut Own<'a>, mut pending: Box<Pending<'a>>) {
        let next =
            pending.trail.next().and_then(|(peer, errand)| Some((peer.session()?, peer, errand)));
        let Some((session, peer, errand)) = next else {
            pending.trail.end(None);
            return pending.fetch(own, FetchReason::TargetFailed);
        };
        let Undecided { stream, exchange, offering, .. } = &mut pending.undecided;
        let stream = *stream;
        let mut terms = offering.terms(exchange, &peer, errand);
        let request = PackedRequest::of(&offering.query.request);
        pending.is_black_hole = terms.min_size.is_none();
        let key = self.visit_on(peer, session);
        if let Some(away) = self.away.as_ref().filter(|away| away.visit == key) {
            pending.acknowledged = away.steering.acknowledged();
            // No response is too small for a connection that is there.
            terms.min_size =
                terms.min_size.map(|least| if away.recalled_by.is_none() { 0 } else { least });
        }
        self.order(key, Order::Offer { stream, request, terms });
        let remote = Remote {
            visit: key,
            pending: Some(pending),
            ready: None,
            len: None,
            sent: 0,
            leg: None,
            begun: None,
            is_starved: false,
            waiting_since: None,
            blocked_since: None,
        };
        self.remote.insert(stream, remote);
    }

    fn visit_on(&mut self, peer: Arc<Peer>, session: Arc<Session>) -> Key {
        let open = self.visits.iter().find(|(_, visit)| Arc::ptr_eq(visit.session(), &session));
        if let Some((key, _)) = open {
            return *key;
        }
        self.next_key = self.next_key.wrapping_add(1);
        self.visits.insert(self.next_key, Visit::open(peer, session, self.connection.endpoints));
        self.next_key
    }

    pub(super) fn order(&mut self, key: Key, order: Order) {
        if let Some(visit) = self.visits.get_mut(&key) {
            visit.order(order);
        }
    }

    /// Takes in any answer but *ready*.
    pub(super) fn on_declined(
        &mut self,
        own: &mut Own<'a>,
        stream: StreamId,
        answer: Answer,
        report: Report,
    ) {
        let Some(Remote { visit, pending: Some(mut pending), .. }) = self.remote.remove(&stream)
        else {
            return;
        };
        if pending.trail.goes_on(&answer, report) {
            self.ask(own, pending);
        } else {
            self.take_over(own, visit, *pending, answer);
        }
    }

    /// Makes a target's response this node's own.
    fn take_over(&mut self, own: &mut Own<'a>, key: Key, pending: Pending<'a>, answer: Answer) {
        let Some(visit) = self.visits.get(&key) else { return };
        let Undecided { stream, exchange, mut work, .. } = pending.undecided;
        let (claim, is_black_hole) = (visit.claim(stream), pending.is_black_hole);
        let patience = exchange.config.limits.stall_timeout;
        own.answers.resume(stream, exchange, async move {
            let (response, reason) = collect(claim.session(), answer, patience).await;
            if reason != FetchReason::TargetFailed {
                claim.settle();
            }
            work.declined(response, if is_black_hole { FetchReason::BlackHole } else { reason });
            work
        });
    }

    /// Has what is left of a response carried here, from a target that does not have the connection.
    pub(super) fn claim(&mut self, own: &mut Own<'a>, stream: StreamId, reason: FetchReason) {
        if self.remote.get(&stream).is_some_and(Remote::will_pause) {
            return self.abandon_for(own, stream, ErrorCode::Internal, reason);
        }
        let Some(mut remote) = self.remote.remove(&stream) else { return };
        let (Some(ready), Some(visit)) = (remote.ready, self.visits.get_mut(&remote.visit)) else {
            return;
        };
        visit.order(Order::Surrender(stream));
        let len = remote.len.map(|_| remote.left());
        let (node, peer) = (self.connection.node.clone(), visit.peer.clone());
        if let Some(pending) = remote.pending {
            node.count_carried(&peer, len.unwrap_or(0));
            return self.take_over(
                own,
                remote.visit,
                *pending,
                Answer::Parked(ready.ticket, reason),
            );
        }
        remote.note_sent(u64::MAX);
        let claim = visit.claim(stream);
        let patience = node.config.load().limits.stall_timeout;
        let rest = async move {
            let response = claim.session().claim(ready.ticket, patience).await;
            let response = response.ok_or(io::ErrorKind::ConnectionAborted)?;
            claim.settle();
            io::Result::Ok(
                response.body.inspect_ok(move |piece| node.count_carried(&peer, piece.length())),
            )
        };
        own.responses.adopt(
            stream,
            None,
            Body::Stream { len, pieces: stream::once(rest).try_flatten().boxed() },
        );
    }

    /// Gives up on a target's response. It is fetched from elsewhere, unless it has begun and is not sliced.
    pub(super) fn abandon(&mut self, own: &mut Own<'a>, stream: StreamId, code: ErrorCode) {
        self.abandon_for(own, stream, code, FetchReason::TargetFailed);
    }

    fn abandon_for(
        &mut self,
        own: &mut Own<'a>,
        stream: StreamId,
        code: ErrorCode,
        reason: FetchReason,
    ) {
        let Some(mut remote) = self.forget(stream) else { return };
        if let Some(mut pending) = remote.pending.take() {
            pending.trail.end(None);
            pending.fetch(own, reason);
        } else if code == ErrorCode::Cancel || !remote.go_on(own, stream, Mobility::Pinned(reason))
        {
            own.responses.abort(stream, code);
        }
    }

    pub(super) fn forget(&mut self, stream: StreamId) -> Option<Remote<'a>> {
        let remote = self.remote.remove(&stream)?;
        self.order(remote.visit, Order::Forget(stream));
        if let Some(away) = self.away.as_mut().filter(|away| away.visit == remote.visit) {
            away.steering.thin_less(remote.len.unwrap_or(0));
        }
        Some(remote)
    }
}

impl<'a> Pending<'a> {
    fn fetch(self: Box<Self>, own: &mut Own<'a>, reason: FetchReason) {
        let Undecided { stream, exchange, mut work, .. } = self.undecided;
        work.declined(None, reason);
        own.answers.resume(stream, exchange, async { work });
    }
}
