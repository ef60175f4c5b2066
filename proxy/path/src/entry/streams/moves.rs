//! Brings a connection and its responses together, as the policy says: it moves, or they are carried.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use offramp_cluster::protocol::ToTarget;
use offramp_cluster::protocol::streams::Order;
use offramp_http::Delimiter;
use offramp_http::http2::{ErrorCode, StreamId};
use offramp_policy::{Elsewhere, FetchReason, Holder, MoveRules, Trips, Waiting};
use offramp_transport::PAUSES;

use super::roaming::{Key, Remote, Roaming};
use super::round::Round;
use super::visit::Visit;
use crate::entry::Ended;
use crate::fetch::Reach;
use crate::node::Node;
use crate::serve::http2::{Held, Own};

/// How long a new connection's SETTINGS wait for the answers to its first offers.
const SILENCE: Duration = Duration::from_millis(250);
/// The longest that a target with no response left keeps the connection, and then its visit.
const LINGER: Duration = Duration::from_secs(1);
/// How often a target is looked at that a stream waits for, in case it no longer answers.
const WATCH: Duration = Duration::from_millis(250);
/// A short upload ends within this, and so does not bring the connection home.
const UPLOAD_GRACE: Duration = Duration::from_millis(10);

impl<'a> Roaming<'a> {
    /// Returns whether the streams or the socket have something new to do.
    pub(super) fn arrange(
        &mut self,
        cx: &mut Context<'_>,
        own: &mut Own<'a>,
        held: &mut Option<Held>,
        is_drained: bool,
        is_stopping: bool,
    ) -> Result<bool, Ended> {
        for stream in own.cancelled.as_mut().map(std::mem::take).unwrap_or_default() {
            self.forget(stream);
        }
        let has_changed = self.make_offers(own);
        let config = self.connection.node.config.load();
        let rules = MoveRules {
            min_size: config.forwarding.min_size,
            price: config.wait.price(),
            weighs_wait: self.weighs_wait,
        };
        let mut round = Round { has_changed, ..Round::new(rules) };
        self.watch_targets(own, held.as_ref(), &mut round);
        match held {
            Some(here) => {
                self.arrange_at_home(own, here, &mut round);
                if is_drained && here.is_draining() {
                    *held = self.depart(own, held.take().ok_or(Ended)?)?;
                    round.has_changed = true;
                }
            }
            None => self.arrange_away(cx, own, &mut round, is_stopping)?,
        }
        self.end_idle_visits(&mut round);
        if let Some(due) = round.due {
            self.timer.as_mut().reset(due.into());
            round.has_changed |= self.timer.as_mut().poll(cx).is_ready();
        }
        Ok(round.has_changed)
    }

    /// Notes which responses could be sent, and gives up on those that never will be.
    fn watch_targets(&mut self, own: &mut Own<'a>, held: Option<&Held>, round: &mut Round) {
        let stall_timeout = self.connection.node.config.load().limits.stall_timeout;
        let (holder, now) = (self.holder(), round.now);
        // Else a client that withholds the connection's window would have it passed to and fro.
        let is_choked =
            held.is_some_and(|held| held.wire.machine.is_choked() && held.quiet_for().is_none());
        let mut hopeless = Vec::new();
        for (stream, remote) in
            self.remote.iter_mut().filter(|(_, remote)| Some(remote.visit) != holder)
        {
            let is_responsive =
                self.visits.get(&remote.visit).is_some_and(|visit| visit.session().is_responsive());
            // The end of a stream needs no window.
            let is_blocked = remote.has_begun()
                && remote.len != Some(remote.sent)
                && match (held, &self.away) {
                    (Some(held), _) => is_choked || !held.wire.machine.has_window(*stream),
                    (None, away) => away.as_ref().is_some_and(|away| away.blocked.contains(stream)),
                };
            let is_waiting =
                remote.ready.is_some() && is_responsive && !is_blocked && !remote.is_starved;
            remote.waiting_since = is_waiting.then(|| remote.waiting_since.unwrap_or(now));
            remote.blocked_since = is_blocked.then(|| remote.blocked_since.unwrap_or(now));
            let has_stalled = remote
                .blocked_since
                .is_some_and(|since| round.has_come(since + PAUSES * stall_timeout));
            if has_stalled || (!is_responsive && !remote.has_begun()) {
                hopeless.push(*stream);
            } else if !is_responsive || !remote.has_begun() {
                round.has_come(now + WATCH);
            }
        }
        for stream in hopeless {
            self.abandon(own, stream, ErrorCode::Cancel);
            round.has_changed = true;
        }
    }

    fn trips(&self, key: Key) -> Trips {
        let reach = Reach { holder: None, ..self.reach };
        self.visits
            .get(&key)
            .map(|visit| reach.trips(&self.connection.node, &visit.peer))
            .unwrap_or_default()
    }

    /// Finds remedies for the responses at targets, but for those at `settled`.
    fn remedy_targets(
        &mut self,
        own: &mut Own<'a>,
        holder: Holder,
        settled: Option<Key>,
        round: &mut Round,
    ) {
        let reason = if holder.is_pinned { FetchReason::Request } else { FetchReason::TooSmall };
        for key in Vec::from_iter(self.visits.keys().copied().filter(|key| Some(*key) != settled)) {
            let waiting = self.at(key).filter_map(|(stream, remote)| {
                let waited = round.now - remote.waiting_since?;
                Some((
                    stream,
                    Waiting { bytes: remote.left(), waited, has_begun: remote.has_begun() },
                ))
            });
            let (streams, waiting): (Vec<_>, Vec<_>) = waiting.unzip();
            let expects_more = self.at(key).any(|(_, remote)| remote.ready.is_none());
            let elsewhere = Elsewhere {
                waiting: &waiting,
                trips: self.trips(key),
                is_home: false,
                expects_more,
            };
            for stream in round.remedy(holder, Some(key), streams, elsewhere) {
                self.claim(own, stream, reason);
                round.has_changed = true;
            }
        }
    }

    fn arrange_at_home(&mut self, own: &mut Own<'a>, held: &mut Held, round: &mut Round) {
        if self.remote.is_empty() || round.has_come(self.started + SILENCE) {
            round.has_changed |= held.speak();
        }
        let holder = Holder {
            left: own.responses.left(&held.wire),
            quiet_for: held.quiet_for().unwrap_or(Duration::MAX),
            is_pinned: own.uploads.is_under_way(),
        };
        let mut settled = self.destination.filter(|_| held.is_draining() && !holder.is_pinned);
        if let Some(key) = settled {
            let since = self.at(key).filter_map(|(_, remote)| remote.waiting_since).min();
            // A response that has just come to lie here would wait for the way there and back. So it
            // goes first, for as long as the others have patience.
            let is_patient = |since: Instant| round.now - since < self.trips(key).patience();
            if since.is_none_or(|since| is_patient(since) && own.responses.has_heads()) {
                round.has_changed |= held.stay();
                settled = None;
            }
        }
        self.remedy_targets(own, holder, settled, round);
        if settled.is_some() {
            return;
        }
        // The targets take turns.
        let lent_at = |key: &Key| self.visits.get(key).and_then(|visit| visit.lent_at);
        self.destination = round.destinations.iter().copied().min_by_key(lent_at);
        round.has_changed |= match round.departure {
            Some(deadline) => held.leave_by(deadline),
            None => held.stay(),
        };
    }

    fn arrange_away(
        &mut self,
        cx: &mut Context<'_>,
        own: &mut Own<'a>,
        round: &mut Round,
        is_stopping: bool,
    ) -> Result<(), Ended> {
        let (node, now) = (&self.connection.node, round.now);
        let key = self.holder().ok_or(Ended)?;
        let trips = self.trips(key);
        let ready = self.at(key).filter(|(_, remote)| remote.ready.is_some());
        let left = ready.map(|(_, remote)| remote.left()).fold(0, u64::saturating_add);
        let own_streams = self.at(key).count();
        let has_others = self.remote.len() > own_streams
            || self.remote.values().any(Remote::will_pause)
            || !own.responses.is_empty()
            || own.answers.has_waiting();
        let (Some(away), Some(visit)) = (&mut self.away, self.visits.get_mut(&key)) else {
            return Err(Ended);
        };
        if is_stopping && !std::mem::replace(&mut away.is_released, true) {
            visit.send(ToTarget::Release);
        }
        if has_others != away.dependent.is_some() {
            away.dependent = has_others.then(|| node.metrics.dependents.enter());
        }
        if round.has_come(away.flow_checked_at + node.config.load().forwarding.flow_idle) {
            if !away.steering.has_been_used() {
                return Err(Ended);
            }
            away.flow_checked_at = now;
            round.has_changed = true;
        }
        away.upload_since = own.uploads.is_under_way().then(|| away.upload_since.unwrap_or(now));
        if away.upload_since.is_some_and(|since| round.has_come(since + UPLOAD_GRACE)) {
            round.depart_by(now, None);
        }
        away.idle_since = (own_streams == 0).then(|| away.idle_since.unwrap_or(now));
        // What is carried may put the return off, but not for long.
        let idle_until = |since: Instant| match own.responses.is_carrying() {
            true => since + LINGER,
            false => (since + LINGER).min(away.active_at + round.rules.idle_stay(trips)),
        };
        if away.idle_since.map(idle_until).is_some_and(|due| round.has_come(due)) {
            round.depart_by(now, None);
        }

        let holder = Holder { left, quiet_for: now - away.active_at, is_pinned: false };
        let (streams, waiting) = own.responses.waiting(cx, &away.blocked, now);
        // What is carried now would come too late.
        let is_returning = away.recalled_by.is_some_and(|deadline| left == 0 || deadline <= now);
        if !is_returning {
            let home = Elsewhere { waiting: &waiting, trips, is_home: true, expects_more: false };
            // A 100 must not be lost, so it waits for the return that its upload brings about.
            while away.upload_since.is_none()
                && let Poll::Ready((stream, head)) = own.answers.interim.poll_next(cx)
            {
                let mut block = Vec::new();
                head.write_block(&mut block, Delimiter::NoBody, None);
                visit.order(Order::Interim(stream, block.into()));
            }
            carry(cx, node, own, visit, round.remedy(holder, None, streams, home));
            if own.responses.is_carriage_full() {
                round.depart_by(now, None);
            }
            self.remedy_targets(own, holder, Some(key), round);
        }
        if let (Some(deadline), Some(away)) = (round.departure, &mut self.away)
            && away.recalled_by.is_none_or(|earlier| deadline + Duration::from_millis(1) < earlier)
        {
            away.recalled_by = Some(deadline);
            self.order(key, Order::Recall { within: deadline - now });
        }
        Ok(())
    }

    fn end_idle_visits(&mut self, round: &mut Round) {
        let holder = self.holder();
        self.visits.retain(|key, visit| {
            if holder == Some(*key) || self.remote.values().any(|remote| remote.visit == *key) {
                visit.idle_since = None;
                return true;
            }
            !round.has_come(*visit.idle_since.get_or_insert(round.now) + LINGER)
        });
    }
}

/// Starts to carry `streams` to the holder, and passes on what that has room for of all that are carried.
fn carry(
    cx: &mut Context<'_>,
    node: &Node,
    own: &mut Own<'_>,
    holder: &mut Visit,
    streams: Vec<StreamId>,
) {
    for order in streams.into_iter().filter_map(|stream| own.responses.carry(stream)) {
        holder.order(order);
    }
    own.responses.pump(cx, |order, is_hit| {
        if let Order::Piece(_, piece) = &order {
            node.count_carried(&holder.peer, piece.len() as u64);
            if is_hit {
                node.metrics.carried_of_hits.fetch_add(piece.len() as u64, Relaxed);
            }
            // The target will report them among what it has kept off the backbone.
            let wasted = 2 * piece.len() as i64 * i64::from(holder.peer.config.hops);
            node.array.saved_byte_hops.fetch_sub(wasted, Relaxed);
        }
        holder.order(order);
    });
}
