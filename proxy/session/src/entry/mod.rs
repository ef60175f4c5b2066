//! An entry's view of one connection: where it is, and what each target has been offered of it.
//!
//! One rule keeps to one sender: the entry takes the connection back only when its holder has said
//! that it will not send. If the holder falls silent, the connection is reset.

mod moves;
mod offers;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use offramp_policy::FetchReason;

use crate::{Cause, End, OfferId, Payloads, Progress, StreamId, ToEntry, ToTarget};
pub use moves::{Link, Local, View};
use offers::{Offer, OfferState};

/// Names a visit among one connection's. The driver chooses it.
pub type VisitKey = u32;

pub enum Event<P: Payloads> {
    Offer {
        offer: OfferId,
        stream: StreamId,
        visit: VisitKey,
        request: P::Request,
    },
    Message(VisitKey, ToEntry<P>),
    LinkLost(VisitKey),
    /// The client has reset a stream.
    Cancelled(StreamId),
    /// The connection has been read out for its [destination](EntrySession::destination).
    Frozen(P::Connection),
    FreezeFailed,
    /// A part of one of the entry's responses for the holder, and the bytes of the body in it.
    Carry(P::ToClient, u64),
    /// The client has acknowledged this many bytes since the connection left.
    Acknowledged(u64),
    /// The node takes no more requests.
    Stopping,
    /// The driver gives the connection up, wherever it is.
    Close(Cause),
}

pub enum Action<P: Payloads> {
    Send(VisitKey, ToTarget<P>),
    Interim(OfferId, P::Interim),
    Ready(OfferId, P::Promise, Option<u64>),
    /// The target has begun the response, or will when the connection reaches it.
    Begin(OfferId),
    /// It is the last action for each offer.
    Settle(Settled<P>),
    /// Send what has been held back in the hope of a first move that waits for no acknowledgement.
    Speak,
    /// Drain and freeze the connection when there is nothing to send, or at this time.
    Leave(Instant),
    Stay,
    /// The holder has the socket, and so can take the packets that came before it.
    Taken,
    /// Start to carry this response of the entry's to the holder.
    Carry(StreamId),
    Carried(StreamId, Progress),
    Client(P::FromClient),
    /// Answer with [`Event::Acknowledged`].
    ReadAcknowledged,
    /// Close the connection if no packet has come since the last check.
    CheckFlow,
    Restore(P::Connection),
    /// The connection is over. With a cause, the client may not know that, and must be reset.
    End(Option<Cause>),
}

pub struct Settled<P: Payloads> {
    pub offer: OfferId,
    /// The bytes of the body that the target has sent. `None` if the response has not begun there.
    pub sent: Option<u64>,
    pub outcome: Outcome<P>,
}

pub enum Outcome<P: Payloads> {
    Declined(P::Refusal),
    /// The target parks what is left. The driver claims that, and then has the offer forgotten.
    Claim(FetchReason),
    /// What is left must come from another source.
    Withdrawn(FetchReason),
    /// The client has had no room for it for too long. The driver resets the stream.
    Stalled,
    Ended(End),
}

enum Place<P: Payloads> {
    /// With where it is about to go, and by when.
    Home(Option<(VisitKey, Instant)>),
    Away(Away<P>),
    Over,
}

struct Away<P: Payloads> {
    holder: VisitKey,
    /// Kept until the target has taken it.
    untaken: Option<P::Connection>,
    /// The deadline that the holder has been given.
    recalled_by: Option<Instant>,
    is_released: bool,
    /// When the holder last had something to send.
    active_at: Instant,
    /// Since when it has had no response of its own.
    idle_since: Option<Instant>,
    upload_since: Option<Instant>,
    flow_checked_at: Instant,
    acknowledged_read_at: Instant,
    acknowledged: u64,
    /// The part of those bytes that is known to belong to some response.
    attributed: u64,
}

pub struct EntrySession<P: Payloads> {
    place: Place<P>,
    offers: BTreeMap<OfferId, Offer>,
    /// The visits that have had the connection, the latest last.
    turns: Vec<VisitKey>,
    /// `None` once the driver has been told to speak.
    silent_since: Option<Instant>,
    due: Option<Instant>,
    actions: VecDeque<Action<P>>,
}

impl<P: Payloads> EntrySession<P> {
    /// For a connection that is at home.
    pub fn new(now: Instant) -> Self {
        Self {
            place: Place::Home(None),
            offers: BTreeMap::new(),
            turns: Vec::new(),
            silent_since: Some(now),
            due: None,
            actions: VecDeque::new(),
        }
    }

    pub fn poll_action(&mut self) -> Option<Action<P>> {
        self.actions.pop_front()
    }

    /// When the next [review](Self::review) is due, if no event comes first.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    fn away(&self) -> Option<&Away<P>> {
        if let Place::Away(away) = &self.place { Some(away) } else { None }
    }

    pub fn holder(&self) -> Option<VisitKey> {
        self.away().map(|away| away.holder)
    }

    pub fn is_recalled(&self) -> bool {
        self.away().is_some_and(|away| away.recalled_by.is_some())
    }

    /// Where the connection goes if it is frozen now.
    pub fn destination(&self) -> Option<VisitKey> {
        let Place::Home(Some((visit, _))) = self.place else { return None };
        self.at(visit).any(|(_, offer)| offer.is_ready()).then_some(visit)
    }

    /// Whether the visit has the connection, or an offer.
    pub fn uses(&self, visit: VisitKey) -> bool {
        self.holder() == Some(visit) || self.at(visit).next().is_some()
    }

    /// Whether an offered response would be lost if the holder had to finish without its entry.
    pub fn is_needed(&self) -> bool {
        self.offers.values().any(|offer| Some(offer.visit) != self.holder() || offer.will_pause)
    }

    pub fn handle(&mut self, event: Event<P>, now: Instant) {
        match (event, &mut self.place) {
            (Event::Offer { offer, stream, visit, request }, _) => {
                self.offer(offer, stream, visit, request);
            }
            (_, Place::Over) => {}
            (Event::Message(visit, message), _) => self.on_message(visit, message, now),
            (Event::LinkLost(visit), Place::Away(away)) if away.holder == visit => {
                self.end(Some(Cause::TargetLost));
            }
            (Event::LinkLost(visit), _) => {
                for offer in self.select(|offer| offer.visit == visit) {
                    self.withdraw(offer, Outcome::Withdrawn(FetchReason::TargetFailed));
                }
            }
            (Event::Cancelled(stream), _) => {
                for offer in self.select(|offer| offer.stream == stream) {
                    self.withdraw(offer, Outcome::Ended(End::Failed(Cause::ClientLeft)));
                }
            }
            (Event::Frozen(connection), Place::Home(Some((visit, _)))) => {
                let visit = *visit;
                self.lend(visit, connection, now);
            }
            (Event::FreezeFailed, Place::Home(leaving)) => {
                leaving.take().into_iter().for_each(|(visit, _)| self.claim_all(visit));
            }
            (Event::Carry(part, len), Place::Away(away)) => {
                away.attributed += len;
                self.actions.push_back(Action::Send(away.holder, ToTarget::Carry(part)));
            }
            (Event::Acknowledged(bytes), Place::Away(away)) => away.acknowledged = bytes,
            (Event::Stopping, Place::Away(away)) if !away.is_released => {
                away.is_released = true;
                self.actions.push_back(Action::Send(away.holder, ToTarget::Release));
            }
            (Event::Close(cause), _) => self.end(Some(cause)),
            _ => {}
        }
    }

    fn on_message(&mut self, visit: VisitKey, message: ToEntry<P>, now: Instant) {
        let away = match &mut self.place {
            Place::Away(away) if away.holder == visit => Some(away),
            _ => None,
        };
        match (message, away) {
            (ToEntry::Interim(offer, head), _) if self.offers.contains_key(&offer) => {
                self.actions.push_back(Action::Interim(offer, head));
            }
            (ToEntry::Ready { offer, ready, has_begun }, away) => {
                // An answer that has crossed the connection begins when that arrives.
                let state = match away {
                    Some(away) if away.untaken.is_some() => OfferState::Starting,
                    Some(away) if has_begun => {
                        away.active_at = now;
                        OfferState::Begun
                    }
                    _ => OfferState::Ready,
                };
                self.on_ready(offer, ready, state);
            }
            (ToEntry::Declined(offer, refusal), _) => {
                self.settle(offer, Outcome::Declined(refusal))
            }
            (ToEntry::Progress(offer, progress), _) => self.on_progress(offer, progress, now),
            (ToEntry::Taken, Some(away)) => {
                (away.untaken, away.active_at) = (None, now);
                self.advance(visit, OfferState::Starting, OfferState::Begun);
                self.actions.push_back(Action::Taken);
            }
            (ToEntry::NotTaken, Some(away)) => {
                let Some(connection) = away.untaken.take() else { return };
                self.come_home(connection);
                self.advance(visit, OfferState::Starting, OfferState::Ready);
                self.claim_all(visit);
            }
            (ToEntry::Returned(connection), Some(_)) => self.come_home(connection),
            (ToEntry::Carried(stream, progress), Some(away)) => {
                away.active_at = now;
                self.actions.push_back(Action::Carried(stream, progress));
            }
            (ToEntry::Client(news), Some(_)) => self.actions.push_back(Action::Client(news)),
            (ToEntry::Closed, Some(_)) => self.end(None),
            (ToEntry::Aborted, Some(_)) => self.end(Some(Cause::TargetAborted)),
            _ => {}
        }
    }

    fn lend(&mut self, holder: VisitKey, connection: P::Connection, now: Instant) {
        self.place = Place::Away(Away {
            holder,
            untaken: Some(connection.clone()),
            recalled_by: None,
            is_released: false,
            active_at: now,
            idle_since: None,
            upload_since: None,
            flow_checked_at: now,
            acknowledged_read_at: now,
            acknowledged: 0,
            attributed: 0,
        });
        let mut turns = std::mem::take(&mut self.turns);
        turns.retain(|visit| *visit != holder && self.uses(*visit));
        turns.push(holder);
        (self.turns, self.silent_since) = (turns, None);
        self.actions.push_back(Action::Send(holder, ToTarget::Take(connection)));
        self.advance(holder, OfferState::Ready, OfferState::Starting);
        self.restart_waits();
    }

    fn come_home(&mut self, connection: P::Connection) {
        self.place = Place::Home(None);
        self.actions.push_back(Action::Restore(connection));
        self.restart_waits();
    }

    /// `cause` is `None` if the holder has closed the connection, and the client knows.
    fn end(&mut self, cause: Option<Cause>) {
        self.attribute_unreported();
        // An offer that has crossed the close has started a new visit there.
        let mut visits = Vec::from_iter(self.offers.values().map(|offer| offer.visit));
        visits.extend(self.holder().filter(|_| cause.is_some()));
        visits.sort_unstable();
        visits.dedup();
        self.actions.extend(visits.into_iter().map(|visit| Action::Send(visit, ToTarget::Cancel)));
        for offer in self.select(|_| true) {
            self.settle(offer, Outcome::Ended(End::Failed(cause.unwrap_or(Cause::ClientLeft))));
        }
        (self.place, self.due) = (Place::Over, None);
        self.actions.push_back(Action::End(cause));
    }
}
