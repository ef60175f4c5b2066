//! Decides a client's request: the site's rules, then the cache, then the policy.

mod decide;
mod for_entry;
mod offering;
mod rest;

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_cache::{Hit, Lookup, Miss, Query};
use offramp_config::Compiled;
use offramp_http::{CacheStatus, Fields, Name, Names, Rejection, Request, fields, forwarded};
use offramp_policy::{FetchReason, Policy, Source};
use offramp_transport::datapath::Datapath;
use offramp_transport::sys::tcp;
use offramp_transport::task::boxed;
use offramp_transport::{Body, Endpoints, Response, Socket};

use crate::fetch::{Reach, Relay, Upstream, Work};
use crate::node::Node;
use crate::node::metrics::Served;
use crate::request::routes::Routed;
use crate::request::{Exchange, Reply};
pub use offering::{Booking, Offering, Undecided};
use offramp_session::Cause;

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
    } else if config.on_net.contains(client) || node.customers.contains(client) {
        Some(FetchReason::OnNet)
    } else {
        None
    }
}

/// Whether both directions of a new connection pass the programs on a public interface.
pub fn is_steerable(datapath: &Datapath, socket: &Socket, endpoints: Endpoints) -> bool {
    let arrived_by = tcp::arrival_interface(socket.as_fd(), endpoints.client.is_ipv6());
    arrived_by.is_ok_and(|index| datapath.can_steer(index, endpoints))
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
        self.node().popularity.note(&query.key);
        self.plan_query(query, mobility).await
    }

    #[inline]
    pub(crate) async fn plan_query(&self, query: Query, mobility: Mobility<'_>) -> Plan {
        let node = self.node();
        match node.cache.lookup(&query).await {
            Lookup::Hit(hit, refresh) => {
                let reply = self.use_hit(&query, &hit, refresh);
                let size = reply.response.body.length().unwrap_or(0);
                let mut offer = None;
                if self.may_shed(size) {
                    offer = boxed(|| self.shed(query, size, mobility)).await;
                }
                Plan { offer, work: Work::Send(reply) }
            }
            Lookup::Sliced(outline, refresh) => {
                boxed(|| self.plan_slices(query, outline, refresh, mobility)).await
            }
            Lookup::Miss(miss) => boxed(|| self.plan_miss(query, miss, mobility)).await,
        }
    }

    /// Settles who the client is and which scheme it has used.
    fn identify(&mut self, request: Request) -> Request {
        let mut is_secure = self.connection.is_secure();
        if self.is_from_trusted_proxy() {
            let trusts = |address: IpAddr| self.config.trusted_proxies.contains(address);
            let client = forwarded::client(&request.fields, self.source, trusts);
            (self.client, is_secure) = (client.address, client.is_secure.unwrap_or(is_secure));
        }
        request.over(is_secure)
    }

    /// Makes `request` this exchange's own, without what a client may not say of itself.
    /// With `is_trusted`, the connection is from a trusted proxy.
    pub(crate) fn accept(&mut self, mut request: Request, is_trusted: bool) -> Arc<Request> {
        // The origin must get the one scheme that the cache's key has.
        let scheme = Names::of(&[Name::XForwardedProto]);
        request.fields.remove_any(if is_trusted { scheme } else { forwarded::CLAIMS });
        self.connection.login.note(&request);
        self.request.insert(Arc::new(request)).clone()
    }

    pub(crate) fn is_from_trusted_proxy(&self) -> bool {
        self.config.trusted_proxies.contains(self.source)
    }

    /// The error is all that is left to do for a request that the cache has no part in.
    #[expect(clippy::result_large_err, reason = "it is passed on as it is")]
    fn apply_rules(&mut self, request: Result<Request, Rejection>) -> Result<Query, Work> {
        let request = request.map_err(|rejection| self.reject_head(rejection))?;
        let mut request = self.identify(request);
        let is_last_hop = count_hop(&mut request);
        let site = self.config.site_for(request.host());
        let has_routes = site.is_some_and(|site| site.routes.is_some());
        let routed = site.map(|site| Routed::find(site, &mut request));
        let request = self.accept(request, self.is_from_trusted_proxy());
        let routed = self
            .admit(&request, routed)
            .map_err(|rejection| Work::Send(self.refusal(rejection)))?;
        if has_routes {
            self.follow(&routed.site, &request);
            if let Some(reply) = self.pass_gate(&routed, &request) {
                return Err(Work::Send(reply));
            }
        }
        let site = routed.site;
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

    /// For a head that cannot be parsed, or has not come in time.
    fn reject_head(&self, rejection: Rejection) -> Work {
        if rejection.0 == StatusCode::REQUEST_TIMEOUT {
            self.connection.count_drop(Cause::HeadTimeout);
        }
        Work::Send(self.refusal(rejection))
    }

    /// The request's route, if it may be served.
    fn admit(&self, request: &Request, routed: Option<Routed>) -> Result<Routed, Rejection> {
        let host = request.host();
        let is_denied_at_origin =
            |routed: &Routed| self.config.denies_at_origin(&routed.site, request.path());
        if self.config.denied.matches(self.client, host, request.path())
            || routed.as_ref().is_some_and(is_denied_at_origin)
        {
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
        routed.ok_or(unknown)
    }

    /// With `refresh`, the hit is stale, and is fetched again meanwhile.
    pub(crate) fn use_hit(&self, query: &Query, hit: &Hit, refresh: Option<Box<Miss>>) -> Reply {
        self.note_hit(query, refresh);
        Reply::new(hit.response(&query.request), hit.status, hit.status.outcome.into())
    }

    #[inline]
    pub(crate) fn note_hit(&self, query: &Query, refresh: Option<Box<Miss>>) {
        let node = self.node();
        // A login must not reach the links that all clients share.
        if let Some(miss) = refresh.filter(|_| self.connection.login.links().is_none()) {
            let upstream = Upstream::new(self, query, [Source::Origin; 2]);
            node.cache.refresh(query, *miss, Arc::new(upstream));
        }
        if Policy::follows_hits(&self.config.forwarding.rules()) {
            node.note_hit(query.subject());
        }
    }
}

/// Counts this hop off an OPTIONS request's `Max-Forwards` (RFC 9110, 7.6.2). True if it is the last.
fn count_hop(request: &mut Request) -> bool {
    let hops = request.fields.get(Name::MaxForwards).and_then(fields::decimal);
    let Some(hops) = hops.filter(|_| request.method == Method::OPTIONS) else { return false };
    request.fields.set_number(Name::MaxForwards, hops.saturating_sub(1));
    hops == 0
}
