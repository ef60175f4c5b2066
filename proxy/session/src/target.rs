//! A target's end of one visit. The visit lasts while the target has the connection or an offer for it,
//! and the connection may come and go many times.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use crate::{End, OfferId, Payloads, Progress, Ready, Stage, StreamId, ToEntry, ToTarget};

pub enum Event<P: Payloads> {
    Message(ToTarget<P>),
    LinkLost,
    Interim(OfferId, P::Interim),
    Ready(OfferId, Ready<P>),
    /// A parked response is kept until the entry forgets the offer.
    Declined {
        offer: OfferId,
        refusal: P::Refusal,
        is_parked: bool,
    },
    Restored,
    RestoreFailed,
    Client(P::FromClient),
    Progress(StreamId, Progress),
    /// The driver sends no more, so that the connection can be frozen.
    Draining,
    Frozen(P::Connection),
    /// The driver has begun to close the connection.
    Closing,
    /// The socket is gone. If the client may not know that, the entry resets it.
    Closed {
        is_known_to_client: bool,
    },
}

pub enum Action<P: Payloads> {
    Send(ToEntry<P>),
    /// Get a response ready, and answer with [`Event::Ready`] or [`Event::Declined`].
    Prepare(OfferId, StreamId, P::Request),
    Interim(StreamId, P::Interim),
    Begin(OfferId),
    /// Put what is left of the response where the entry can claim it.
    Park(OfferId),
    /// Let go of all that belongs to the offer. It is the last action for each.
    Discard(OfferId),
    /// Answer at once with [`Event::Restored`] or [`Event::RestoreFailed`].
    Restore(P::Connection),
    /// Drain and freeze the connection when there is nothing to send, or at this time.
    Leave(Instant),
    Carry(P::ToClient),
    /// Close the connection when its responses have ended.
    Release,
    /// The entry is gone. Keep the connection, and fail each stream that has no offer here.
    Orphaned,
    /// The visit is over. Reset the connection, if it is here.
    Abort,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Custody {
    Absent,
    Holding,
    Draining,
    Closing,
    Over,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OfferState {
    Preparing,
    Ready,
    Begun,
    Parked,
}

pub struct TargetSession<P: Payloads> {
    custody: Custody,
    is_orphaned: bool,
    offers: BTreeMap<OfferId, (StreamId, OfferState)>,
    actions: VecDeque<Action<P>>,
}

impl<P: Payloads> Default for TargetSession<P> {
    fn default() -> Self {
        let (offers, actions) = Default::default();
        Self { custody: Custody::Absent, is_orphaned: false, offers, actions }
    }
}

impl<P: Payloads> TargetSession<P> {
    pub fn poll_action(&mut self) -> Option<Action<P>> {
        self.actions.pop_front()
    }

    /// Whether the visit may end with no word to the entry.
    pub fn is_idle(&self) -> bool {
        self.custody == Custody::Absent && self.offers.is_empty()
    }

    pub fn is_orphaned(&self) -> bool {
        self.is_orphaned
    }

    /// Whether this node sends a response on the stream, or may do so.
    pub fn has_offer(&self, stream: StreamId) -> bool {
        self.offers.values().any(|(on, state)| *on == stream && *state != OfferState::Parked)
    }

    pub fn handle(&mut self, event: Event<P>, now: Instant) {
        use Custody::{Absent, Closing, Draining, Holding, Over};
        match (event, self.custody) {
            (_, Over) => {}
            (Event::Message(message), _) => self.on_message(message, now),
            (Event::LinkLost, Absent) => self.abort(),
            (Event::LinkLost, Closing) => self.is_orphaned = true,
            (Event::LinkLost, Holding | Draining) => {
                (self.is_orphaned, self.custody) = (true, Holding);
                self.actions.push_back(Action::Orphaned);
                self.begin_all();
            }
            (Event::Interim(offer, head), custody) => match self.offers.get(&offer) {
                Some((stream, _)) if custody == Holding => {
                    self.actions.push_back(Action::Interim(*stream, head));
                }
                Some(_) => self.send(ToEntry::Interim(offer, head)),
                None => {}
            },
            (Event::Ready(offer, ready), custody) if self.is(offer, OfferState::Preparing) => {
                self.set(offer, OfferState::Ready);
                self.send(ToEntry::Ready { offer, ready, has_begun: custody == Holding });
                self.begin_all();
            }
            (Event::Declined { offer, refusal, is_parked }, _)
                if self.is(offer, OfferState::Preparing) =>
            {
                self.send(ToEntry::Declined(offer, refusal));
                self.set(offer, OfferState::Parked);
                if !is_parked || self.is_orphaned {
                    self.end_offer(offer, true);
                }
            }
            (Event::Restored, Absent) => {
                self.custody = Holding;
                self.send(ToEntry::Taken);
                self.begin_all();
            }
            (Event::RestoreFailed, Absent) => self.send(ToEntry::NotTaken),
            (Event::Client(news), Holding | Draining) => self.send(ToEntry::Client(news)),
            (Event::Progress(stream, progress), _) => self.on_progress(stream, progress),
            (Event::Draining, Holding) => self.custody = Draining,
            (Event::Frozen(connection), Holding | Draining) => {
                self.custody = Absent;
                self.send(ToEntry::Returned(connection));
            }
            (Event::Closing, Holding | Draining) => {
                self.custody = Closing;
                self.discard_all();
            }
            (Event::Closed { is_known_to_client }, Holding | Draining | Closing) => {
                self.send(if is_known_to_client { ToEntry::Closed } else { ToEntry::Aborted });
                self.abort();
            }
            _ => {}
        }
    }

    /// A message for the holder may cross the connection's return, or its close. Then it is dropped.
    fn on_message(&mut self, message: ToTarget<P>, now: Instant) {
        use Custody::{Absent, Closing, Draining, Holding};
        let action = match (message, self.custody) {
            (ToTarget::Cancel, _) => return self.abort(),
            (_, Closing) => return,
            (ToTarget::Offer(offer, stream, request), _) => {
                self.offers.insert(offer, (stream, OfferState::Preparing));
                Action::Prepare(offer, stream, request)
            }
            (ToTarget::Surrender(offer), Absent) if self.offers.contains_key(&offer) => {
                self.set(offer, OfferState::Parked);
                Action::Park(offer)
            }
            (ToTarget::Forget(offer), _) => return self.end_offer(offer, false),
            (ToTarget::Take(connection), Absent) => Action::Restore(connection),
            (ToTarget::Recall { within }, Holding) => {
                Action::Leave(now.checked_add(within).unwrap_or(now))
            }
            (ToTarget::Carry(part), Holding | Draining) => Action::Carry(part),
            (ToTarget::Release, Holding | Draining) => Action::Release,
            _ => return,
        };
        self.actions.push_back(action);
    }

    fn on_progress(&mut self, stream: StreamId, progress: Progress) {
        let begun = self.offers.iter().find(|(_, offer)| **offer == (stream, OfferState::Begun));
        let Some((&offer, _)) = begun else { return self.send(ToEntry::Carried(stream, progress)) };
        self.send(ToEntry::Progress(offer, progress));
        if let Stage::Ended(end) = progress.stage {
            self.end_offer(offer, end == End::Paused);
        }
    }

    fn is(&self, offer: OfferId, state: OfferState) -> bool {
        self.offers.get(&offer).is_some_and(|(_, present)| *present == state)
    }

    fn set(&mut self, offer: OfferId, state: OfferState) {
        self.offers.entry(offer).and_modify(|(_, present)| *present = state);
    }

    fn begin_all(&mut self) {
        for (offer, (_, state)) in &mut self.offers {
            if *state == OfferState::Ready && self.custody == Custody::Holding {
                *state = OfferState::Begun;
                self.actions.push_back(Action::Begin(*offer));
            }
        }
    }

    /// With `needs_entry`, the stream stays open for the entry to decide.
    fn end_offer(&mut self, offer: OfferId, needs_entry: bool) {
        if self.offers.remove(&offer).is_some() {
            self.actions.push_back(Action::Discard(offer));
        }
        if needs_entry && self.is_orphaned {
            self.actions.push_back(Action::Orphaned);
        }
    }

    fn discard_all(&mut self) {
        self.actions.extend(std::mem::take(&mut self.offers).into_keys().map(Action::Discard));
    }

    fn abort(&mut self) {
        self.custody = Custody::Over;
        self.discard_all();
        self.actions.push_back(Action::Abort);
    }

    fn send(&mut self, message: ToEntry<P>) {
        self.actions.push_back(Action::Send(message));
    }
}
