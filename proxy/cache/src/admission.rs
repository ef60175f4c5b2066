//! What the cache does with a response that has come: store it, freshen a stale one, or pass it on.

use std::sync::Arc;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_http::{Fields, Name};

use super::fetch::Trip;
use super::fill::Fill;
use super::flights::Landing;
use super::rules::{Selector, Timing, conditional, range};
use super::spool::Refetch;
use super::store::on_disk;
use super::stored::{Content, Head, Stored};
use super::{UNSHARED_FOR, now};
use offramp_http::{CacheStatus, Request, Template};
use offramp_transport::{Body, Response};

/// What one request for a range is reckoned to cost at least, in bytes.
const RANGE_COST: u64 = 256 << 10;

impl Trip<'_> {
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
    pub async fn freshen(
        self,
        stale: &Stored,
        update: Fields,
        status: StatusCode,
    ) -> (Response, CacheStatus) {
        let (store, timing) = (&self.cache.store, self.timing());
        let fields = conditional::updated(stale.head.fields(), &update);
        let is_same_variant =
            Selector::new(&fields, &self.query.request.fields) == stale.head.selector;
        let freshness =
            self.query.storable(stale.head.status, &fields, timing).filter(|_| is_same_variant);
        let as_it_was = super::rules::Freshness { born: timing.asked, ..stale.head.freshness };
        let head = Head {
            template: Template::new(&fields),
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
    pub async fn admit(self, response: Response) -> (Response, CacheStatus) {
        let query = self.query;
        let detail = response.is_from_peer.then_some("peer");
        let status = CacheStatus { detail, ..CacheStatus::forwarded(self.miss.why) };
        if query.request.method != Method::GET {
            return (response, status);
        }
        let Some(head) = self.head_to_store(&response) else {
            self.pass_over(&response);
            return (for_client(response, &query.request), status);
        };
        Box::pin(self.store(head, response, status)).await
    }

    async fn store(
        mut self,
        head: Head,
        response: Response,
        status: CacheStatus,
    ) -> (Response, CacheStatus) {
        let Self { cache, query, .. } = self;
        let Some(fill) = Fill::begin(&cache.store, response.body.length()).await else {
            self.pass_over(&response);
            return (for_client(response, &query.request), status);
        };

        let stored = Stored::new(head.clone(), Content::Spool(fill.spool.clone()));
        self.pilot = self.pilot.take().or_else(|| self.pilot_seat());
        self.share(Some(&stored));
        // `Age` would say that this did not come from the origin just now (RFC 9111, 5.1).
        let age = head.fields().has(Name::Age).then(|| head.freshness.age(now()) as u64);
        let answer = stored.answer_aged(&query.request, age);
        let body = response.body;
        let is_empty = body.length() == Some(0);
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
        let (mut status, fields) = (response.status(), response.head.fields());
        // Players ask for `bytes=0-`, and that is the whole object.
        if status == StatusCode::PARTIAL_CONTENT {
            range::delivered(&fields)
                .filter(|(part, len)| *part == (0..*len) && response.body.length() == Some(*len))?;
            status = StatusCode::OK;
        }
        let freshness = self.query.storable(status, &fields, self.timing())?;
        let mut fields = fields.into_owned();
        if status != response.status() {
            fields.remove(Name::ContentRange);
        }
        Some(Head {
            freshness,
            key: self.query.key.clone(),
            status,
            selector: Selector::new(&fields, &self.query.request.fields),
            template: Template::new(&fields),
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
        let Some((part, len)) = range::delivered(&response.head.fields())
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
            && self.query.storable(StatusCode::OK, &response.head.fields(), self.timing()).is_some()
    }

    /// The request that brought `head` is repeated, so only a response for everyone will do.
    fn refetch(&self, head: Head) -> Refetch {
        let (source, query) = (self.source.clone(), self.query.clone());
        let (status, validators) = (head.status, conditional::validators(head.fields()));
        Box::new(move || {
            let whole = |request: &mut Request| {
                request.fields.remove_any(conditional::CONDITIONS.with(Name::Range))
            };
            let (source, request) = (source.clone(), query.request.changed(whole));
            let (query, validators) = (query.clone(), validators.clone());
            let body = async move {
                let response = source.ask(&request).await.ok()?;
                query.storable(
                    status,
                    &response.head.fields(),
                    Timing { asked: now(), answered: now() },
                )?;
                (response.status() == status
                    && conditional::validators(&response.head.fields()) == validators)
                    .then_some(response.body)
            };
            body.boxed()
        })
    }
}

/// Whether a response that is not stored has the validator that the client asks about.
pub fn is_current_at_client(response: &Response, request: &Request) -> bool {
    request.fields.has_any(conditional::CONDITIONS)
        && conditional::has_validator(&response.head.fields())
        && conditional::is_not_modified(&request.fields, response.status(), &response.head.fields())
}

/// The cache may have taken the client's conditions out of the request, so it must apply them.
fn for_client(mut response: Response, request: &Request) -> Response {
    if is_current_at_client(&response, request) {
        response.head.make_not_modified();
        response.body = Body::EMPTY;
    }
    response
}
