//! A miss: joining another request's fetch, or making one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_http::{CacheOutcome, CacheStatus, Fields, Name, Request};

use super::lock::{FetchResult, Leader, LockKey, Role};
use super::rules::{Span, Timing, conditional, range};
use super::slices::ask_other_servers;
use super::stored::Stored;
use super::{Cache, Miss, Outline, Query, Source, now, timing_since};
use offramp_transport::{Body, OriginError, Response};

pub type Answer = Result<(Response, CacheStatus), OriginError>;

/// One request on its way past the cache.
pub(super) struct Fetch<'a> {
    pub cache: &'a Arc<Cache>,
    pub query: &'a Query,
    pub miss: Miss,
    pub source: &'a Arc<dyn Source>,
    pub leader: Option<Leader>,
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
        let mut fetch = Fetch::new(self, query, miss, source);
        if !fetch.is_unshared()
            && let Some(answer) = Box::pin(fetch.join()).await
        {
            return answer;
        }
        fetch.run().await
    }

    /// Takes in a response that a peer has sent in place of a handoff.
    pub async fn absorb(
        self: &Arc<Self>,
        query: &Query,
        miss: Miss,
        response: Response,
        source: &Arc<dyn Source>,
    ) -> Answer {
        let mut fetch = Fetch::new(self, query, miss, source);
        fetch.leader = fetch.try_lead();
        fetch.finish(Ok(response)).await
    }

    /// Fetches the whole object for nobody in particular, unless that is under way.
    pub fn refresh(self: &Arc<Self>, query: &Query, miss: Miss, source: Arc<dyn Source>) {
        let (cache, mut query) = (self.clone(), query.clone());
        query.request = Arc::new(query.request.changed(|request| {
            request.method = Method::GET;
            request.fields.remove(Name::Range);
        }));
        query.first_slices = miss.is_sliced().then_some(0..1);
        let Role::Leader(leader) = self.locks.acquire(query.lock_key(&miss.variant)) else {
            return;
        };
        let refresh = async move {
            let fetch = Fetch::new(&cache, &query, miss, &source);
            let _ = Fetch { leader: Some(leader), is_for_cache: true, ..fetch }.run().await;
        };
        tokio::spawn(refresh.boxed());
    }
}

impl<'a> Fetch<'a> {
    pub fn new(
        cache: &'a Arc<Cache>,
        query: &'a Query,
        miss: Miss,
        source: &'a Arc<dyn Source>,
    ) -> Self {
        Self { cache, query, miss, source, leader: None, is_for_cache: false, is_widened: false }
    }

    pub fn lock_key(&self) -> LockKey {
        self.query.lock_key(&self.miss.variant)
    }

    pub fn is_unshared(&self) -> bool {
        self.cache.is_unshared(self.query)
    }

    /// Whether the cache asks in the client's stead, for the whole object or for whole slices.
    pub fn asks_for_all(&self) -> bool {
        self.query.is_for_everyone()
            && (!self.query.request.fields.has(Name::Range) || self.wider_range().is_some())
            && !self.is_unshared()
    }

    pub fn try_lead(&self) -> Option<Leader> {
        match self.cache.locks.acquire(self.lock_key()) {
            Role::Leader(leader) => Some(leader),
            Role::Follower(_) => None,
        }
    }

    async fn run(mut self) -> Answer {
        self.miss.departure = self.cache.departure();
        let validators = self.miss.validators();
        let is_conditional = self.query.request.fields.has_any(conditional::CONDITIONS);
        self.is_widened = self.wider_range().is_some();
        let is_changed =
            self.is_widened || !validators.is_empty() || (is_conditional && self.asks_for_all());
        let request =
            if is_changed { self.asking(&validators) } else { self.query.request.clone() };
        let mut result = self.source.ask(&request).await;
        if let Some(version) = self.query.version {
            result = match result {
                Ok(response) => Box::pin(self.with_version(version, request, response)).await,
                failed => failed,
            };
        }
        self.finish(result).await
    }

    /// For the rest of a response. Its start may have come from another of the site's servers.
    async fn with_version(
        &self,
        version: u64,
        request: Arc<Request>,
        response: Response,
    ) -> Result<Response, OriginError> {
        let suits = |response: &Response| {
            let span = Span::of(response.status(), &response.head.fields());
            span.is_some_and(|span| span.version == version)
        };
        if suits(&response) || !response.status().is_success() {
            return Ok(response);
        }
        let query = Query { request, ..self.query.clone() };
        let (response, server) = ask_other_servers(&query, &**self.source, response, suits).await;
        server.map(|_| response).ok_or(OriginError::Failed)
    }

    fn asking(&self, validators: &Fields) -> Arc<Request> {
        let replace = |request: &mut Request| {
            conditional::replace_conditions(&mut request.fields, validators);
            if let Some(wider) = self.wider_range().filter(|_| self.is_widened) {
                range::ask_for(&mut request.fields, wider);
                // The cache judges it itself. With it, a 206 may lack fields that an outline needs.
                request.fields.remove(Name::IfRange);
            }
        };
        Arc::new(self.query.request.changed(replace))
    }

    pub async fn finish(mut self, mut result: Result<Response, OriginError>) -> Answer {
        let validators = self.miss.validators();
        // One request that the origin chokes on does not show that it is silent.
        if self.miss.stale.is_some() && self.cache.store.purges.doubt.is_any() {
            let has_answered = matches!(result, Ok(_) | Err(OriginError::Failed));
            self.cache.note_origin(self.query, has_answered);
        }
        let is_head = self.query.request.method == Method::HEAD;
        let is_update = |response: &&Response| match response.status() {
            StatusCode::NOT_MODIFIED => !validators.is_empty(),
            status => is_head && status == StatusCode::OK,
        };
        let update = result.as_ref().ok().filter(is_update);
        let update = update.map(|update| (update.status(), update.head.fields().into_owned()));
        if let (Some((status, update)), Some(stale)) = (update, self.miss.stale.clone()) {
            let stored = stale.head.fields();
            let is_confirmed = match status {
                StatusCode::NOT_MODIFIED => conditional::confirms(stored, &update),
                // RFC 9111, 4.3.5.
                _ if validators.is_empty() => false,
                _ => conditional::validators(&update) == conditional::validators(stored),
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
                self.announce(FetchResult::Failed(error));
                return self.stale_for_error(None).await.ok_or(error);
            }
        };
        if matches!(response.status().as_u16(), 500 | 502..=504)
            && let Some(answer) = self.stale_for_error(Some(response.status())).await
        {
            self.announce(FetchResult::ServerError);
            return Ok(answer);
        }
        self.admit(response).await
    }

    /// The stale copy, if it may stand in for this status, or for an origin that gave none.
    pub async fn stale_for_error(
        &self,
        status: Option<StatusCode>,
    ) -> Option<(Response, CacheStatus)> {
        let (stale, now) = (self.miss.stale.as_ref()?, now());
        let default = if status.is_none() { self.query.site.stale_if_down } else { Duration::ZERO };
        let freshness = stale.head.freshness.under(&self.query.site)?;
        let is_allowed = freshness.covers_error(&self.query.asked, default, now)
            && !self.cache.store.purges.has_killed(stale);
        let status = match freshness.left(now) {
            1.. => CacheStatus { detail: Some("unvalidated"), ..CacheStatus::hit() },
            ttl => CacheStatus {
                outcome: CacheOutcome::Stale,
                forward_status: status,
                ttl: Some(ttl),
                detail: Some("stale-if-error"),
                ..CacheStatus::forwarded(self.miss.why)
            },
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
                stored.answer_with(&self.query.request, None, |_| Body::EMPTY)
            }
            Some(outline) => {
                Box::pin(outline.answer(self.query, Some(self.source.clone()))).await.ok()?
            }
            None => stored.answer(&self.query.request, now()),
        };
        Some((response, status))
    }

    pub fn timing(&self) -> Timing {
        timing_since(self.miss.departure.time)
    }

    pub fn announce(&self, result: FetchResult) {
        self.leader.iter().for_each(|leader| leader.publish(result.clone()));
    }
}
