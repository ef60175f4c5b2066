//! Gets a response over the backbone: from a peer, another proxy, or the origin.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use http::StatusCode;
use http::header::{self, HeaderValue};
use offramp_policy::{Errand, FetchReason, Lesson, NodeId, Report, Source, Subject};
use parking_lot::Mutex;

use super::Trail;
use crate::cache::{self, FromPeer, Query};
use crate::handoff::Visit;
use crate::handoff::protocol::{Offer, Terms};
use crate::http::{Endpoints, Interim, Request, Response};
use crate::node::Node;
use crate::origin::{Call, OriginError};
use offramp_config::{CompiledSite, OriginUrl};

/// For a fetch that no client waits for.
pub fn from_origin(node: &Arc<Node>, query: &Query, endpoints: Endpoints) -> cache::Source {
    Supply::new(node, query, endpoints, false).into_source([]).0
}

/// The one request that a fetch is for.
pub struct Supply {
    node: Arc<Node>,
    site: Arc<CompiledSite>,
    subject: Subject,
    endpoints: Endpoints,
    is_trusted: bool,
    /// The nodes on whose behalf this one fetches.
    pub waiting: Vec<NodeId>,
    pub interim: Option<Interim>,
}

/// Why the first source gave no response, if it did not.
#[derive(Clone, Default)]
pub struct Setback(Arc<Mutex<Option<FetchReason>>>);

impl Setback {
    pub fn reason(&self) -> Option<FetchReason> {
        *self.0.lock()
    }
}

impl Supply {
    /// With `is_trusted`, what the client says of its own client stands.
    pub fn new(node: &Arc<Node>, query: &Query, endpoints: Endpoints, is_trusted: bool) -> Self {
        let (node, site, subject) = (node.clone(), query.site.clone(), query.subject());
        Self { node, site, subject, endpoints, is_trusted, waiting: Vec::new(), interim: None }
    }

    /// Tries each of `sources`, and then the origin.
    pub fn into_source<const N: usize>(self, sources: [Source; N]) -> (cache::Source, Setback) {
        let (supply, setback) = (Arc::new(self), Setback::default());
        let noted = setback.clone();
        let source = move |request: Request| {
            let (supply, noted) = (supply.clone(), noted.clone());
            let fetch = async move {
                for source in sources.into_iter().take_while(|source| *source != Source::Origin) {
                    match Box::pin(supply.ask_peers(source, &request)).await {
                        Ok(mut response) => {
                            response.extensions_mut().insert(FromPeer);
                            return Ok(response);
                        }
                        Err(reason) => drop(noted.0.lock().get_or_insert(reason)),
                    }
                }
                supply.ask_origin(&request).await
            };
            fetch.boxed()
        };
        (Arc::new(source), setback)
    }

    fn client(&self) -> IpAddr {
        self.endpoints.client.ip()
    }

    async fn ask_origin(&self, request: &Request) -> Result<Response, OriginError> {
        let (node, started) = (&self.node, Instant::now());
        let result = node
            .origins
            .send(Call {
                interim: self.interim.clone(),
                ..Call::new(&self.site, request, self.client())
            })
            .await;
        let lesson = Lesson::of_origin(node.id, self.subject, started.elapsed(), result.is_ok());
        node.policy.lock().learn(&lesson, node.started.elapsed());
        result
    }

    async fn ask_peers(&self, source: Source, request: &Request) -> Result<Response, FetchReason> {
        let mut trail = Trail::begin(&self.node, self.subject, source, &self.waiting);
        while let Some((peer, errand)) = trail.next() {
            if let Some(proxy) = &peer.proxy {
                let result = self.ask_proxy(proxy, request, errand == Errand::Copy).await;
                let report =
                    |response: &Response| Report { hit: is_hit(response), ..Report::default() };
                trail.end(
                    (!matches!(result, Err(FetchReason::TargetFailed)))
                        .then(|| result.as_ref().map(report).unwrap_or_default()),
                );
                return result;
            }
            let Some(session) = peer.session() else { break };
            let terms = Terms {
                errand,
                min_size: None,
                validators: Vec::new(),
                is_trusted: self.is_trusted,
                http2: None,
            };
            let (visit, answer) = Visit::offer(
                &session,
                Offer { head: request.raw.clone(), endpoints: self.endpoints, terms },
            )
            .await;
            if !trail.goes_on(&answer, visit.report) {
                let (response, reason) =
                    visit.collect(answer, self.node.config.load().limits.stall_timeout).await;
                return response.ok_or(reason);
            }
        }
        trail.end(None);
        Err(FetchReason::TargetFailed)
    }

    /// A sibling may serve only what it has (RFC 2187, 5.3; RFC 9111, 5.2.1.7).
    async fn ask_proxy(
        &self,
        proxy: &OriginUrl,
        request: &Request,
        only_copy: bool,
    ) -> Result<Response, FetchReason> {
        let mut request = request.clone();
        if only_copy {
            request
                .headers
                .append(header::CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        }
        let call = Call { proxy: Some(proxy), ..Call::new(&self.site, &request, self.client()) };
        let response = self.node.origins.send(call).await.map_err(|_| FetchReason::TargetFailed)?;
        match response.status() {
            // Its own refusals must not pass for the origin's.
            status if only_copy && status >= StatusCode::BAD_REQUEST => Err(FetchReason::FalseHit),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(FetchReason::TargetFailed),
            _ => Ok(response),
        }
    }
}

/// Whether the last cache on the way says that it had the response.
fn is_hit(response: &Response) -> bool {
    let last = |name: &str| {
        response.headers().get_all(name).iter().next_back()?.to_str().ok()?.rsplit(',').next()
    };
    last("cache-status")
        .is_some_and(|status| status.split(';').skip(1).any(|parameter| parameter.trim() == "hit"))
        || last("x-cache").is_some_and(|status| status.trim().starts_with("HIT"))
}
