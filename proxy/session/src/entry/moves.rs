//! Brings a connection and its responses together, as the policy says: it moves, or they are carried.
//! All of the entry's timers are here.

use std::time::{Duration, Instant};

use offramp_policy::{Elsewhere, FetchReason, Holder, MoveRules, Remedy, Trips, Waiting};

use super::offers::Offer;
use super::{Action, EntrySession, Outcome, Place, VisitKey};
use crate::{Payloads, StreamId, ToTarget};

/// How long a new connection's first frames wait for the answers to its first offers.
const SILENCE: Duration = Duration::from_millis(250);
/// The longest that a target with no response left keeps a multiplexed connection.
const LINGER: Duration = Duration::from_secs(1);
/// A short upload ends within this, and so does not bring the connection home.
const UPLOAD_GRACE: Duration = Duration::from_millis(10);
/// Acknowledgements have 32 bits. While more than this is to be sent, they are read every second.
const MAY_WRAP: u64 = 1 << 30;

/// What a review needs to know, beyond what the events have told.
pub struct View<'a> {
    /// `None` with one stream at a time. Then nothing is carried, and each response gets the connection.
    pub rules: Option<MoveRules>,
    pub flow_idle: Duration,
    /// For how long the client may have no room for a response.
    pub longest_pause: Duration,
    pub link: &'a dyn Fn(VisitKey) -> Link,
    pub local: Local<'a>,
}

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub trips: Trips,
    /// The target answers pings.
    pub is_responsive: bool,
}

/// The state of the entry's own responses, and of the socket if that is here.
#[derive(Clone, Copy, Default)]
pub struct Local<'a> {
    /// Whether the client has no room for a stream's response.
    pub is_blocked: Option<&'a dyn Fn(StreamId) -> bool>,
    pub is_uploading: bool,
    /// At home: the bytes that are left, of responses that the client has room for.
    pub left: u64,
    /// At home: `None` if nothing has been sent since the connection came.
    pub quiet_for: Option<Duration>,
    pub is_draining: bool,
    /// At home: a response has yet to begin.
    pub has_heads: bool,
    /// Away: the responses that could be sent if the connection were here.
    pub waiting: &'a [(StreamId, Waiting)],
    pub is_carrying: bool,
    /// Away: so much is on its way to the holder that nothing more is carried.
    pub is_carriage_full: bool,
}

/// One review, and what it has come to.
struct Round<'a> {
    view: &'a View<'a>,
    now: Instant,
    due: Option<Instant>,
    /// By when the holder is to give the connection up.
    departure: Option<Instant>,
    /// The visits that it is to give it up for.
    destinations: Vec<VisitKey>,
}

impl Round<'_> {
    /// Returns whether `due` has come. If not, there will be another review then.
    fn has_come(&mut self, due: Instant) -> bool {
        if due > self.now {
            self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        }
        due <= self.now
    }

    /// For something that is done at intervals. Returns whether it is time again.
    fn ticks(&mut self, last: &mut Instant, interval: Duration) -> bool {
        let is_due = self.has_come(*last + interval);
        if is_due {
            *last = self.now;
            self.has_come(self.now + interval);
        }
        is_due
    }

    /// With no destination, it is for home.
    fn depart_by(&mut self, deadline: Instant, destination: Option<VisitKey>) {
        self.departure = Some(self.departure.map_or(deadline, |earlier| earlier.min(deadline)));
        self.destinations.extend(destination);
    }

    /// Decides for the responses that wait at one node, or at home. Returns those that are to be carried.
    fn remedy(
        &mut self,
        holder: Holder,
        place: Option<VisitKey>,
        responses: &[(u32, Waiting)],
        trips: Trips,
        expects_more: bool,
    ) -> Vec<u32> {
        let waiting = &Vec::from_iter(responses.iter().map(|(_, waiting)| *waiting));
        let elsewhere = Elsewhere { waiting, trips, is_home: place.is_none(), expects_more };
        let remedies = self.view.rules.map(|rules| rules.remedies(holder, elsewhere));
        let at_once = Some(Remedy::Move { within: Duration::ZERO });
        let mut carried = Vec::new();
        for (name, waiting) in responses {
            match remedies.map_or(at_once, |remedies| remedies.of(waiting.has_begun)) {
                Some(Remedy::Carry) => carried.push(*name),
                Some(Remedy::Move { within }) => self.depart_by(self.now + within, place),
                Some(Remedy::Wait(time)) => drop(self.has_come(self.now + time)),
                None => {}
            }
        }
        carried
    }
}

impl<P: Payloads> EntrySession<P> {
    /// Decides what moves. It is called after any event or change of the view, and at the timeout.
    pub fn review(&mut self, view: &View<'_>, now: Instant) {
        let mut round = Round { view, now, due: None, departure: None, destinations: Vec::new() };
        self.watch_offers(&mut round);
        match self.place {
            Place::Home(leaving) => self.review_at_home(&mut round, leaving),
            Place::Away(_) => self.review_away(&mut round),
            Place::Over => {}
        }
        self.due = round.due;
    }

    /// Whether what is carried now would reach the holder before it gives the connection up.
    pub fn may_carry(&self, now: Instant) -> bool {
        self.away().is_some_and(|away| {
            away.recalled_by.is_none_or(|by| now < by && self.expected_at(away.holder) > 0)
        })
    }

    fn expected_at(&self, visit: VisitKey) -> u64 {
        let ready = self.at(visit).filter(|(_, offer)| offer.is_ready());
        ready.map(|(_, offer)| offer.left()).fold(0, u64::saturating_add)
    }

    /// Notes which responses could be sent, and gives up on those that never will be.
    fn watch_offers(&mut self, round: &mut Round<'_>) {
        let (holder, now, view) = (self.holder(), round.now, round.view);
        let mut hopeless = Vec::new();
        for (id, offer) in self.offers.iter_mut().filter(|(_, offer)| Some(offer.visit) != holder) {
            let Link { is_responsive, .. } = (view.link)(offer.visit);
            // The end of a stream needs no window.
            let is_blocked = offer.has_begun()
                && offer.left() > 0
                && view.local.is_blocked.is_some_and(|is_blocked| is_blocked(offer.stream));
            let is_waiting = offer.is_ready() && is_responsive && !is_blocked && !offer.is_starved;
            offer.waiting_since = is_waiting.then(|| offer.waiting_since.unwrap_or(now));
            offer.blocked_since = is_blocked.then(|| offer.blocked_since.unwrap_or(now));
            if offer.blocked_since.is_some_and(|since| round.has_come(since + view.longest_pause)) {
                hopeless.push((*id, Outcome::Stalled));
            } else if !is_responsive && !offer.has_begun() {
                hopeless.push((*id, Outcome::Withdrawn(FetchReason::TargetFailed)));
            }
        }
        hopeless.into_iter().for_each(|(id, outcome)| self.withdraw(id, outcome));
    }

    /// Finds remedies for the responses at targets, but for those at `settled`.
    fn remedy_targets(&mut self, round: &mut Round<'_>, holder: Holder, settled: Option<VisitKey>) {
        let reason = if holder.is_pinned { FetchReason::Request } else { FetchReason::TooSmall };
        let waiting = self.offers.values().filter(|offer| offer.waiting_since.is_some());
        let mut visits = Vec::from_iter(waiting.map(|offer| offer.visit));
        visits.sort_unstable();
        visits.dedup();
        for visit in visits.into_iter().filter(|visit| Some(*visit) != settled) {
            let waiting = Vec::from_iter(self.at(visit).filter_map(|(id, offer)| {
                let waited = round.now - offer.waiting_since?;
                Some((id, Waiting { bytes: offer.left(), waited, has_begun: offer.has_begun() }))
            }));
            let expects_more = self.at(visit).any(|(_, offer)| !offer.is_ready());
            let trips = (round.view.link)(visit).trips;
            for id in round.remedy(holder, Some(visit), &waiting, trips, expects_more) {
                self.claim(id, reason);
            }
        }
    }

    fn review_at_home(&mut self, round: &mut Round<'_>, mut leaving: Option<(VisitKey, Instant)>) {
        let View { rules, local, link, .. } = round.view;
        if rules.is_some() && self.silent_since.is_some_and(|at| round.has_come(at + SILENCE)) {
            self.silent_since = None;
            self.actions.push_back(Action::Speak);
        }
        let quiet_for = local.quiet_for.unwrap_or(Duration::MAX);
        let holder = Holder { left: local.left, quiet_for, is_pinned: local.is_uploading };
        if let Some((visit, _)) = leaving.filter(|_| local.is_draining && !holder.is_pinned) {
            let since = self.at(visit).filter_map(|(_, offer)| offer.waiting_since).min();
            // A response that has just become ready here would wait for the way there and back. So it
            // goes first, for as long as the others have patience.
            let is_patient = |since: Instant| round.now - since < link(visit).trips.patience();
            if since.is_some_and(|since| !(local.has_heads && is_patient(since))) {
                return self.remedy_targets(round, holder, Some(visit));
            }
            leaving = None;
            self.actions.push_back(Action::Stay);
        }
        self.remedy_targets(round, holder, None);
        // The targets take turns.
        let last_turn = |visit: &VisitKey| self.turns.iter().position(|other| other == visit);
        let next = round.destinations.iter().copied().min_by_key(last_turn).zip(round.departure);
        self.place = Place::Home(match (leaving, next) {
            (Some((_, earlier)), Some((visit, by))) if earlier <= by => Some((visit, earlier)),
            (None, None) => None,
            (_, next) => {
                self.actions.push_back(next.map_or(Action::Stay, |(_, by)| Action::Leave(by)));
                next
            }
        });
    }

    fn review_away(&mut self, round: &mut Round<'_>) {
        let Some(visit) = self.holder() else { return };
        let (View { rules, local, link, flow_idle, .. }, now) = (round.view, round.now);
        let (left, trips, may_carry) =
            (self.expected_at(visit), link(visit).trips, self.may_carry(now));
        let is_idle = self.at(visit).next().is_none();
        let is_endless = |offer: &Offer| offer.has_begun() && offer.len.is_none();
        let may_wrap = left > MAY_WRAP || self.at(visit).any(|(_, offer)| is_endless(offer));
        let Place::Away(away) = &mut self.place else { return };
        if round.ticks(&mut away.flow_checked_at, *flow_idle) {
            self.actions.push_back(Action::CheckFlow);
        }
        if may_wrap && round.ticks(&mut away.acknowledged_read_at, Duration::from_secs(1)) {
            self.actions.push_back(Action::ReadAcknowledged);
        }
        away.upload_since = local.is_uploading.then(|| away.upload_since.unwrap_or(now));
        away.idle_since = is_idle.then(|| away.idle_since.unwrap_or(now));
        // What is carried may put the return off, but not for long.
        let idle_until = rules.zip(away.idle_since).map(|(rules, since)| match local.is_carrying {
            true => since + LINGER,
            false => (since + LINGER).min(away.active_at + rules.idle_stay(trips)),
        });
        let upload_until = away.upload_since.map(|since| since + UPLOAD_GRACE);
        if idle_until.into_iter().chain(upload_until).any(|due| round.has_come(due)) {
            round.depart_by(now, None);
        }
        let holder = Holder { left, quiet_for: now - away.active_at, is_pinned: false };
        if may_carry {
            let carried = round.remedy(holder, None, local.waiting, trips, false);
            self.actions.extend(carried.into_iter().map(Action::Carry));
            if local.is_carriage_full {
                round.depart_by(now, None);
            }
            self.remedy_targets(round, holder, Some(visit));
        }
        if let (Some(by), Place::Away(away)) = (round.departure, &mut self.place)
            && away.recalled_by.is_none_or(|earlier| by + Duration::from_millis(1) < earlier)
        {
            away.recalled_by = Some(by);
            self.actions.push_back(Action::Send(visit, ToTarget::Recall { within: by - now }));
        }
    }
}
