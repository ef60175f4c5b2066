//! The life of each offer at its entry, from the question to its one outcome.

use std::time::Instant;

use offramp_policy::FetchReason;

use super::{Action, EntrySession, Outcome, Place, Settled, VisitKey};
use crate::{Cause, End, OfferId, Payloads, Progress, Ready, Stage, StreamId, ToTarget};

/// What a body of unknown length is taken for, once it has been long enough for a handoff.
const UNKNOWN_LEN: u64 = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum OfferState {
    #[default]
    Asked,
    Ready,
    /// The connection is on its way to it.
    Starting,
    Begun,
}

#[derive(Default)]
pub(super) struct Offer {
    pub stream: StreamId,
    pub visit: VisitKey,
    pub state: OfferState,
    pub len: Option<u64>,
    pub sent: u64,
    pub will_pause: bool,
    pub is_starved: bool,
    /// Since when it could have been sent, if the connection were there.
    pub waiting_since: Option<Instant>,
    /// Since when the client has had no room for it.
    pub blocked_since: Option<Instant>,
}

impl Offer {
    pub fn is_ready(&self) -> bool {
        self.state != OfferState::Asked
    }

    pub fn has_begun(&self) -> bool {
        matches!(self.state, OfferState::Starting | OfferState::Begun)
    }

    /// `None` if the length is unknown.
    pub fn known_left(&self) -> Option<u64> {
        self.len.map(|len| len.saturating_sub(self.sent))
    }

    pub fn left(&self) -> u64 {
        self.known_left().unwrap_or(UNKNOWN_LEN)
    }
}

impl<P: Payloads> EntrySession<P> {
    /// The bytes that the visit is known to have left to send.
    pub fn left_at(&self, visit: VisitKey) -> u64 {
        self.at(visit).filter_map(|(_, offer)| offer.known_left()).fold(0, u64::saturating_add)
    }

    pub(super) fn at(&self, visit: VisitKey) -> impl Iterator<Item = (OfferId, &Offer)> {
        let offers = self.offers.iter().filter(move |(_, offer)| offer.visit == visit);
        offers.map(|(id, offer)| (*id, offer))
    }

    pub(super) fn select(&self, is_wanted: impl Fn(&Offer) -> bool) -> Vec<OfferId> {
        self.offers.iter().filter(|(_, offer)| is_wanted(offer)).map(|(id, _)| *id).collect()
    }

    pub(super) fn offer(
        &mut self,
        id: OfferId,
        stream: StreamId,
        visit: VisitKey,
        request: P::Request,
    ) {
        let has_responses = self.holder().is_some_and(|holder| self.at(holder).next().is_some());
        self.offers.insert(id, Offer { stream, visit, ..Offer::default() });
        match &mut self.place {
            Place::Over => return self.settle(id, Outcome::Ended(End::Failed(Cause::ClientLeft))),
            // The heads and frames of earlier responses must not count as this one's body.
            Place::Away(away) if !has_responses => {
                away.attributed = away.attributed.max(away.acknowledged);
            }
            _ => {}
        }
        self.actions.push_back(Action::Send(visit, ToTarget::Offer(id, stream, request)));
    }

    pub(super) fn on_ready(&mut self, id: OfferId, ready: Ready<P>, state: OfferState) {
        let Some(offer) = self.offers.get_mut(&id) else { return };
        (offer.state, offer.len, offer.will_pause) = (state, ready.len, ready.will_pause);
        self.actions.push_back(Action::Ready(id, ready.promise, ready.len));
        self.actions.extend(offer.has_begun().then_some(Action::Begin(id)));
    }

    pub(super) fn advance(&mut self, visit: VisitKey, from: OfferState, to: OfferState) {
        for (id, offer) in &mut self.offers {
            if (offer.visit, offer.state) == (visit, from) {
                offer.state = to;
                self.actions.extend((to == OfferState::Starting).then_some(Action::Begin(*id)));
            }
        }
    }

    pub(super) fn on_progress(
        &mut self,
        id: OfferId,
        Progress { sent, stage }: Progress,
        now: Instant,
    ) {
        let Some(offer) = self.offers.get_mut(&id) else { return };
        if let Place::Away(away) = &mut self.place
            && away.holder == offer.visit
        {
            away.active_at = now;
            away.attributed += sent.saturating_sub(offer.sent);
        }
        offer.blocked_since = offer.blocked_since.filter(|_| sent == offer.sent);
        (offer.sent, offer.is_starved) = (sent, stage == Stage::Starved);
        if let Stage::Ended(end) = stage {
            self.settle(id, Outcome::Ended(end));
        }
    }

    /// So that each holder gets its turn.
    pub(super) fn restart_waits(&mut self) {
        self.offers.values_mut().for_each(|offer| offer.waiting_since = None);
    }

    /// Has what is left of a response brought here, from a target that does not have the connection.
    pub(super) fn claim(&mut self, id: OfferId, reason: FetchReason) {
        match self.offers.get(&id) {
            // The target has only a part of it.
            Some(offer) if offer.will_pause => self.withdraw(id, Outcome::Withdrawn(reason)),
            Some(offer) => {
                self.actions.push_back(Action::Send(offer.visit, ToTarget::Surrender(id)));
                self.settle(id, Outcome::Claim(reason));
            }
            None => {}
        }
    }

    /// The connection could not go there, so what is ready there comes here.
    pub(super) fn claim_all(&mut self, visit: VisitKey) {
        for id in self.select(|offer| offer.visit == visit && offer.is_ready()) {
            self.claim(id, FetchReason::MoveFailed);
        }
    }

    pub(super) fn withdraw(&mut self, id: OfferId, outcome: Outcome<P>) {
        let visit = self.offers.get(&id).map(|offer| offer.visit);
        self.actions.extend(visit.map(|visit| Action::Send(visit, ToTarget::Forget(id))));
        self.settle(id, outcome);
    }

    pub(super) fn settle(&mut self, id: OfferId, outcome: Outcome<P>) {
        if let Some(offer) = self.offers.remove(&id) {
            let sent = offer.has_begun().then_some(offer.sent);
            self.actions.push_back(Action::Settle(Settled { offer: id, sent, outcome }));
        }
    }

    /// For a holder that will report no more. Its responses have taken turns, so they share what the
    /// client has acknowledged beyond the reports.
    pub(super) fn attribute_unreported(&mut self) {
        let Place::Away(away) = &self.place else { return };
        let mut unreported = away.acknowledged.saturating_sub(away.attributed);
        let offers = self.offers.values_mut();
        let mut open =
            Vec::from_iter(offers.filter(|offer| offer.visit == away.holder && offer.has_begun()));
        open.sort_by_key(|offer| (offer.len.is_none(), offer.left()));
        for (sharers, offer) in (1..=open.len() as u64).rev().zip(open) {
            let share = (unreported / sharers).min(offer.known_left().unwrap_or(unreported));
            offer.sent += share;
            unreported -= share;
        }
    }
}
