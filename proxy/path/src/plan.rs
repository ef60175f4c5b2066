//! Decides a client's request: the site's rules, then the cache, then the policy.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_cache::{Hit, Lookup, Miss, Query};
use offramp_config::{Compiled, CompiledSite};
use offramp_http::{CacheStatus, Fields, Name, Rejection, Request, fields, forwarded};
use offramp_policy::{Decision, FetchReason, NodeId, Policy, Source, Threshold, Waits};
use offramp_transport::task::boxed;
use offramp_transport::{Body, Response, Socket};

use crate::entry::is_steerable;
use crate::exchange::{Exchange, Reply};
use crate::fetch::Fetch;
use crate::metrics::Served;
use crate::node::Node;
use crate::relay::Relay;
use crate::routing::{Reach, Supply, View};
use crate::work::Work;

/// Tiers of proxies may share a name, but not this many.
const MAX_PASSES: usize = 4;

pub struct Plan {
    /// To be made first.
    pub offer: Option<Box<Offering>>,
    /// What is done unless a target takes the connection.
    pub work: Work,
}

impl From<Work> for Plan {
    fn from(work: Work) -> Self {
        Self { offer: None, work }
    }
}

/// An offer of the connection, to `source` or to whichever node that names.
pub struct Offering {
    pub query: Query,
    pub source: Source,
    /// The target sends a smaller response over the backbone.
    pub min_size: u64,
    pub validators: fields::Pairs,
    /// The threshold is `auto`.
    pub weighs_wait: bool,
}

/// Where a request's connection stands.
#[derive(Clone, Copy)]
pub enum Mobility<'a> {
    /// It has yet to be found out whether it can move.
    Here(&'a Socket),
    Movable(Reach),
    Pinned(FetchReason),
}

/// Why no connection that brings this request can move, if none can.
pub fn pinned(
    node: &Node,
    config: &Compiled,
    method: &Method,
    client: IpAddr,
) -> Option<FetchReason> {
    if node.datapath.is_none() {
        Some(FetchReason::Off)
    } else if method != Method::GET {
        Some(FetchReason::Request)
    } else if config.on_net.contains(client) {
        Some(FetchReason::OnNet)
    } else {
        None
    }
}

impl Exchange<'_> {
    pub async fn plan(
        &mut self,
        request: Result<Request, Rejection>,
        mobility: Mobility<'_>,
    ) -> Plan {
        let query = match self.apply_rules(request) {
            Ok(query) => query,
            Err(work) => return work.into(),
        };
        let node = self.node();
        node.popularity.note(&query.key);
        let work = match node.cache.lookup(&query).await {
            Lookup::Hit(hit, refresh) => {
                let reply = self.use_hit(&query, &hit, refresh);
                let size = reply.response.body.length().unwrap_or(0);
                let mut offer = None;
                if Policy::may_shed(&self.config.forwarding.rules(), node.load.percent(), size) {
                    offer = Box::pin(self.shed(query, size, mobility)).await;
                }
                return Plan { offer, work: Work::Send(reply) };
            }
            Lookup::Miss(_) if query.only_if_cached() => Work::Send(self.refusal(Rejection(
                StatusCode::GATEWAY_TIMEOUT,
                "The request takes only a stored response, and there is none.",
            ))),
            Lookup::Miss(_) if self.connection.login.links().is_some() => {
                Relay::of_client(query.site, query.request, Served::Fetch)
            }
            Lookup::Miss(miss) => return boxed(|| self.decide(query, miss, mobility)).await,
        };
        work.into()
    }

    /// Makes `request` this exchange's own, without what a client may not say of itself.
    /// With `is_trusted`, the connection is from a trusted proxy.
    pub(crate) fn accept(&mut self, mut request: Request, is_trusted: bool) -> Arc<Request> {
        let peer = self.connection.peer();
        if is_trusted {
            let trusts =
                |address: IpAddr| address == peer || self.config.trusted_proxies.contains(address);
            self.client = forwarded::client(&request.fields, peer, trusts);
        } else {
            request.fields.remove_any(forwarded::CLAIMS);
        }
        self.connection.login.note(&request);
        self.request.insert(Arc::new(request.over(self.connection.endpoints.is_secure))).clone()
    }

    pub(crate) fn is_from_trusted_proxy(&self) -> bool {
        self.config.trusted_proxies.contains(self.connection.peer())
    }

    /// The error is all that is left to do for a request that the cache has no part in.
    #[expect(clippy::result_large_err, reason = "it is passed on as it is")]
    fn apply_rules(&mut self, request: Result<Request, Rejection>) -> Result<Query, Work> {
        let mut request = request.map_err(|rejection| Work::Send(self.refusal(rejection)))?;
        let is_last_hop = count_hop(&mut request);
        let request = self.accept(request, self.is_from_trusted_proxy());
        let site = self.admit(&request).map_err(|rejection| Work::Send(self.refusal(rejection)))?;
        if is_last_hop {
            let response = Response::new(StatusCode::OK, Fields::default(), Body::EMPTY);
            return Err(Work::Send(Reply::new(response, CacheStatus::default(), Served::Refusal)));
        }
        if self.config.direct.matches(self.client, request.host(), request.path()) {
            return Err(Relay::of_client(site, request, Served::Direct));
        }
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        // Origins differ on whether a URL ends at a `#`, so no key would be right for all.
        let has_fragment = request.target.contains(&b'#');
        if !is_read || request.has_body() || request.upgrade.is_some() || has_fragment {
            return Err(Relay::of_client(site, request, Served::Fetch));
        }
        Ok(Query::new(request, site))
    }

    /// The request's site, if it may be served.
    fn admit(&self, request: &Request) -> Result<Arc<CompiledSite>, Rejection> {
        let host = request.host();
        if self.config.denied.matches(self.client, host, request.path()) {
            return Err(Rejection(StatusCode::FORBIDDEN, "Access is denied."));
        }
        if forwarded::passes(&request.fields, &self.node().name) >= MAX_PASSES {
            let why = "The request keeps coming back to this server.";
            return Err(Rejection(StatusCode::LOOP_DETECTED, why));
        }
        // It would show a client its own cookies and credentials, and our fields.
        if request.method == Method::TRACE {
            return Err(Rejection(StatusCode::METHOD_NOT_ALLOWED, "TRACE is not served."));
        }
        let unknown = Rejection(StatusCode::MISDIRECTED_REQUEST, "No site here has that name.");
        self.config.site_for(host).cloned().ok_or(unknown)
    }

    /// With `refresh`, the hit is stale, and is fetched again meanwhile.
    pub(crate) fn use_hit(&self, query: &Query, hit: &Hit, refresh: Option<Box<Miss>>) -> Reply {
        let node = self.node();
        // A login must not reach the links that all clients share.
        if let Some(miss) = refresh.filter(|_| self.connection.login.links().is_none()) {
            let supply = Supply::new(self.connection, query, [Source::Origin; 2]);
            node.cache.refresh(query, *miss, Arc::new(supply));
        }
        if Policy::follows_hits(&self.config.forwarding.rules()) {
            node.note_hit(query.subject());
        }
        let served = if hit.status.ttl.is_some() { Served::Stale } else { Served::Hit };
        Reply::new(hit.response(&query.request), hit.status, served)
    }

    /// Why this request's connection cannot move, if it cannot.
    fn pinned(&self, request: &Request, mobility: Mobility<'_>) -> Option<FetchReason> {
        let (node, connection) = (self.node(), self.connection);
        let for_any = pinned(node, &self.config, &request.method, connection.peer());
        for_any.or_else(|| match (mobility, &node.datapath) {
            (Mobility::Pinned(reason), _) => Some(reason),
            (Mobility::Here(socket), Some(datapath)) => {
                let find_out = || is_steerable(datapath, socket, connection.endpoints);
                (!connection.is_steerable.get_or_init(find_out))
                    .then_some(FetchReason::NotSteerable)
            }
            _ => None,
        })
    }

    async fn decide(&self, query: Query, miss: Miss, mobility: Mobility<'_>) -> Plan {
        let node = self.node();
        let mut weighs_wait = false;
        let Decision { source, handoff, store, fallback } = if node.cache.is_arriving(&query, &miss)
        {
            let (source, handoff) = (Source::Origin, Err(FetchReason::Threshold));
            Decision { source, handoff, store: true, fallback: source }
        } else {
            let pinned = self.pinned(&query.request, mobility);
            let view = View::of(node, &self.config, &query, self.connection.peer()).locate().await;
            weighs_wait = view.rules.threshold == Threshold::Auto && pinned.is_none();
            let reach = match mobility {
                Mobility::Here(socket) if weighs_wait => Reach::of(socket),
                Mobility::Movable(reach) => reach,
                _ => Reach::default(),
            };
            let trips = |target: NodeId| reach.trips_to(node, target);
            let waits = Waits { price: self.config.wait.price(), trips: &trips };
            node.consult(|policy| policy.decide_with(&view.rules, &view.miss(pinned), waits))
        };
        let offer = handoff.ok().map(|min_size| {
            let validators = miss.validators().to_pairs();
            Box::new(Offering { query: query.clone(), source, min_size, validators, weighs_wait })
        });
        let sources = if offer.is_some() { [fallback, Source::Origin] } else { [source, fallback] };
        let mut supply = Supply::new(self.connection, &query, sources);
        supply.is_trusted = self.is_from_trusted_proxy();
        let fetch = Fetch { query, miss, supply, store, in_hand: None, reason: handoff.err() };
        Plan { offer, work: Work::Fetch(Box::new(fetch)) }
    }

    /// An overloaded node offers a long hit to another holder.
    async fn shed(&self, query: Query, size: u64, mobility: Mobility<'_>) -> Option<Box<Offering>> {
        if self.pinned(&query.request, mobility).is_some() {
            return None;
        }
        let node = self.node();
        let view = View::of(node, &self.config, &query, self.connection.peer()).locate().await;
        let hit = offramp_policy::Miss { size: Some(size), ..view.miss(None) };
        if !hit.neighbours.iter().any(|other| other.holds) {
            return None;
        }
        let source = node.policy.lock().shed(&view.rules, &hit)?;
        Some(Box::new(Offering {
            query,
            source,
            min_size: 0,
            validators: Vec::new(),
            weighs_wait: false,
        }))
    }
}

/// Counts this hop off an OPTIONS request's `Max-Forwards` (RFC 9110, 7.6.2). True if it is the last.
fn count_hop(request: &mut Request) -> bool {
    let hops = request.fields.get(Name::MaxForwards).and_then(fields::decimal);
    let Some(hops) = hops.filter(|_| request.method == Method::OPTIONS) else { return false };
    request.fields.set_number(Name::MaxForwards, hops.saturating_sub(1));
    hops == 0
}
