//! A miss: joining another request's fetch, or making one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_http::{Fields, Name};

use super::flights::{Landing, Pilot, Seat};
use super::rules::{Reuse, Timing, conditional};
use super::stored::{Content, Stored};
use super::{Cache, Lookup, Miss, Query, Source, now};
use offramp_http::{CacheStatus, Request};
use offramp_transport::OriginError;
use offramp_transport::Response;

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
}

impl Cache {
    /// Answers a miss from `source`, or from a fetch that another request has started.
    pub async fn fetch(
        self: &Arc<Self>,
        query: &Query,
        miss: Miss,
        source: &Arc<dyn Source>,
    ) -> Answer {
        let mut trip = Trip { cache: self, query, miss, source, pilot: None };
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
        let mut trip = Trip { cache: self, query, miss, source, pilot: None };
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
        let Seat::Pilot(pilot) = self.flights.board(query.route(&miss.variant)) else {
            return;
        };
        let refresh = async move {
            let _ =
                Trip { cache: &cache, query: &query, miss, source: &source, pilot: Some(pilot) }
                    .fly()
                    .await;
        };
        tokio::spawn(refresh.boxed());
    }
}

impl Trip<'_> {
    fn route(&self) -> super::flights::Route {
        self.query.route(&self.miss.variant)
    }

    pub fn is_unshared(&self) -> bool {
        self.cache.unshared.get(&self.query.key.id()).is_some_and(|until| now() < until)
    }

    /// Whether the cache asks for the whole object in the client's stead.
    fn asks_for_all(&self) -> bool {
        self.query.is_for_everyone()
            && !self.query.request.fields.has(Name::Range)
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
        // One round may show the variant, and one more may end in a purge or a pilot that leaves.
        for _ in 0..3 {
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
                    Lookup::Miss(miss) => {
                        (self.miss, self.pilot) =
                            (Miss { variant: self.miss.variant.clone(), ..miss }, Some(pilot));
                        break;
                    }
                },
            };
            match passenger.landing().await {
                Some(Landing::Shared(stored)) if cache.store.purges.has_killed(&stored) => {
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
                    return Some(Ok((stored.answer(&query.request, now()), status)));
                }
                Some(Landing::Failed(error)) => {
                    return Some(self.stale_for_error(None).ok_or(error));
                }
                Some(Landing::ServerError) => {
                    return self.stale_for_error(Some(StatusCode::INTERNAL_SERVER_ERROR)).map(Ok);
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
        let request = if !validators.is_empty() || (is_conditional && self.asks_for_all()) {
            self.asking(&validators)
        } else {
            self.query.request.clone()
        };
        let result = self.source.ask(&request).await;
        self.land(result).await
    }

    fn asking(&self, validators: &Fields) -> Arc<Request> {
        let replace = |request: &mut Request| {
            conditional::replace_conditions(&mut request.fields, validators)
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
                return Ok(Box::pin(self.freshen(&stale, update, status)).await);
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
                return self.stale_for_error(None).ok_or(error);
            }
        };
        if matches!(response.status().as_u16(), 500 | 502..=504)
            && let Some(answer) = self.stale_for_error(Some(response.status()))
        {
            self.announce(Landing::ServerError);
            return Ok(answer);
        }
        Ok(self.admit(response).await)
    }

    /// The stale copy, if it may stand in for this status, or for an origin that gave none.
    fn stale_for_error(&self, status: Option<StatusCode>) -> Option<(Response, CacheStatus)> {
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
        is_allowed.then(|| (stale.answer(&self.query.request, now), status))
    }

    pub fn timing(&self) -> Timing {
        Timing { asked: self.miss.departure.time, answered: now() }
    }

    pub fn announce(&self, landing: Landing) {
        self.pilot.iter().for_each(|pilot| pilot.land(landing.clone()));
    }
}
