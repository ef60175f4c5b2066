//! Offers a request to one node after another, and sees to whatever comes of that.

use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::StatusCode;
use offramp_cluster::protocol::{Answer, Head, Http, Offer, Promise};
use offramp_cluster::{Peer, Session, wire_len};
use offramp_http::CacheStatus;
use offramp_http::http2::ErrorCode;
use offramp_policy::FetchReason;
use offramp_session::entry::{Event, Outcome, Settled, VisitKey};
use offramp_session::{Cause, End, OfferId};
use offramp_transport::Response;

use super::steering::Steering;
use super::visits::Visited;
use super::{Handoffs, Step};
use crate::fetch::{Claim, Trail};
use crate::node::metrics::Served;
use crate::plan::{Booking, Mobility, Undecided};
use crate::request::Account;

/// A request that a target has been offered.
pub(super) struct Offered<'a> {
    pub undecided: Box<Undecided<'a>>,
    trail: Trail<'a>,
    visit: VisitKey,
    course: Course,
}

/// What is known of an offer so far.
#[derive(Default)]
struct Course {
    is_black_hole: bool,
    /// What the offer has put on each link, and what the request alone would have.
    wire_bytes: (usize, usize),
    /// What the client had acknowledged when the offer went to the holder.
    acknowledged: Option<u32>,
    /// Set once the target is ready, with the bytes that it will send if it knows.
    promise: Option<Box<Promise>>,
    len: Option<u64>,
    /// How long the response took to begin.
    waited: Duration,
    /// Set when a response with a leg starts, so that another node can finish it.
    booking: Option<Booking>,
}

/// The entry answers the request, with the response that `collected` brings or else by its own work.
fn fetch<'a>(
    Undecided { stream, exchange, mut work, .. }: Undecided<'a>,
    collected: impl Future<Output = (Option<Response>, FetchReason)> + Send + 'static,
) -> Option<Step<'a>> {
    let work = collected.map(move |(response, reason)| {
        work.declined(response, reason);
        work
    });
    Some(Step::Fetch(stream, Box::new(exchange), work.boxed()))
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
        let next = trail.next().and_then(|(peer, mode)| Some((peer.session()?, peer, mode)));
        let Some((link, peer, mode)) = next else {
            trail.end(None);
            return fetch(*undecided, ready((None, FetchReason::TargetFailed)));
        };
        let Undecided { stream, exchange, offering, .. } = &*undecided;
        let mut terms = offering.terms(exchange, &peer, mode);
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
        let course = Course { is_black_hole, wire_bytes, acknowledged, ..Course::default() };
        self.offers.insert(offer, Offered { undecided, trail, visit, course });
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

    /// The flow's, if the connection is at this visit.
    fn steering_to(&mut self, visit: VisitKey) -> Option<&mut Steering<'a>> {
        self.steering.as_mut().filter(|_| self.session.holder() == Some(visit))
    }

    pub(super) fn on_ready(
        &mut self,
        offer: OfferId,
        promise: Box<Promise>,
        len: Option<u64>,
    ) -> Option<()> {
        let Offered { trail, visit, course, .. } = self.offers.get_mut(&offer)?;
        trail.end(Some(promise.report));
        self.visits.get_mut(visit)?.alias = Some(promise.alias);
        (course.promise, course.len) = (Some(promise), len);
        let (visit, acknowledged) = (*visit, course.acknowledged);
        self.steering_to(visit)?.thin_more(acknowledged, len.unwrap_or(0));
        Some(())
    }

    pub(super) fn on_begin(&mut self, offer: OfferId) -> Option<()> {
        let Offered { undecided, visit, course, .. } = self.offers.get_mut(&offer)?;
        let (peer, promise) = (&self.visits.get(visit)?.peer, course.promise.as_ref()?);
        course.waited = undecided.exchange.started.elapsed();
        course.booking = undecided.offering.note_handoff(&undecided.exchange, peer, promise);
        Some(())
    }

    pub(super) fn on_settled(&mut self, settled: Settled<Http>) -> Option<Step<'a>> {
        let offered = self.offers.remove(&settled.offer)?;
        if let Some(len) = offered.course.len.filter(|len| *len > settled.sent.unwrap_or(0)) {
            self.steering_to(offered.visit).into_iter().for_each(|flow| flow.thin_less(len));
        }
        if settled.sent.is_some() {
            return self.settle_begun(offered, settled);
        }
        let Offered { undecided, mut trail, visit, course } = offered;
        let visited = self.visits.get(&visit)?;
        let answer = match settled.outcome {
            Outcome::Declined((answer, report)) if trail.goes_on(&answer, report) => {
                return self.ask(undecided, trail);
            }
            Outcome::Declined((answer, _)) => answer,
            Outcome::Claim(reason) => {
                let carried = course.len.filter(|_| self.is_http2).unwrap_or(0);
                self.connection.node.count_carried(&visited.peer, carried);
                Answer::Parked(course.promise?.ticket, reason)
            }
            Outcome::Withdrawn(reason) => {
                trail.end(None);
                return fetch(*undecided, ready((None, reason)));
            }
            Outcome::Ended(end) => {
                undecided.exchange.note_part(0, Some(end));
                return None;
            }
            Outcome::Stalled => return Some(Step::Cut(undecided.stream, ErrorCode::Cancel)),
        };
        let claim = Claim::after(visited.visit.clone(), settled.offer, &answer);
        let collected = claim.collect(answer, undecided.exchange.config.limits.stall_timeout);
        let black_hole = course.is_black_hole.then_some(FetchReason::BlackHole);
        fetch(
            *undecided,
            collected.map(move |(response, why)| (response, black_hole.unwrap_or(why))),
        )
    }

    /// For a response of which the target has sent the head.
    fn settle_begun(&mut self, offered: Offered<'a>, settled: Settled<Http>) -> Option<Step<'a>> {
        let Course { wire_bytes, promise, len, waited, mut booking, .. } = offered.course;
        let Undecided { stream, mut exchange, .. } = *offered.undecided;
        let (promise, sent, paused) = (promise?, settled.sent?, self.mobility());
        let visited = self.visits.get_mut(&offered.visit)?;
        visited.count_handoff(wire_bytes.0, wire_bytes.1);
        exchange.note_target(visited.peer.clone(), head_of(&promise), waited);
        exchange.note_part(sent, Some(End::Paused));
        booking.iter_mut().for_each(|booking| booking.sent = sent);
        let (cause, mobility) = match settled.outcome {
            Outcome::Claim(_) => {
                booking.into_iter().for_each(Booking::keep);
                let rest = visited.claim_rest(
                    settled.offer,
                    promise.ticket,
                    len.map(|len| len.saturating_sub(sent)),
                );
                return Some(Step::Adopt(stream, Box::new(exchange), rest));
            }
            Outcome::Ended(End::Paused) => (Cause::SourceFailed, Some(paused)),
            Outcome::Ended(end) => {
                exchange.note_part(0, Some(end));
                return None;
            }
            Outcome::Withdrawn(reason) => (Cause::TargetLost, Some(Mobility::Pinned(reason))),
            Outcome::Stalled | Outcome::Declined(_) => (Cause::ClientStalled, None),
        };
        let Some((mobility, leg)) = mobility.zip(promise.leg.filter(|_| booking.is_some())) else {
            exchange.note_part(0, Some(End::Failed(cause)));
            let code = if mobility.is_some() { ErrorCode::Internal } else { ErrorCode::Cancel };
            return Some(Step::Cut(stream, code));
        };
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
