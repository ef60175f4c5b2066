//! A miss: joining another request's fetch, or making one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_http::{Fields, Name};
use tokio::time::{Instant, timeout_at};

use super::flights::{Landing, Pilot, Seat};
use super::rules::{Reuse, Timing, conditional, range};
use super::stored::{Content, Stored};
use super::{Cache, Lookup, Miss, Outline, Query, Source, now};
use offramp_http::{CacheStatus, Request};
use offramp_transport::OriginError;
use offramp_transport::{Body, Response};

/// How far ahead of a fill a range may start, and still wait for it.
const RANGE_REACH: u64 = 1 << 20;
pub type Answer = Result<(Response, CacheStatus), OriginError>;

/// One request on its way past the cache.
pub(super) struct Trip<'a> {
    pub cache: &'a Arc<Cache>,
    pub query: &'a Query,
    pub miss: Miss,
    pub source: &'a Arc<dyn Source>,
    pub pilot: Option<Pilot>,
    /// No client waits for it.
    pub is_for_cache: bool,
    /// It has asked for another range than the client has.
    pub is_widened: bool,
}

impl Cache {
    /// Answers a miss from `source`, or from a fetch that another request has started.
    pub async fn fetch(
        self: &Arc<Self>,
        query: &Query,
        miss: Miss,
        source: &Arc<dyn Source>,
    ) -> Answer {
        let mut trip = Trip::new(self, query, miss, source);
        if !trip.is_unshared()
            && let Some(answer) = Box::pin(trip.join()).await
        {
            return answer;
        }
        trip.fly().await
    }

    /// Takes in a response that a peer has sent in place of a handoff.
    pub async fn absorb(
        self: &Arc<Self>,
        query: &Query,
        miss: Miss,
        response: Response,
        source: &Arc<dyn Source>,
    ) -> Answer {
        let mut trip = Trip::new(self, query, miss, source);
        trip.pilot = trip.pilot_seat();
        trip.land(Ok(response)).await
    }

    /// Fetches the whole object for nobody in particular, unless that is under way.
    pub fn refresh(self: &Arc<Self>, query: &Query, miss: Miss, source: Arc<dyn Source>) {
        let (cache, mut query) = (self.clone(), query.clone());
        query.request = Arc::new(query.request.changed(|request| {
            request.method = Method::GET;
            request.fields.remove(Name::Range);
        }));
        query.first_slices = miss.is_sliced().then_some(0..1);
        let miss = Miss { prefix: None, ..miss };
        let Seat::Pilot(pilot) = self.flights.board(query.route(&miss.variant)) else {
            return;
        };
        let refresh = async move {
            let trip = Trip::new(&cache, &query, miss, &source);
            let _ = Trip { pilot: Some(pilot), is_for_cache: true, ..trip }.fly().await;
        };
        tokio::spawn(refresh.boxed());
    }
}

impl<'a> Trip<'a> {
    fn new(
        cache: &'a Arc<Cache>,
        query: &'a Query,
        miss: Miss,
        source: &'a Arc<dyn Source>,
    ) -> Self {
        Self { cache, query, miss, source, pilot: None, is_for_cache: false, is_widened: false }
    }

    fn route(&self) -> super::flights::Route {
        self.query.route(&self.miss.variant)
    }

    pub fn is_unshared(&self) -> bool {
        self.cache.is_unshared(self.query)
    }

    /// Whether the cache asks in the client's stead, for the whole object or for whole slices.
    fn asks_for_all(&self) -> bool {
        self.query.is_for_everyone()
            && (!self.query.request.fields.has(Name::Range) || self.wider_range().is_some())
            && !self.is_unshared()
    }

    pub fn pilot_seat(&self) -> Option<Pilot> {
        match self.cache.flights.board(self.route()) {
            Seat::Pilot(pilot) => Some(pilot),
            Seat::Passenger(_) => None,
        }
    }

    /// Waits for another request's fetch. `None` means that this one must make its own.
    async fn join(&mut self) -> Option<Answer> {
        let Self { cache, query, .. } = *self;
        let patience = query.site.collapse_timeout;
        let deadline = Instant::now() + patience;
        // Two rounds may show the variant, and one more may end in a purge or a pilot that leaves.
        for _ in 0..4 {
            let may_pilot = self.asks_for_all();
            let may_ride = may_pilot
                || (query.is_for_everyone()
                    && !self.is_unshared()
                    && cache.flights.has(&self.route()));
            if !may_ride || !query.takes_copies() {
                break;
            }
            let mut passenger = match cache.flights.board(self.route()) {
                Seat::Passenger(passenger) => passenger,
                Seat::Pilot(_) if !may_pilot => break,
                // A flight may have ended since the lookup.
                Seat::Pilot(pilot) => match cache.lookup(query).await {
                    Lookup::Hit(hit, _) => {
                        return Some(Ok((hit.response(&query.request), hit.status)));
                    }
                    Lookup::Sliced(outline, _) => {
                        drop(pilot);
                        let response =
                            outline.answer(query, Some(self.source.clone())).await.ok()?;
                        return Some(Ok((
                            response,
                            CacheStatus {
                                collapsed: true,
                                ..CacheStatus::forwarded(self.miss.why)
                            },
                        )));
                    }
                    Lookup::Miss(miss)
                        if self.miss.variant.is_empty() && !miss.variant.is_empty() =>
                    {
                        self.miss = miss;
                        continue;
                    }
                    Lookup::Miss(miss) => {
                        (self.miss, self.pilot) =
                            (Miss { variant: self.miss.variant.clone(), ..miss }, Some(pilot));
                        break;
                    }
                },
            };
            let Ok(landing) = timeout_at(deadline, passenger.landing()).await else {
                // Later requests wait for this one, which may be quicker.
                passenger.close();
                self.pilot = may_pilot.then(|| self.pilot_seat()).flatten();
                break;
            };
            match landing {
                Some(Landing::Shared(stored))
                    if cache.store.purges.has_killed(&stored) || stored.has_stalled(patience) =>
                {
                    passenger.close()
                }
                Some(Landing::Shared(stored))
                    if !stored.head.selector.matches(&query.request.fields) =>
                {
                    self.miss.variant = stored.head.selector.for_request(&query.request.fields);
                }
                Some(Landing::Shared(stored))
                    if stored.head.freshness.reuse(&query.asked, now()) != Reuse::Serve =>
                {
                    passenger.close()
                }
                Some(Landing::Shared(stored)) if self.is_within_reach(&stored) => {
                    let status =
                        CacheStatus { collapsed: true, ..CacheStatus::forwarded(self.miss.why) };
                    return self.answer_from(&stored, status).await.map(Ok);
                }
                Some(Landing::Failed(error @ OriginError::Unreachable)) => {
                    return Some(self.stale_for_error(None).await.ok_or(error));
                }
                // It may have been that request which the origin could not answer.
                Some(Landing::Failed(_)) => return self.stale_for_error(None).await.map(Ok),
                Some(Landing::ServerError) => {
                    return self
                        .stale_for_error(Some(StatusCode::INTERNAL_SERVER_ERROR))
                        .await
                        .map(Ok);
                }
                Some(Landing::Shared(_) | Landing::Private) => break,
                None => {}
            }
        }
        None
    }

    /// Whether the bytes that the request wants are here, or soon will be.
    fn is_within_reach(&self, stored: &Stored) -> bool {
        let Content::Spool(spool) = &stored.content else { return true };
        match stored.ranges(&self.query.request) {
            Some(ranges) => {
                ranges.iter().all(|range| range.start <= spool.available() + RANGE_REACH)
            }
            None => spool.len().is_some() || !self.query.request.fields.has(Name::Range),
        }
    }

    async fn fly(mut self) -> Answer {
        self.miss.departure = self.cache.departure();
        let validators = self.miss.validators();
        let is_conditional = self.query.request.fields.has_any(conditional::CONDITIONS);
        self.is_widened = self.wider_range().is_some();
        let request =
            if self.is_widened || !validators.is_empty() || (is_conditional && self.asks_for_all())
            {
                self.asking(&validators)
            } else {
                self.query.request.clone()
            };
        let result = self.source.ask(&request).await;
        self.land(result).await
    }

    fn asking(&self, validators: &Fields) -> Arc<Request> {
        let replace = |request: &mut Request| {
            conditional::replace_conditions(&mut request.fields, validators);
            if let Some(wider) = self.wider_range().filter(|_| self.is_widened) {
                range::ask_for(&mut request.fields, wider);
            }
        };
        Arc::new(self.query.request.changed(replace))
    }

    async fn land(mut self, mut result: Result<Response, OriginError>) -> Answer {
        let validators = self.miss.validators();
        let is_head = self.query.request.method == Method::HEAD;
        let is_update = |response: &&Response| match response.status() {
            StatusCode::NOT_MODIFIED => !validators.is_empty(),
            status => is_head && status == StatusCode::OK,
        };
        let update = result
            .as_ref()
            .ok()
            .filter(is_update)
            .map(|update| (update.status(), update.head.fields().into_owned()));
        if let (Some((status, update)), Some(stale)) = (update, self.miss.stale.clone()) {
            let is_confirmed = match status {
                StatusCode::NOT_MODIFIED => conditional::confirms(stale.head.fields(), &update),
                // RFC 9111, 4.3.5.
                _ => !validators.is_empty() && conditional::validators(&update) == validators,
            };
            if is_confirmed {
                return Box::pin(self.freshen(&stale, update, status)).await;
            }
            self.cache.store.remove(stale.head.slot());
            self.miss.stale = None;
            // A 304 about some other response answers nothing that the client asked.
            if status == StatusCode::NOT_MODIFIED {
                result = self.source.ask(&self.asking(&Fields::default())).await;
            }
        }
        let response = match result {
            Ok(response) => response,
            Err(error) => {
                self.announce(Landing::Failed(error));
                return self.stale_for_error(None).await.ok_or(error);
            }
        };
        if matches!(response.status().as_u16(), 500 | 502..=504)
            && let Some(answer) = self.stale_for_error(Some(response.status())).await
        {
            self.announce(Landing::ServerError);
            return Ok(answer);
        }
        self.admit(response).await
    }

    /// The stale copy, if it may stand in for this status, or for an origin that gave none.
    async fn stale_for_error(&self, status: Option<StatusCode>) -> Option<(Response, CacheStatus)> {
        let (stale, now) = (self.miss.stale.as_ref()?, now());
        let default = if status.is_none() { self.query.site.stale_if_down } else { Duration::ZERO };
        let is_allowed = stale.head.freshness.covers_error(&self.query.asked, default, now)
            && !self.cache.store.purges.has_killed(stale);
        let ttl = Some(stale.head.freshness.left(now));
        let status = CacheStatus {
            forward_status: status,
            ttl,
            detail: Some("stale-if-error"),
            ..CacheStatus::forwarded(self.miss.why)
        };
        let outline = Outline::of(self.cache, stale, status);
        let is_allowed =
            is_allowed && outline.is_none_or(|outline| outline.has_all(&self.query.request));
        if is_allowed { self.answer_from(stale, status).await } else { None }
    }

    /// `None` if it is an outline, and its first bytes cannot be had.
    pub async fn answer_from(
        &self,
        stored: &Arc<Stored>,
        status: CacheStatus,
    ) -> Option<(Response, CacheStatus)> {
        let response = match Outline::of(self.cache, stored, status) {
            // Nobody reads it, so no slice is fetched.
            Some(_) if self.is_for_cache => {
                return Some((
                    stored.answer_with(&self.query.request, None, |_| Body::EMPTY),
                    status,
                ));
            }
            Some(outline) => {
                Box::pin(outline.answer(self.query, Some(self.source.clone()))).await.ok()?
            }
            None => stored.answer(&self.query.request, now()),
        };
        Some((response, status))
    }

    pub fn timing(&self) -> Timing {
        Timing { asked: self.miss.departure.time, answered: now() }
    }

    pub fn announce(&self, landing: Landing) {
        self.pilot.iter().for_each(|pilot| pilot.land(landing.clone()));
    }
}
