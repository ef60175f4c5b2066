//! A miss: joining a fetch or making one, and what the cache does with the response.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};

use super::fill::Fill;
use super::flights::{Landing, Pilot, Seat};
use super::rules::{Reuse, Selector, Timing, conditional, range};
use super::spool::Refetch;
use super::store::on_disk;
use super::stored::{Content, Head, Stored};
use super::{Cache, Lookup, Miss, Query, Source, now};
use crate::http::{Body, CacheStatus, Request, Response};
use crate::origin::OriginError;

/// How long one response that cannot be shared keeps its URL's requests from waiting for each other.
const UNSHARED_FOR: i64 = 120_000;
/// How far ahead of a fill a range may start, and still wait for it.
const RANGE_REACH: u64 = 1 << 20;
/// What one request for a range is reckoned to cost at least, in bytes.
const RANGE_COST: u64 = 256 << 10;

pub type Answer = Result<(Response, CacheStatus), OriginError>;

/// Marks a response that came from a peer's cache.
#[derive(Clone, Copy)]
pub struct FromPeer;

/// One request on its way past the cache.
struct Trip<'a> {
    cache: &'a Arc<Cache>,
    query: &'a Query,
    miss: Miss,
    source: &'a Source,
    pilot: Option<Pilot>,
}

impl Cache {
    /// Answers a miss from `source`, or from a fetch that another request has started.
    pub async fn fetch(self: &Arc<Self>, query: &Query, miss: Miss, source: &Source) -> Answer {
        let mut trip = Trip { cache: self, query, miss, source, pilot: None };
        if let Some(answer) = trip.join().await {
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
        source: &Source,
    ) -> Answer {
        let mut trip = Trip { cache: self, query, miss, source, pilot: None };
        trip.pilot = trip.pilot_seat();
        trip.land(Ok(response)).await
    }

    /// Fetches the whole object for nobody in particular, unless that is under way.
    pub fn refresh(self: &Arc<Self>, query: &Query, miss: Miss, source: Source) {
        let (cache, mut query) = (self.clone(), query.clone());
        query.request.method = Method::GET;
        query.request.headers.remove(header::RANGE);
        let Seat::Pilot(pilot) = self.flights.board((query.key.clone(), miss.variant.clone()))
        else {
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
        (self.query.key.clone(), self.miss.variant.clone())
    }

    fn is_unshared(&self) -> bool {
        self.cache.unshared.get(&self.query.key.id()).is_some_and(|until| now() < until)
    }

    /// Whether the cache asks for the whole object in the client's stead.
    fn asks_for_all(&self) -> bool {
        self.query.is_for_everyone()
            && !self.query.request.headers.contains_key(header::RANGE)
            && !self.is_unshared()
    }

    fn pilot_seat(&self) -> Option<Pilot> {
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
                    Lookup::Hit(response, status, _) => return Some(Ok((response, status))),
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
                    if !stored.head.selector.matches(&query.request.headers) =>
                {
                    self.miss.variant = stored.head.selector.for_request(&query.request.headers);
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
            None => {
                spool.len().is_some() || !self.query.request.headers.contains_key(header::RANGE)
            }
        }
    }

    async fn fly(mut self) -> Answer {
        self.miss.departure = self.cache.departure();
        let validators = self.miss.validators();
        let request = if validators.is_empty() && !self.asks_for_all() {
            self.query.request.clone()
        } else {
            self.asking(validators)
        };
        let result = (self.source)(request).await;
        self.land(result).await
    }

    fn asking(&self, validators: HeaderMap) -> Request {
        self.query
            .request
            .with_headers(|headers| conditional::replace_conditions(headers, validators))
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
            .map(|update| (update.status(), update.headers().clone()));
        if let (Some((status, update)), Some(stale)) = (update, self.miss.stale.clone()) {
            let is_confirmed = match status {
                StatusCode::NOT_MODIFIED => conditional::confirms(&stale.head.headers, &update),
                // RFC 9111, 4.3.5.
                _ => !validators.is_empty() && conditional::validators(&update) == validators,
            };
            if is_confirmed {
                return Ok(self.freshen(&stale, update, status).await);
            }
            self.cache.store.remove(stale.head.slot());
            self.miss.stale = None;
            // A 304 about some other response answers nothing that the client asked.
            if status == StatusCode::NOT_MODIFIED {
                result = (self.source)(self.asking(HeaderMap::new())).await;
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

    fn timing(&self) -> Timing {
        Timing { asked: self.miss.departure.time, answered: now() }
    }

    fn announce(&self, landing: Landing) {
        self.pilot.iter().for_each(|pilot| pilot.land(landing.clone()));
    }

    /// Lets the waiting requests have the response, if it is fresh, and notes that for later ones.
    fn share(&self, stored: Option<&Arc<Stored>>) {
        let object = self.query.key.id();
        match stored.filter(|stored| stored.head.freshness.left(now()) > 0) {
            Some(stored) => {
                self.cache.unshared.remove(&object);
                self.announce(Landing::Shared(stored.clone()));
            }
            None => {
                if self.query.is_for_everyone() {
                    self.cache.unshared.insert(object, now() + UNSHARED_FOR);
                }
                self.announce(Landing::Private);
            }
        }
    }

    /// Gives a stale response the fields of the 304 that has confirmed it (RFC 9111, 4.3.4).
    async fn freshen(
        self,
        stale: &Stored,
        update: HeaderMap,
        status: StatusCode,
    ) -> (Response, CacheStatus) {
        let (store, timing) = (&self.cache.store, self.timing());
        let headers = owned(&conditional::updated(&stale.head.headers, &update));
        let is_same_variant =
            Selector::new(&headers, &self.query.request.headers) == stale.head.selector;
        let freshness =
            self.query.storable(stale.head.status, &headers, timing).filter(|_| is_same_variant);
        let as_it_was = super::rules::Freshness { born: timing.asked, ..stale.head.freshness };
        let head = Head {
            headers,
            freshness: freshness.unwrap_or(as_it_was),
            stamp: self.miss.departure.stamp,
            ..stale.head.clone()
        };

        let mut content = stale.content.clone();
        let is_kept =
            freshness.is_some() && store.purges.spares(&head) && !store.purges.has_killed(stale);
        // What must be validated at every use gains nothing from a write.
        let is_worth_writing = is_kept && head.freshness.lifetime > 0;
        if let (Content::File(file), Some(disk), true) =
            (content.clone(), store.disk.clone(), is_worth_writing)
        {
            let head = head.clone();
            content = on_disk(move || disk.rewrite_head(&head, &file))
                .await
                .map_or(content, Content::File);
        }
        let stored = Stored::new(head, content);
        if is_kept {
            store.memory.insert(stored.clone(), timing.answered);
        } else if self.query.is_for_everyone() {
            store.remove(stale.head.slot());
        }
        if is_worth_writing {
            let (store, stored) = (store.clone(), stored.clone());
            tokio::spawn(async move { store.persist(stored).await });
        }
        self.share(is_kept.then_some(&stored));
        let status = CacheStatus {
            forward_status: Some(status),
            stored: is_kept,
            ..CacheStatus::forwarded(self.miss.why)
        };
        (stored.answer(&self.query.request, timing.answered), status)
    }

    /// Stores a whole response if it may, and answers the client from it as it arrives.
    async fn admit(mut self, mut response: Response) -> (Response, CacheStatus) {
        let Self { cache, query, .. } = self;
        let detail = response.extensions().get::<FromPeer>().map(|_| "peer");
        let status = CacheStatus { detail, ..CacheStatus::forwarded(self.miss.why) };
        if query.request.method != Method::GET {
            return (response, status);
        }
        let Some(head) = self.head_to_store(&response) else {
            self.pass_over(&response);
            return (for_client(response, &query.request), status);
        };
        let Some(fill) = Fill::begin(&cache.store, response.body().len()).await else {
            self.pass_over(&response);
            return (for_client(response, &query.request), status);
        };

        let stored = Stored::new(head.clone(), Content::Spool(fill.spool.clone()));
        self.pilot = self.pilot.take().or_else(|| self.pilot_seat());
        self.share(Some(&stored));
        let mut answer = stored.answer(&query.request, now());
        // `Age` would say that this did not come from the origin just now (RFC 9111, 5.1).
        if !response.headers().contains_key(header::AGE) {
            answer.headers_mut().remove(header::AGE);
        }
        let body = std::mem::replace(response.body_mut(), Body::EMPTY);
        let is_empty = body.len() == Some(0);
        let filling = fill.run(head.clone(), body, self.refetch(head), self.pilot);
        // With no last byte to hold back, this is how the next request comes to be a hit.
        if is_empty {
            filling.await
        } else {
            drop(tokio::spawn(filling))
        }
        (answer, CacheStatus { stored: true, ..status })
    }

    fn head_to_store(&self, response: &Response) -> Option<Head> {
        let (mut status, mut headers) = (response.status(), response.headers());
        let whole;
        // Players ask for `bytes=0-`, and that is the whole object.
        if status == StatusCode::PARTIAL_CONTENT {
            range::delivered(headers)
                .filter(|(part, len)| *part == (0..*len) && response.body().len() == Some(*len))?;
            whole = headers
                .iter()
                .filter(|(name, _)| *name != header::CONTENT_RANGE)
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect();
            (status, headers) = (StatusCode::OK, &whole);
        }
        Some(Head {
            freshness: self.query.storable(status, headers, self.timing())?,
            key: self.query.key.clone(),
            status,
            selector: Selector::new(headers, &self.query.request.headers),
            headers: owned(headers),
            family: 0,
            is_variant: false,
            stamp: self.miss.departure.stamp,
        })
    }

    /// Draws the consequences of a response that is not stored.
    fn pass_over(mut self, response: &Response) {
        match response.status().as_u16() {
            500.. => return self.announce(Landing::ServerError),
            // These say nothing of the object.
            304 | 412 | 416 | 429 => return self.announce(Landing::Private),
            206 => self.announce(Landing::Private),
            _ => self.share(None),
        }
        if let Some(stale) = self.miss.stale.take().filter(|_| self.query.is_for_everyone()) {
            self.cache.store.remove(stale.head.slot());
        }
        self.pilot = None;
        if self.are_ranges_dearer_than_whole(response) {
            self.cache.refresh(self.query, self.miss, self.source.clone());
        }
    }

    /// Rent or buy: the whole object is fetched once its ranges, two at least, have cost half of it.
    fn are_ranges_dearer_than_whole(&self, response: &Response) -> bool {
        let Some((part, len)) = range::delivered(response.headers())
            .filter(|_| response.status() == StatusCode::PARTIAL_CONTENT)
        else {
            return false;
        };
        let (object, costs) = (self.query.key.id(), &self.cache.range_costs);
        let earlier = costs.remove(&object).map(|(_, cost)| cost);
        let cost = earlier.unwrap_or(0).saturating_add(RANGE_COST.max(part.end - part.start));
        if earlier.is_none() || cost < len / 2 {
            costs.insert(object, cost);
            return false;
        }
        self.query.is_for_everyone()
            && !self.is_unshared()
            && self.query.storable(StatusCode::OK, response.headers(), self.timing()).is_some()
    }

    /// The request that brought `head` is repeated, so only a response for everyone will do.
    fn refetch(&self, head: Head) -> Refetch {
        let (source, query) = (self.source.clone(), self.query.clone());
        let (status, validators) = (head.status, conditional::validators(&head.headers));
        Box::new(move || {
            let response = source(query.request.with_headers(|headers| {
                conditional::replace_conditions(headers, HeaderMap::new());
                headers.remove(header::RANGE);
            }));
            let (query, validators) = (query.clone(), validators.clone());
            let body = async move {
                let response = response.await.ok()?;
                query.storable(
                    status,
                    response.headers(),
                    Timing { asked: now(), answered: now() },
                )?;
                (response.status() == status
                    && conditional::validators(response.headers()) == validators)
                    .then(|| response.into_body())
            };
            body.boxed()
        })
    }
}

/// Whether a response that is not stored has the validator that the client asks about.
pub fn is_current_at_client(response: &Response, request: &Request) -> bool {
    conditional::has_validator(response.headers())
        && conditional::is_not_modified(&request.headers, response.status(), response.headers())
}

/// The cache may have taken the client's conditions out of the request, so it must apply them.
fn for_client(response: Response, request: &Request) -> Response {
    if is_current_at_client(&response, request) {
        conditional::not_modified(response)
    } else {
        response
    }
}

/// A copy whose values do not keep a whole read buffer alive.
fn owned(headers: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| {
        HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
    };
    headers.iter().map(|(name, value)| (name.clone(), copy(value))).collect()
}
