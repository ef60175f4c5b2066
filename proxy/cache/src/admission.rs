//! What the cache does with a response that has come: store it, freshen a stale one, or pass it on.

use std::sync::Arc;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_http::fields::Field;
use offramp_http::{CacheOutcome, CacheStatus, Fields, Name, Request, Template};

use super::fetch::{Answer, Fetch};
use super::fill::Fill;
use super::lock::FetchResult;
use super::rules::{conditional, goes_with_body, range};
use super::spool::Refetch;
use super::store::on_disk;
use super::stored::{Content, Head, Part, Stored};
use super::{Query, UNSHARED_FOR, now, timing_since};
use offramp_transport::{Body, Response, Supplier};

/// What one request for a range is reckoned to cost at least, in bytes.
const RANGE_COST: u64 = 256 << 10;

impl Fetch<'_> {
    /// Lets the waiting requests have the response, if it is for all, and notes that for later ones.
    pub fn share(&self, stored: Option<&Arc<Stored>>) {
        let object = self.query.key.id();
        match stored.filter(|stored| stored.head.freshness.is_for_all(stored.head.fields())) {
            Some(stored) => {
                self.note_shared();
                self.cache.unshared.remove(&object);
                self.announce(FetchResult::Shared(stored.clone()));
            }
            None => {
                if self.query.is_for_everyone() {
                    self.cache.unshared.insert(object, now() + UNSHARED_FOR);
                }
                self.announce(FetchResult::Private);
            }
        }
    }

    /// Gives a stale response the fields of the 304 that has confirmed it (RFC 9111, 4.3.4).
    pub async fn freshen(mut self, stale: &Stored, update: Fields, status: StatusCode) -> Answer {
        let (store, timing) = (&self.cache.store, self.timing());
        let is_of_use = |field: &Field<'_>| !self.miss.is_personal || goes_with_body(field);
        let mut fields =
            conditional::updated(stale.head.fields().iter().filter(is_of_use), &update);
        // The origin knows nothing of that.
        if !self.query.site.treatment.compress.is_empty()
            && stale.head.fields().has_token(Name::Vary, "accept-encoding")
        {
            super::compression::add_vary(&mut fields);
        }
        let is_same_variant = self.query.selector(&fields).has_same_fields(&stale.head.selector);
        let storable_for = |query: &Query| {
            query.storable(stale.head.status, &fields, timing).filter(|_| is_same_variant)
        };
        let freshness = storable_for(self.query);
        // A 304 for one user says nothing of the copy for others, so that stays as it is.
        let is_for_one =
            freshness.is_none_or(|it| it.is_personal()) && self.query.has_credentials();
        let for_anybody =
            is_for_one.then(|| storable_for(&self.query.without_credentials())).flatten();
        let freshness = freshness.filter(|_| for_anybody.is_none());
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
        let is_worth_writing = is_kept && head.freshness.lifetime.seconds > 0;
        if is_worth_writing && let (Content::File(file), Some(disk)) = (&content, &store.disk) {
            let (head, file, disk) = (head.clone(), file.clone(), disk.clone());
            let rewritten = on_disk(move || disk.rewrite_head(&head, &file)).await;
            content = rewritten.map_or(content, Content::File);
        }
        let stored = Stored::new(head, content);
        if is_kept {
            store.renew(stored.clone());
        } else if self.query.is_for_everyone() && for_anybody.is_none() {
            store.remove(stale.head.slot());
        }
        if is_worth_writing {
            tokio::spawn(store.clone().persist(stored.clone()));
        }
        self.share(is_kept.then_some(&stored));
        let status = CacheStatus {
            outcome: CacheOutcome::Revalidated,
            forward_status: Some(status),
            stored: is_kept,
            ..CacheStatus::forwarded(self.miss.why)
        };
        self.leader = None;
        if for_anybody.is_some_and(|freshness| freshness.left(now()) > 0) {
            self.renew_public_copy();
        }
        match self.answer_from(&stored, status).await {
            Some(answer) => Ok(answer),
            None => Ok((self.ask_plainly().await?, CacheStatus::forwarded(self.miss.why))),
        }
    }

    /// Stores a whole response if it may, and answers the client from it as it arrives.
    pub async fn admit(self, response: Response) -> Answer {
        let detail = (response.supplier == Supplier::Peer).then_some("peer");
        let status = CacheStatus { detail, ..CacheStatus::forwarded(self.miss.why) };
        if self.query.request.method != Method::GET {
            return Ok((response, status));
        }
        if self.may_lack_fields(&response) {
            return self.pass_on(response, status).await;
        }
        if let Some((head, range)) = self.outline_for(&response) {
            return Box::pin(self.store_outline(head, range, response, status)).await;
        }
        match self.head_to_store(&response) {
            Some(head) => Box::pin(self.store(head, response, status)).await,
            None => self.pass_on(response, status).await,
        }
    }

    /// A 206 need not repeat what a client that sends `If-Range` has already, such as the type and the
    /// coding (RFC 9110, 15.3.7). A peer that answers from its cache does repeat it.
    fn may_lack_fields(&self, response: &Response) -> bool {
        response.status() == StatusCode::PARTIAL_CONTENT
            && !self.is_widened
            && self.query.request.fields.has(Name::IfRange)
            && (response.supplier == Supplier::Origin
                || !response.head.fields().has(Name::ContentType))
    }

    async fn pass_on(mut self, mut response: Response, status: CacheStatus) -> Answer {
        let likeness = self.likeness_of(&mut response).await;
        if response.status() == StatusCode::PARTIAL_CONTENT
            && self.query.is_for_everyone()
            && self.is_widened
            && likeness.is_none()
        {
            self.cache.note_unsliced(self.query);
        }
        let buys_whole = self.pass_over(&response);
        if let Some(likeness) = likeness {
            self.store_public_copy(likeness);
        }
        if self.is_widened {
            response = Box::pin(self.narrow(response)).await?;
        }
        if buys_whole {
            self.cache.refresh(self.query, self.miss, self.source.clone());
        }
        Ok((for_client(response, &self.query.request), status))
    }

    async fn store(mut self, head: Head, response: Response, status: CacheStatus) -> Answer {
        let Self { cache, query, .. } = self;
        let Some(mut fill) = Fill::begin(&cache.store, response.body.length()).await else {
            return self.pass_on(response, status).await;
        };
        // It would still be found before a response that is selected otherwise.
        let is_elsewhere = |stale: &Arc<Stored>| !stale.head.answers_same_requests(&head);
        if let Some(stale) = self.miss.stale.take().filter(is_elsewhere) {
            cache.store.remove(stale.head.slot());
        }
        let stored = Stored::new(head.clone(), Content::Spool(fill.spool.clone()));
        self.leader = self.leader.take().or_else(|| self.try_lead());
        self.share(Some(&stored));
        let part = |range| stored.content.part(range);
        let mut answer = stored.answer_with(&query.request, head.age_on_arrival(now()), part);
        if let Some(names) = response.head.fields().get(Name::Trailer) {
            answer.head.change_fields(|fields| fields.append(Name::Trailer, names));
        }
        // An origin that ignores ranges would send all that lies before each further one again.
        fill.is_for_cache = self.is_for_cache
            || answer.body.length().is_some_and(|len| {
                answer.status() == StatusCode::PARTIAL_CONTENT && Some(len) < response.body.length()
            });
        let body = response.body;
        let is_empty = body.length() == Some(0);
        let filling = fill.run(head.clone(), body, self.refetch(head), self.leader);
        // With no last byte to hold back, this is how the next request comes to be a hit.
        if is_empty {
            filling.await
        } else {
            drop(tokio::spawn(filling))
        }
        Ok((answer, CacheStatus { stored: true, ..status }))
    }

    fn head_to_store(&self, response: &Response) -> Option<Head> {
        let (mut status, fields) = (response.status(), response.head.fields());
        // Players ask for `bytes=0-`, and that is the whole object.
        if status == StatusCode::PARTIAL_CONTENT {
            range::delivered(&fields)
                .filter(|(part, len)| *part == (0..*len) && response.body.length() == Some(*len))?;
            status = StatusCode::OK;
        }
        // Most that are not stored end here, before their fields are copied.
        self.query.storable(status, &fields, self.timing())?;
        let mut fields = fields.into_owned();
        if status != response.status() {
            fields.remove(Name::ContentRange);
        }
        self.head_of(status, fields)
    }

    /// `None` if it may not be stored.
    pub fn head_of(&self, status: StatusCode, mut fields: Fields) -> Option<Head> {
        let freshness = self.query.storable(status, &fields, self.timing())?;
        fields.remove(Name::Trailer);
        Some(Head {
            freshness,
            key: self.query.key.clone(),
            status,
            selector: self.query.selector(&fields),
            template: Template::new(&fields),
            family: 0,
            is_variant: false,
            stamp: self.miss.departure.stamp,
            part: Part::Whole,
        })
    }

    /// Draws the consequences of a response that is not stored whole. Returns whether to fetch all of it now.
    fn pass_over(&mut self, response: &Response) -> bool {
        let status = response.status().as_u16();
        // These say nothing of the object.
        let is_about_object = !matches!(status, 304 | 412 | 416 | 429 | 500..);
        match status {
            500.. => self.announce(FetchResult::ServerError),
            _ if !is_about_object || status == 206 => self.announce(FetchResult::Private),
            _ => self.share(None),
        }
        self.leader = None;
        let is_superseded = is_about_object && self.query.is_for_everyone();
        if let Some(stale) = self.miss.stale.take().filter(|_| is_superseded) {
            self.cache.store.remove(stale.head.slot());
        }
        self.are_ranges_dearer_than_whole(response)
    }

    /// Rent or buy: the whole object is fetched once its ranges, two at least, have cost half of it.
    fn are_ranges_dearer_than_whole(&self, response: &Response) -> bool {
        let delivered = range::delivered(&response.head.fields());
        let (StatusCode::PARTIAL_CONTENT, Some((part, len))) = (response.status(), delivered)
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

    /// The request that brought `head` is repeated, so only a response for everyone will do. Another server
    /// may give it another validator, so the spool compares the bytes instead.
    fn refetch(&self, head: Head) -> Refetch {
        let (source, query) = (self.source.clone(), self.query.clone());
        let (status, template) = (head.status, head.template);
        Box::new(move || {
            let narrowing = conditional::CONDITIONS.with(Name::Range);
            let request = query.request.changed(|request| request.fields.remove_any(narrowing));
            let (source, query, template) = (source.clone(), query.clone(), template.clone());
            let body = async move {
                let response = source.ask(&request).await.ok()?;
                query.storable(status, &response.head.fields(), timing_since(now()))?;
                let coding = template.fields().get(Name::ContentEncoding);
                let is_alike = response.status() == status
                    && response.head.fields().get(Name::ContentEncoding) == coding;
                is_alike.then_some(response.body)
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
