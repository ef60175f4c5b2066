//! The first steps of every request, whatever its protocol: site rules, and then the cache.

use std::sync::Arc;

use http::{Method, StatusCode};

use super::relay;
use crate::cache::{Hit, Lookup, Miss, Query};
use crate::exchange::{Exchange, Reply};
use crate::http::{Body, CacheStatus, Endpoints, Rejection, Request, Response, forwarded};
use crate::metrics::Served;
use crate::routing;
use offramp_config::CompiledSite;

/// Tiers of proxies may share a name, but not this many.
const MAX_PASSES: usize = 4;

pub enum Triage {
    Refused(Request, Reply),
    /// It goes straight to the origin.
    Relay(Request, Arc<CompiledSite>),
    Hit(Query, Hit),
    Miss(Query, Miss),
}

pub async fn triage(
    exchange: &mut Exchange<'_>,
    endpoints: Endpoints,
    mut request: Request,
) -> Triage {
    let (node, peer, access) = (exchange.node, endpoints.client.ip(), &exchange.config);
    exchange.client = forwarded::client(&request.headers, peer, |address| {
        access.trusted_proxies.contains(address)
    });
    if !access.trusted_proxies.contains(peer) {
        forwarded::remove_claims(&mut request.headers);
    }
    let refuse = |request: Request, rejection: Rejection| {
        let reply = exchange.refusal(rejection, Some(&request));
        Triage::Refused(request, reply)
    };
    let site = match admit(exchange, &request) {
        Ok(site) => site,
        Err(rejection) => return refuse(request, rejection),
    };
    if relay::is_last_hop(&mut request) {
        return Triage::Refused(
            request,
            Reply::new(Response::new(Body::EMPTY), CacheStatus::default(), Served::Refusal),
        );
    }
    exchange.login.note(&request);
    let is_plain_read = matches!(request.method, Method::GET | Method::HEAD)
        && !request.has_body()
        && request.upgrade.is_none();
    if !is_plain_read
        || access.direct.matches(exchange.client, request.host(), request.target.path().as_bytes())
    {
        return Triage::Relay(request, site);
    }
    let query = Query::new(request, site);
    node.trends.note(&query.key);
    match node.cache.lookup(&query).await {
        Lookup::Hit(hit, refresh) => {
            if let Some(miss) = refresh.filter(|_| exchange.login.links().is_none()) {
                node.cache.refresh(&query, *miss, routing::from_origin(node, &query, endpoints));
            }
            routing::note_hit(node, &exchange.config, || query.subject());
            Triage::Hit(query, hit)
        }
        Lookup::Miss(_) if query.only_if_cached() => refuse(
            query.request,
            Rejection(
                StatusCode::GATEWAY_TIMEOUT,
                "The request takes only a stored response, and there is none.",
            ),
        ),
        Lookup::Miss(_) if exchange.login.links().is_some() => {
            Triage::Relay(query.request, query.site)
        }
        Lookup::Miss(miss) => Triage::Miss(query, miss),
    }
}

/// The request's site, if it may be served.
fn admit(exchange: &Exchange<'_>, request: &Request) -> Result<Arc<CompiledSite>, Rejection> {
    if exchange.config.denied.matches(
        exchange.client,
        request.host(),
        request.target.path().as_bytes(),
    ) {
        return Err(Rejection(StatusCode::FORBIDDEN, "Access is denied."));
    }
    if forwarded::passes(&request.headers, &exchange.node.name) >= MAX_PASSES {
        return Err(Rejection(
            StatusCode::LOOP_DETECTED,
            "The request keeps coming back to this server.",
        ));
    }
    // It would show a client its own cookies and credentials, and our fields.
    if request.method == Method::TRACE {
        return Err(Rejection(StatusCode::METHOD_NOT_ALLOWED, "TRACE is not served."));
    }
    exchange
        .config
        .site_for(request.host())
        .cloned()
        .ok_or(Rejection(StatusCode::MISDIRECTED_REQUEST, "No site here has that name."))
}
