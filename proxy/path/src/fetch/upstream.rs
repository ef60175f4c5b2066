//! Gets a response over the backbone: from a peer, another proxy, or the origin.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures_util::future::BoxFuture;
use http::StatusCode;
use offramp_cache::{Plain, Query};
use offramp_cluster::NamedSite;
use offramp_cluster::protocol::{Head, Offer, Routing, Terms};
use offramp_config::{CompiledSite, OriginUrl};
use offramp_http::{Name, Request};
use offramp_origin::Call;
use offramp_policy::{
    FetchReason, LookupMode, NodeId, ReadAhead, Report, RouteFeedback, Source, Subject,
};
use offramp_transport::task::boxed;
use offramp_transport::{Endpoints, Interim, OriginError, Response, Supplier};

use super::preload::Meter;
use super::{Question, Trail, View};
use crate::node::Node;
use crate::request::Exchange;

type Fetched = Result<Response, OriginError>;

/// Where one miss is fetched from. It may outlive its request.
pub struct Upstream {
    node: Arc<Node>,
    site: Arc<CompiledSite>,
    subject: Subject,
    endpoints: Endpoints,
    /// As the exchange has them.
    source: IpAddr,
    client: IpAddr,
    /// Set if the site compresses.
    compressed: Option<Box<Query>>,
    /// They are tried in turn, and then the origin.
    sources: [Source; 2],
    /// What the client says of its own client stands.
    pub is_trusted: bool,
    /// The nodes on whose behalf this one fetches.
    pub waiting: Vec<NodeId>,
    pub interim: Option<Interim>,
    /// Which missing slices are fetched.
    pub read_ahead: ReadAhead,
    /// Set at an entry: the policy picks the sources anew for each run of slices.
    pub routes_runs: bool,
    /// Set for a preload.
    pub meter: Option<Arc<Meter>>,
    setback: OnceLock<FetchReason>,
}

/// How one request is put to the sources.
#[derive(Clone, Copy)]
struct Asking<'a> {
    request: &'a Request,
    interim: Option<&'a Interim>,
    /// A peer may send only the start of the range.
    takes_less: bool,
}

impl Upstream {
    pub fn new(exchange: &Exchange<'_>, query: &Query, sources: [Source; 2]) -> Self {
        let Exchange { connection, source, client, .. } = *exchange;
        Self {
            node: connection.node.clone(),
            site: query.site.clone(),
            subject: query.subject(),
            endpoints: connection.endpoints,
            source,
            client,
            compressed: (!query.site.treatment.compress.is_empty()).then(|| query.clone().into()),
            sources,
            is_trusted: false,
            waiting: Vec::new(),
            interim: None,
            read_ahead: ReadAhead::All,
            routes_runs: false,
            meter: None,
            setback: OnceLock::new(),
        }
    }

    /// Why the first source gave no response, if it did not.
    pub fn setback(&self) -> Option<FetchReason> {
        self.setback.get().copied()
    }

    fn call<'a>(&'a self, request: &'a Request) -> Call<'a> {
        Call { client: self.client, ..Call::new(&self.site, request, self.source) }
    }

    fn routing(&self, is_secure: bool) -> Box<Routing> {
        let (site, addresses) = (NamedSite::of(&self.site), Some([self.source, self.client]));
        Box::new(Routing { id: 0, site, addresses, is_secure, made: Vec::new() })
    }

    fn metered(&self, response: Response) -> Response {
        if let Some(meter) = &self.meter { meter.clone().slow(response) } else { response }
    }

    async fn ask_origin(&self, request: &Request, origin: Origin<'_>) -> Fetched {
        let (node, started) = (&self.node, Instant::now());
        let result = match &self.compressed {
            Some(query) => Box::pin(query.ask_compressed(request, &origin)).await,
            None => origin.ask(request).await,
        };
        let feedback =
            RouteFeedback::of_origin(node.id, self.subject, started.elapsed(), result.is_ok());
        node.policy.lock().learn(&feedback, node.uptime());
        result.map(|response| self.metered(response))
    }

    async fn ask_in_turn(&self, sources: [Source; 2], asking: Asking<'_>) -> Fetched {
        for source in sources.into_iter().take_while(|source| *source != Source::Origin) {
            let supplier =
                if let Source::Agent(_) = source { Supplier::Shield } else { Supplier::Peer };
            match Box::pin(self.ask_peers(source, asking)).await {
                Ok(response) => return Ok(self.metered(Response { supplier, ..response })),
                Err(reason) => drop(self.setback.set(reason)),
            }
        }
        let origin = Origin { upstream: self, interim: asking.interim, first: None };
        self.ask_origin(asking.request, origin).await
    }

    async fn ask_peers(&self, source: Source, asking: Asking<'_>) -> Result<Response, FetchReason> {
        let Asking { request, interim, takes_less } = asking;
        let mut trail = Trail::begin(&self.node, self.subject, source, &self.waiting);
        while let Some((peer, lookup_mode)) = trail.next() {
            if let Some(proxy) = &peer.proxy {
                let result = self.ask_proxy(proxy, request, lookup_mode == LookupMode::Copy).await;
                let report = Report { hit: result.as_ref().is_ok_and(is_hit), ..Report::default() };
                trail.end((!matches!(result, Err(FetchReason::TargetFailed))).then_some(report));
                return result;
            }
            let Some(session) = peer.session() else { break };
            let terms = Terms {
                min_size: None,
                is_trusted: self.is_trusted,
                leg: takes_less.then(Box::default),
                routing: Some(self.routing(request.is_secure)),
                ..Terms::new(lookup_mode)
            };
            let request = Some((self.endpoints, Head::of(request, false)));
            let mut question = Question::ask(session, Offer { request, terms });
            let Err((answer, report)) = question.answer(interim).await else { break };
            if !trail.goes_on(&answer, report) {
                let patience = self.node.config.load().limits.stall_timeout;
                let (response, reason) = question.claim.collect(answer, patience).await;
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
        let call = Call { proxy: Some(proxy), ..self.call(&request) };
        let response = self.node.origins.send(call).await.map_err(|_| FetchReason::TargetFailed)?;
        match response.status() {
            // Its own refusals must not pass for the origin's.
            status if only_copy && status >= StatusCode::BAD_REQUEST => Err(FetchReason::FalseHit),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(FetchReason::TargetFailed),
            _ => Ok(response),
        }
    }
}

struct Origin<'a> {
    upstream: &'a Upstream,
    interim: Option<&'a Interim>,
    /// As [`Call::first`].
    first: Option<usize>,
}

impl Plain for Origin<'_> {
    async fn ask(&self, request: &Request) -> Fetched {
        let Self { upstream, interim, first } = *self;
        upstream.node.origins.send(Call { interim, first, ..upstream.call(request) }).await
    }
}

impl offramp_cache::Source for Upstream {
    fn ask<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Fetched> {
        let asking = Asking { request, interim: self.interim.as_ref(), takes_less: false };
        boxed(|| self.ask_in_turn(self.sources, asking))
    }

    fn ask_slices<'a>(&'a self, query: &'a Query, offset: u64) -> BoxFuture<'a, Fetched> {
        Box::pin(async move {
            let (node, mut sources) = (&self.node, self.sources);
            if self.routes_runs {
                let view =
                    View::of(node, &node.config.load_full(), query, self.endpoints.client.ip());
                let view = view.locate(Some(offset)).await;
                sources = node.consult(|policy| policy.run_sources(&view.rules, &view.miss(None)));
            }
            let asking = Asking { request: &query.request, interim: None, takes_less: true };
            self.ask_in_turn(sources, asking).await
        })
    }

    fn ask_server<'a>(&'a self, request: &'a Request, server: usize) -> BoxFuture<'a, Fetched> {
        let origin = Origin { upstream: self, interim: None, first: Some(server) };
        Box::pin(self.ask_origin(request, origin))
    }

    fn takes_until(&self, missing: Range<u64>) -> u64 {
        self.read_ahead.until(missing, |missing, count| {
            let Self { node, subject, .. } = self;
            node.policy.lock().hot_until(subject.object, missing, count, node.uptime())
        })
    }

    fn note_stored(&self, bytes: Range<u64>) {
        self.node.policy.lock().stored_slices(self.subject.object, bytes);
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
