//! Offers a request to one node after another, and sees to whatever comes of that.

use std::future::ready;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http::StatusCode;
use offramp_cluster::protocol::{Answer, Head, Http, Offer, Promise};
use offramp_cluster::{Peer, Session, wire_len};
use offramp_http::CacheStatus;
use offramp_http::http2::ErrorCode;
use offramp_policy::FetchReason;
use offramp_session::entry::{Event, Outcome, Settled, VisitKey};
use offramp_session::{Cause, End, OfferId, StreamId};
use offramp_transport::Body;

use super::visits::Visited;
use super::{Handoffs, Step};
use crate::fetch::{Claim, Trail};
use crate::node::metrics::Served;
use crate::plan::{Booking, Mobility, Undecided};
use crate::request::Account;

/// A request that a target has been offered.
pub(super) struct Offered<'a> {
    undecided: Box<Undecided<'a>>,
    trail: Trail<'a>,
    visit: VisitKey,
    is_black_hole: bool,
    /// What the offer has put on each link, and what the request alone would have.
    wire_bytes: (usize, usize),
    /// What the client had acknowledged when the offer went to the holder.
    acknowledged: Option<u32>,
    /// Set once the target is ready, with the bytes that it will send.
    promise: Option<(Box<Promise>, Option<u64>)>,
    /// How long the response took to begin.
    waited: Duration,
    /// Set when a response with a leg starts, so that another node can finish it.
    booking: Option<Booking>,
}

impl<'a> Offered<'a> {
    pub fn stream(&self) -> StreamId {
        self.undecided.stream
    }
}

/// The entry answers the request, with what `claim` brings if there is one.
fn fetch<'a>(
    undecided: Undecided<'a>,
    claim: Option<(Claim, Answer)>,
    reason: Option<FetchReason>,
) -> Step<'a> {
    let Undecided { stream, exchange, mut work, .. } = undecided;
    let patience = exchange.config.limits.stall_timeout;
    let collected = match claim {
        Some((claim, answer)) => claim.collect(answer, patience).left_future(),
        None => ready((None, FetchReason::TargetFailed)).right_future(),
    };
    let work = collected.map(move |(response, given)| {
        work.declined(response, reason.unwrap_or(given));
        work
    });
    Step::Fetch(stream, Box::new(exchange), work.boxed())
}

impl<'a> Handoffs<'a> {
    /// With `has_company`, others are about to be offered too.
    pub fn offer(&mut self, mut undecided: Box<Undecided<'a>>, has_company: bool) {
        let Undecided { exchange, offering, .. } = &mut *undecided;
        self.weighs_wait = offering.weighs_wait;
        // Several responses may pay for a move together.
        if has_company || !self.offers.is_empty() {
            offering.min_size = offering.min_size.min(exchange.config.forwarding.min_size);
        }
        let trail = Trail::begin(exchange.node(), offering.query.subject(), offering.source, &[]);
        let step = self.ask(undecided, trail);
        self.steps.extend(step);
        self.perform_all();
    }

    /// Puts the offer to the next node on its trail.
    fn ask(&mut self, undecided: Box<Undecided<'a>>, mut trail: Trail<'a>) -> Option<Step<'a>> {
        let next =
            trail.next().and_then(|(peer, lookup_mode)| Some((peer.session()?, peer, lookup_mode)));
        let Some((link, peer, lookup_mode)) = next else {
            trail.end(None);
            return Some(fetch(*undecided, None, None));
        };
        let Undecided { stream, exchange, offering, .. } = &*undecided;
        let mut terms = offering.terms(exchange, &peer, lookup_mode);
        let is_black_hole = terms.min_size.is_none();
        let visit = self.visit_on(peer, link);
        let is_at_holder = self.session.holder() == Some(visit);
        // Read before the target can start, so that it is not past the response's first byte.
        let acknowledged = if is_at_holder { self.read_acknowledged() } else { None };
        // No stream is too small for a connection that is there.
        if self.is_http2 && is_at_holder && !self.session.is_recalled() {
            terms.min_size = terms.min_size.map(|_| 0);
        }
        let head = Head::of(exchange.request().unwrap_or(&offering.query.request), self.is_http2);
        let request_bytes = wire_len(&head);
        // The holder has read the head, but the entry takes a token out of it.
        let has_head = is_at_holder && !self.is_http2 && !offering.query.site.treatment.has_tokens;
        let request = (!has_head).then_some((self.connection.endpoints, head));
        let request = Box::new(Offer { request, terms });
        let wire_bytes = (wire_len(&request), request_bytes);
        let (offer, stream) = (self.next_id(), *stream);
        let (promise, waited, booking) = Default::default();
        self.offers.insert(
            offer,
            Offered {
                undecided,
                trail,
                visit,
                is_black_hole,
                wire_bytes,
                acknowledged,
                promise,
                waited,
                booking,
            },
        );
        self.session.handle(Event::Offer { offer, stream, visit, request }, Instant::now());
        None
    }

    fn next_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    fn visit_on(&mut self, peer: Arc<Peer>, link: Arc<Session>) -> VisitKey {
        let open = self.visits.iter().find(|(_, visited)| Arc::ptr_eq(&visited.visit.link, &link));
        open.map(|(key, _)| *key).unwrap_or_else(|| {
            let key = self.next_id();
            self.visits.insert(key, Visited::open(self.connection.node.clone(), peer, link));
            key
        })
    }

    pub(super) fn on_ready(
        &mut self,
        offer: OfferId,
        promise: Box<Promise>,
        len: Option<u64>,
    ) -> Option<()> {
        let offered = self.offers.get_mut(&offer)?;
        offered.trail.end(Some(promise.report));
        self.visits.get_mut(&offered.visit)?.alias = Some(promise.alias);
        offered.promise = Some((promise, len));
        let steering =
            self.steering.as_mut().filter(|_| self.session.holder() == Some(offered.visit))?;
        steering.thin_more(offered.acknowledged, len.unwrap_or(0));
        Some(())
    }

    pub(super) fn on_begin(&mut self, offer: OfferId) -> Option<()> {
        let offered = self.offers.get_mut(&offer)?;
        let (Undecided { exchange, offering, .. }, (promise, _)) =
            (&*offered.undecided, offered.promise.as_ref()?);
        let peer = &self.visits.get(&offered.visit)?.peer;
        offered.waited = exchange.started.elapsed();
        offered.booking = offering.note_handoff(exchange, peer, promise);
        Some(())
    }

    pub(super) fn on_settled(
        &mut self,
        Settled { offer, sent, outcome }: Settled<Http>,
    ) -> Option<Step<'a>> {
        let mut offered = self.offers.remove(&offer)?;
        let len = offered.promise.as_ref().and_then(|(_, len)| *len);
        if let Some(steering) =
            self.steering.as_mut().filter(|_| self.session.holder() == Some(offered.visit))
            && len > Some(sent.unwrap_or(0))
        {
            steering.thin_less(len.unwrap_or(0));
        }
        if let Some(sent) = sent {
            return self.settle_begun(offer, offered, sent, outcome);
        }
        let visited = self.visits.get(&offered.visit)?;
        let black_hole = offered.is_black_hole.then_some(FetchReason::BlackHole);
        let answer = match outcome {
            Outcome::Declined((answer, report)) if offered.trail.goes_on(&answer, report) => {
                return self.ask(offered.undecided, offered.trail);
            }
            Outcome::Declined((answer, _)) => answer,
            Outcome::Claim(reason) => {
                if self.is_http2 {
                    self.connection.node.count_carried(&visited.peer, len.unwrap_or(0));
                }
                Answer::Parked(offered.promise?.0.ticket, reason)
            }
            Outcome::Withdrawn(reason) => {
                offered.trail.end(None);
                return Some(fetch(*offered.undecided, None, Some(reason)));
            }
            Outcome::Ended(end) => {
                offered.undecided.exchange.note_part(0, Some(end));
                return None;
            }
            Outcome::Stalled => return Some(Step::Cut(offered.stream(), ErrorCode::Cancel)),
        };
        let claim = Claim::after(visited.visit.clone(), offer, &answer);
        Some(fetch(*offered.undecided, Some((claim, answer)), black_hole))
    }

    /// For a response of which the target has sent the head, and `sent` bytes.
    fn settle_begun(
        &mut self,
        offer: OfferId,
        offered: Offered<'a>,
        sent: u64,
        outcome: Outcome<Http>,
    ) -> Option<Step<'a>> {
        let Offered { undecided, visit, wire_bytes, promise, waited, mut booking, .. } = offered;
        let (Undecided { stream, mut exchange, .. }, (promise, len)) = (*undecided, promise?);
        let visited = self.visits.get_mut(&visit)?;
        visited.count_handoff(wire_bytes.0, wire_bytes.1);
        visited.peer.handoffs.fetch_add(1, Relaxed);
        exchange.note_target(visited.peer.clone(), head_of(&promise), waited);
        let (end, mobility) = match outcome {
            Outcome::Claim(_) => {
                booking.into_iter().for_each(Booking::keep);
                exchange.note_part(sent, None);
                let claim = Claim { visit: visited.visit.clone(), offer: Some(offer) };
                let (node, peer) = (exchange.node().clone(), visited.peer.clone());
                let patience = exchange.config.limits.stall_timeout;
                let rest = async move {
                    let response = claim.visit.link.claim(promise.ticket, patience).await;
                    let body = response.ok_or(io::ErrorKind::ConnectionAborted)?.body;
                    io::Result::Ok(
                        body.inspect_ok(move |piece| node.count_carried(&peer, piece.length())),
                    )
                };
                let (len, pieces) = (
                    len.map(|len| len.saturating_sub(sent)),
                    stream::once(rest).try_flatten().boxed(),
                );
                return Some(Step::Adopt(stream, Box::new(exchange), Body::Stream { len, pieces }));
            }
            Outcome::Ended(End::Paused) => {
                (End::Failed(Cause::SourceFailed), Some(self.mobility()))
            }
            Outcome::Ended(end) => (end, None),
            Outcome::Withdrawn(reason) => {
                (End::Failed(Cause::TargetLost), Some(Mobility::Pinned(reason)))
            }
            Outcome::Stalled | Outcome::Declined(_) => {
                booking.iter_mut().for_each(|booking| booking.sent = sent);
                exchange.note_part(sent, Some(End::Failed(Cause::ClientStalled)));
                return Some(Step::Cut(stream, ErrorCode::Cancel));
            }
        };
        booking.iter_mut().for_each(|booking| booking.sent = sent);
        // `end` holds unless another sender goes on.
        let Some((mobility, leg)) = mobility.zip(promise.leg.filter(|_| booking.is_some())) else {
            exchange.note_part(sent, Some(end));
            return mobility.map(|_| Step::Cut(stream, ErrorCode::Internal));
        };
        exchange.note_part(sent, Some(End::Paused));
        exchange.resume_after(&leg.span, sent);
        Some(Step::Decide(stream, Box::new(exchange), mobility))
    }
}

/// The head that a target has promised, as the record has it.
fn head_of(promise: &Promise) -> (Account, StatusCode) {
    let status = StatusCode::from_u16(promise.status).unwrap_or_default();
    let leg = promise.leg.as_ref().filter(|_| status == StatusCode::PARTIAL_CONTENT);
    let part = leg.map(|leg| [leg.span.range.start, leg.span.range.end, leg.span.len]);
    (Account { part, ..Account::new(CacheStatus::default(), Served::Handoff) }, status)
}
