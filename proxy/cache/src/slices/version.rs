//! Gets a range of one version of an object. Servers with the same file often give it their own validators.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use offramp_http::Name;
use offramp_transport::{Response, Supplier};
use tokio::time::timeout;

use super::{Failure, Outline};
use crate::rules::{Basis, Span};
use crate::stored::Layout;
use crate::{Query, Source};

/// How often a site's only server is asked again. It may be a balancer before several.
const TRIES_AT_ONE: usize = 3;
/// How long a download's head waits to learn whether its stored start is still current.
const CONFIRM_WITHIN: Duration = Duration::from_secs(2);

/// For a `response` that does not `suit`. Returns one that does, with its server, or else the last that
/// says something of the object.
pub async fn ask_other_servers(
    query: &Query,
    source: &dyn Source,
    mut response: Response,
    suits: impl Fn(&Response) -> bool,
) -> (Response, Option<usize>) {
    let tries = match query.site.origins.len() {
        1 if response.status().is_success() => TRIES_AT_ONE,
        1 => 0,
        servers => servers,
    };
    for server in 0..tries {
        // Its connection closes with it, and a balancer takes the next to another server.
        drop(std::mem::take(&mut response.body));
        let Ok(next) = source.ask_server(&query.request, server).await else { break };
        if suits(&next) {
            return (next, Some(server));
        }
        if is_about_object(&next) {
            response = next;
        }
    }
    (response, None)
}

fn is_about_object(response: &Response) -> bool {
    matches!(response.status().as_u16(), 200 | 206 | 404 | 410 | 416)
}

impl Outline {
    /// `None` unless the response is of this version, and for all whom the outline is for.
    fn range_of(&self, query: &Query, response: &Response) -> Option<Range<u64>> {
        let (head, fields) = (&self.stored.head, response.head.fields());
        let span = Span::beside(head.fields(), response.status(), &fields)?;
        let is_shared = query.may_store(StatusCode::OK, &fields)
            && query.selector(&fields).is_within(&head.selector);
        (span.version == self.layout.version && is_shared).then_some(span.range)
    }

    /// A response of this version, and the bytes that it has.
    pub(super) async fn ask(
        &self,
        query: &Query,
        source: &dyn Source,
        bytes: Range<u64>,
    ) -> Result<(Response, Range<u64>), Failure> {
        let (servers, edition) = (&self.cache.servers, self.layout.edition);
        // Only a request without credentials has shown that such an object is for anybody.
        let freshness = self.stored.head.freshness;
        let is_on_trust =
            freshness.lifetime.basis == Basis::Guessed && !freshness.directives.public;
        let query = match is_on_trust && query.has_credentials() {
            true => query.without_credentials().for_range(bytes.clone()),
            false => query.for_range(bytes.clone()),
        };
        let suits = |response: &Response| self.range_of(&query, response).is_some();
        let first = match servers.get(&edition) {
            Some(server) => source.ask_server(&query.request, server).await,
            None => source.ask_slices(&query, bytes.start).await,
        };
        let mut response = first.map_err(|_| Failure::Unavailable)?;
        // It may be the peer whose copy is out of date.
        if response.supplier != Supplier::Origin && !suits(&response) {
            let request =
                query.request.changed(|it| it.fields.set(Name::CacheControl, b"no-cache"));
            let mut reload = Query::new(Arc::new(request), query.site.clone());
            reload.depth = query.depth;
            response =
                source.ask_slices(&reload, bytes.start).await.map_err(|_| Failure::Unavailable)?;
        }
        if !suits(&response) {
            let server;
            (response, server) = ask_other_servers(&query, source, response, suits).await;
            if let Some(server) = server.filter(|_| query.site.origins.len() > 1) {
                servers.insert(edition, server);
            }
        }
        if let Some(range) = self.range_of(&query, &response) {
            return Ok((response, range));
        }
        if response.status() == StatusCode::PARTIAL_CONTENT && query.span(&response).is_none() {
            self.cache.note_unsliced(&query);
        }
        Err(if is_about_object(&response) { Failure::Changed } else { Failure::Unavailable })
    }

    /// The first byte that is neither here nor part of a response that is on its way.
    fn next_to_ask_for(&self, query: &Query) -> Option<u64> {
        let (Layout { len, slice, .. }, mut offset) = (self.layout, 0);
        loop {
            offset = Some(self.held_until(offset..len)).filter(|offset| *offset < len)?;
            let Some(arrival) = self.arrival(offset / slice, query) else {
                // It may have been stored just now.
                if self.held_until(offset..len) == offset {
                    return Some(offset);
                }
                continue;
            };
            offset = Some(offset + slice).filter(|offset| *offset < len)?;
            if arrival.line.upgrade().is_some_and(|line| line.goes_on_at(offset)) {
                return None;
            }
        }
    }

    /// For a request for the whole object, of which only the start is here. If the rest has changed, the
    /// response would have to be cut. So one byte of the rest is asked for first. A player asks for
    /// ranges and recovers from a cut, so it does not wait for this.
    pub async fn confirm(&self, query: &Query, source: &dyn Source) -> Result<(), Failure> {
        if query.request.fields.has(Name::Range) || self.ranges(&query.request).is_empty() {
            return Ok(());
        }
        let (len, mut missing) = (self.layout.len, self.next_to_ask_for(query));
        // A crash can leave the last slices of an earlier edition, which pass for ours until they are read.
        if missing.is_none() && self.held_until(0..len) == len && !self.has(len - 1).await {
            missing = Some(len - 1);
        }
        let Some(held) = missing.filter(|offset| *offset > 0) else { return Ok(()) };
        let asked = Box::pin(timeout(CONFIRM_WITHIN, self.ask(query, source, held..held + 1)));
        match asked.await {
            Ok(Err(Failure::Changed)) => {
                self.remove().await;
                Err(Failure::Changed)
            }
            // Reading it keeps its connection fit for the next request.
            Ok(Ok((response, range))) if range.end - range.start == 1 => {
                let deadline = tokio::time::Instant::now() + CONFIRM_WITHIN;
                drop(response.body.read_ahead(u64::MAX, deadline).await);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
