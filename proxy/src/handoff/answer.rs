//! How a target answers an offer: it gets the response ready, and sees whether a move is worth it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http::{StatusCode, Version};
use offramp_policy::{FetchReason, Report};
use tokio::time::Instant;

use super::protocol::{Answer, InlineResponse, Promise, Terms};
use crate::cache::{self, Query, conditional};
use crate::cluster::{Caller, Parked};
use crate::exchange::{Exchange, Reply};
use crate::http::{Body, CacheStatus, Endpoints, Request, Response, fields, forwarded};
use crate::metrics::Served;
use crate::node::Node;
use crate::routing;
use offramp_config::problem::warn_rarely;

/// The longest body that goes on the control connection.
const MAX_INLINE: u64 = 16 << 10;
/// How long a response of unknown length is read, to see whether it reaches `min_size`.
const SIZING_TIME: Duration = Duration::from_millis(250);
/// The most that is buffered for that. A response that gets this far counts as long enough.
const MAX_SIZING: u64 = 4 << 20;

pub enum Verdict {
    Take {
        reply: Reply,
        alias: SocketAddr,
        promise: Promise,
    },
    /// A parked response waits for as long as the second field lives.
    Decline(Answer, Option<Parked>),
}

pub async fn prepare(
    exchange: &mut Exchange<'_>,
    caller: &Caller,
    request: &Request,
    endpoints: Endpoints,
    terms: Terms,
) -> (Verdict, Report) {
    let Some(site) = exchange.config.site_for(request.host()).cloned() else {
        return (
            Verdict::Decline(Answer::Refused(FetchReason::TargetFailed), None),
            Report::default(),
        );
    };
    let version = if terms.http2.is_some() { Version::HTTP_2 } else { request.version };
    let mut asked = Request { version, ..request.clone().over(endpoints.is_secure) };
    if terms.is_trusted {
        let is_trusted = |address: IpAddr| {
            address == endpoints.client.ip() || exchange.config.trusted_proxies.contains(address)
        };
        exchange.client = forwarded::client(&asked.headers, endpoints.client.ip(), is_trusted);
    } else {
        forwarded::remove_claims(&mut asked.headers);
    }
    if let Some(validators) =
        fields::from_pairs(terms.validators.clone()).filter(|validators| !validators.is_empty())
    {
        asked = asked.with_headers(|headers| conditional::replace_conditions(headers, validators));
    }
    let query = Query::new(asked, site);
    let (obtained, report) = routing::resolve(exchange, &query, endpoints, &terms).await;
    let has_other_lists =
        terms.http2.is_some_and(|digest| digest != 0 && digest != exchange.config.lists_digest);
    let verdict = match obtained {
        Ok((response, _)) if has_other_lists => {
            decline(exchange.node, response, FetchReason::Multiplexed).await
        }
        Ok(obtained) => {
            judge(exchange.node, caller, (request, &query), endpoints, terms.min_size, obtained)
                .await
        }
        Err(answer) => Verdict::Decline(answer, None),
    };
    (verdict, report)
}

/// `request` is as the client sent it, and `query` as it was looked up.
async fn judge(
    node: &Node,
    caller: &Caller,
    (request, query): (&Request, &Query),
    endpoints: Endpoints,
    min_size: Option<u64>,
    (response, status): (Response, CacheStatus),
) -> Verdict {
    // The entry answers these itself, so that it can keep what they tell.
    if response.status() == StatusCode::NOT_MODIFIED
        || response.status().is_server_error()
        || cache::is_current_at_client(&response, request)
    {
        return decline(node, response, FetchReason::TooSmall).await;
    }
    let Some(min_size) = min_size else {
        return decline(node, response, FetchReason::Threshold).await;
    };
    let (head, body) = response.into_parts();
    let (body, is_long) = match body.len() {
        Some(len) => (body, len >= min_size),
        None => {
            let enough = min_size.min(MAX_SIZING);
            let (body, in_hand) = body.read_ahead(enough, Instant::now() + SIZING_TIME).await;
            (body, in_hand >= enough)
        }
    };
    let response = Response::from_parts(head, body);
    match is_long.then(|| alias(node, caller, endpoints)) {
        Some(Some(alias)) => {
            let status = CacheStatus { detail: Some("handoff"), ..status };
            let promise =
                Promise { status: response.status().as_u16(), facts: query.facts(&response) };
            Verdict::Take { reply: Reply::new(response, status, Served::ForEntry), alias, promise }
        }
        Some(None) => decline(node, response, FetchReason::TargetRoute).await,
        None => decline(node, response, FetchReason::TooSmall).await,
    }
}

/// The alias for this connection, if this node can answer the client by its own exit.
fn alias(
    node: &Node,
    caller: &Caller,
    Endpoints { client, service, .. }: Endpoints,
) -> Option<SocketAddr> {
    let datapath = node.datapath.as_ref().filter(|_| node.config.load().hands_off())?;
    let Some(&address) =
        caller.alias_addresses.iter().find(|address| address.is_ipv6() == client.is_ipv6())
    else {
        let family = if client.is_ipv6() { "IPv6" } else { "IPv4" };
        warn_rarely(format!(
            "{family} clients cannot be handed to this node: give it an {family} address in cluster.aliases"
        ));
        return None;
    };
    datapath.exits_publicly(address, client.ip()).then_some(())?;
    let alias = datapath.aliases.for_service(address, service);
    alias
        .inspect_err(|error| warn_rarely(format!("could not make an alias on {address}: {error}")))
        .ok()
}

/// Sends the response over the backbone after all.
async fn decline(node: &Node, response: Response, reason: FetchReason) -> Verdict {
    let (head, mut body) = response.into_parts();
    if body.len().is_some_and(|len| len <= MAX_INLINE) {
        (body, _) = body.read_ahead(u64::MAX, Instant::now() + SIZING_TIME).await;
    }
    match body {
        Body::Full(body) if body.len() as u64 <= MAX_INLINE => {
            let inline = InlineResponse {
                status: head.status.as_u16(),
                fields: fields::to_pairs(&head.headers),
                body,
            };
            Verdict::Decline(Answer::Inline(inline, reason), None)
        }
        body => {
            let parked = node.parking.park(Response::from_parts(head, body));
            Verdict::Decline(Answer::Parked(parked.ticket, reason), Some(parked))
        }
    }
}
