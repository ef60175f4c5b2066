//! Finds out whether the answer to a request with credentials is what anybody gets.
//!
//! A date, or an `ETag` that is made of one, cannot show that: two users' files can have the same. So the
//! cache asks once more without the credentials. If that answer is the same, it is the one that is stored.
//! So a site's static files are cached although every visitor has an analytics cookie.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::StatusCode;
use offramp_http::fields::Field;
use offramp_http::{Name, Names, Request};
use offramp_transport::{Body, Response};
use tokio::time::Instant;

use crate::fetch::Fetch;
use crate::rules::{Directives, conditional, is_credential, range};
use crate::stored::Stored;
use crate::{Query, SHORT_BODY, now};

/// How long a short body is held back, so that it can be compared.
const READ_WITHIN: Duration = Duration::from_millis(250);
/// How long a URL is left alone once it has been tried.
const TRY_AGAIN_AFTER: i64 = 600_000;

/// What two answers must have in common. Only short bodies are compared.
pub struct Likeness {
    modified: i64,
    is_coded: bool,
    len: u64,
    body: Option<Bytes>,
}

impl Likeness {
    /// A site that compresses does so only for the `anonymous` answer.
    fn is_like(&self, anonymous: &Self, compresses: bool) -> bool {
        let is_compressed = compresses && anonymous.is_coded && !self.is_coded;
        self.modified == anonymous.modified
            && (is_compressed || (self.len, &self.body) == (anonymous.len, &anonymous.body))
    }

    async fn of(response: &mut Response) -> Option<Self> {
        let modified = response.head.fields().date(Name::LastModified)?;
        let is_coded = response.head.fields().has(Name::ContentEncoding);
        let len = match response.status() {
            StatusCode::OK => response.body.length(),
            StatusCode::PARTIAL_CONTENT => Some(range::delivered(&response.head.fields())?.1),
            _ => return None,
        };
        if let Some(len) = len.filter(|len| *len > SHORT_BODY) {
            return Some(Self { modified, is_coded, len, body: None });
        }
        let body = std::mem::take(&mut response.body);
        (response.body, _) = body.read_ahead(SHORT_BODY + 1, Instant::now() + READ_WITHIN).await;
        let Body::Full(body) = &response.body else { return None };
        let count = body.len() as u64;
        let is_whole = len.unwrap_or(count) == count;
        is_whole.then(|| Self { modified, is_coded, len: count, body: Some(body.clone()) })
    }
}

impl Query {
    /// A plain GET of all of it.
    pub(crate) fn without_credentials(&self) -> Self {
        const OF_CLIENT: Names = conditional::CONDITIONS.with(Name::Range).with(Name::IfRange);
        let strip = |request: &mut Request| {
            let stays =
                |field: &Field<'_>| !is_credential(*field) && !OF_CLIENT.contains(field.name);
            request.fields = request.fields.iter().filter(stays).collect();
        };
        let (request, asked) = (Arc::new(self.request.changed(strip)), Directives::default());
        Self { request, asked, first_slices: None, ..self.clone() }
    }
}

impl Fetch<'_> {
    /// For a response that is not stored. `Some` if only the request's credentials stand in the way.
    pub async fn likeness_of(&self, response: &mut Response) -> Option<Likeness> {
        let (query, tried) = (self.query, &self.cache.asked_anonymously);
        let fields = response.head.fields();
        if !fields.has(Name::LastModified)
            || !query.is_for_everyone()
            || !query.has_credentials()
            || tried.get(&query.key.id()).is_some_and(|until| now() < until)
        {
            return None;
        }
        // A page that forbids storing ends here, before its request is copied.
        query.may_store(StatusCode::OK, &fields).then_some(())?;
        query.without_credentials().storable(StatusCode::OK, &fields, self.timing())?;
        Box::pin(Likeness::of(response)).await
    }

    /// Validates the stale copy without the credentials, in the background, so that it is fresh again.
    pub fn renew_public_copy(&self) {
        let is_stale = |stale: &Arc<Stored>| {
            stale.head.freshness.under(&self.query.site).is_some_and(|it| it.left(now()) <= 0)
        };
        if self.miss.stale.as_ref().is_some_and(is_stale) && self.query.is_for_everyone() {
            let query = self.query.without_credentials();
            self.cache.refresh(&query, self.miss.clone(), self.source.clone());
        }
    }

    /// Asks in the background. Further requests wait for that, as for any fetch.
    pub fn store_public_copy(&self, likeness: Likeness) {
        let Some(leader) = self.try_lead() else { return };
        let (cache, source) = (self.cache.clone(), self.source.clone());
        let (query, object) = (self.query.without_credentials(), self.query.key.id());
        let miss = cache.miss(self.miss.why, self.miss.variant.clone());
        cache.asked_anonymously.insert(object, now() + TRY_AGAIN_AFTER);
        cache.unshared.remove(&object);
        let ask = async move {
            let fetch = Fetch::new(&cache, &query, miss, &source);
            let fetch = Fetch { leader: Some(leader), is_for_cache: true, ..fetch };
            let Ok(mut response) = source.ask(&query.request).await else { return };
            let compresses = !query.site.treatment.compress.is_empty();
            let anonymous = Likeness::of(&mut response).await;
            if !anonymous.is_some_and(|it| likeness.is_like(&it, compresses)) {
                return fetch.share(None);
            }
            if fetch.finish(Ok(response)).await.is_ok_and(|(_, status)| status.stored) {
                cache.asked_anonymously.remove(&object);
            }
        };
        tokio::spawn(ask.boxed());
    }
}
