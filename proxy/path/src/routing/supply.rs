//! Gets a response over the backbone: from a peer, another proxy, or the origin.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures_util::future::BoxFuture;
use http::StatusCode;
use offramp_cache::Query;
use offramp_cluster::protocol::{Offer, Terms};
use offramp_config::{CompiledSite, OriginUrl};
use offramp_http::{Name, Request};
use offramp_origin::Call;
use offramp_policy::{Errand, FetchReason, Lesson, NodeId, Report, Source, Subject};
use offramp_transport::task::boxed;
use offramp_transport::{Endpoints, Interim, OriginError, Response};

use super::{Trail, Visit};
use crate::exchange::Connection;
use crate::node::Node;

/// Where one miss is fetched from. It may outlive its request.
pub struct Supply {
    node: Arc<Node>,
    site: Arc<CompiledSite>,
    subject: Subject,
    endpoints: Endpoints,
    /// They are tried in turn, and then the origin.
    sources: [Source; 2],
    /// What the client says of its own client stands.
    pub is_trusted: bool,
    /// The nodes on whose behalf this one fetches.
    pub waiting: Vec<NodeId>,
    pub interim: Option<Interim>,
    setback: OnceLock<FetchReason>,
}

impl Supply {
    pub fn new(connection: &Connection, query: &Query, sources: [Source; 2]) -> Self {
        Self {
            node: connection.node.clone(),
            site: query.site.clone(),
            subject: query.subject(),
            endpoints: connection.endpoints,
            sources,
            is_trusted: false,
            waiting: Vec::new(),
            interim: None,
            setback: OnceLock::new(),
        }
    }

    /// Puts `source` before the first of those that it has.
    pub fn ask_first(&mut self, source: Source) {
        self.sources = [source, self.sources[0]];
    }

    /// Why the first source gave no response, if it did not.
    pub fn setback(&self) -> Option<FetchReason> {
        self.setback.get().copied()
    }

    fn client(&self) -> IpAddr {
        self.endpoints.client.ip()
    }

    async fn ask_origin(&self, request: &Request) -> Result<Response, OriginError> {
        let (node, started) = (&self.node, Instant::now());
        let result = node
            .origins
            .send(Call {
                interim: self.interim.as_ref(),
                ..Call::new(&self.site, request, self.client())
            })
            .await;
        let lesson = Lesson::of_origin(node.id, self.subject, started.elapsed(), result.is_ok());
        node.policy.lock().learn(&lesson, node.uptime());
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
                Offer { head: request.for_peer(), endpoints: self.endpoints, terms },
            )
            .await;
            if !trail.goes_on(&answer, visit.report) {
                let patience = self.node.config.load().limits.stall_timeout;
                let (response, reason) = visit.collect(answer, patience).await;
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
            request.fields.append(Name::CacheControl, b"only-if-cached");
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

impl offramp_cache::Source for Supply {
    fn ask<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Result<Response, OriginError>> {
        let ask = || async move {
            for source in self.sources.into_iter().take_while(|source| *source != Source::Origin) {
                match Box::pin(self.ask_peers(source, request)).await {
                    Ok(response) => return Ok(Response { is_from_peer: true, ..response }),
                    Err(reason) => drop(self.setback.set(reason)),
                }
            }
            self.ask_origin(request).await
        };
        boxed(ask)
    }
}

/// Whether the last cache on the way says that it had the response.
fn is_hit(response: &Response) -> bool {
    let fields = response.head.fields();
    let last = |name: &str| {
        str::from_utf8(fields.all_spelled(name.as_bytes()).last()?).ok()?.rsplit(',').next()
    };
    last("cache-status")
        .is_some_and(|status| status.split(';').skip(1).any(|parameter| parameter.trim() == "hit"))
        || last("x-cache").is_some_and(|status| status.trim().starts_with("HIT"))
}
