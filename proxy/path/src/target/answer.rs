//! How a target answers an offer: it gets the response ready, and sees whether a move is worth it.

use std::net::SocketAddr;
use std::time::Duration;

use http::{StatusCode, Version};
use offramp_cache::{Query, is_current_at_client};
use offramp_cluster::protocol::{Answer, InlineResponse, Promise, Terms};
use offramp_cluster::{Caller, Parked};
use offramp_config::problem::warn_rarely;
use offramp_ebpf::MAX_GUESTS;
use offramp_http::{CacheStatus, Request};
use offramp_policy::{FetchReason, Report};
use offramp_transport::{Body, Endpoints, OriginError, Response};
use tokio::time::Instant;

use crate::exchange::{Exchange, Reply};
use crate::metrics::Served;
use crate::node::Node;

/// The longest body that goes on the control connection.
const MAX_INLINE: u64 = 16 << 10;
/// How long a response of unknown length is read, to see whether it reaches `min_size`.
const SIZING_TIME: Duration = Duration::from_millis(250);
/// The most that is buffered for that. A response that gets this far counts as long enough.
const MAX_SIZING: u64 = 4 << 20;

pub enum Verdict {
    Take {
        reply: Box<Reply>,
        alias: SocketAddr,
        promise: Promise,
    },
    /// A parked response waits for as long as the second field lives.
    Decline(Answer, Option<Parked>),
}

/// Whether it refuses all offers.
pub fn is_busy(node: &Node) -> bool {
    node.is_leaving()
        || node.metrics.guests.get() > MAX_GUESTS.min(node.config.load().limits.connections)
}

pub async fn prepare(
    exchange: &mut Exchange<'_>,
    caller: &Caller,
    mut request: Request,
    terms: Terms,
) -> (Verdict, Report) {
    let failed = || Answer::Refused(FetchReason::TargetFailed);
    if terms.http2.is_some() {
        request.version = Version::HTTP_2;
    }
    let Some(query) = exchange.query_for_entry(request, &terms) else {
        return (Verdict::Decline(failed(), None), Report::default());
    };
    let obtained = match exchange.plan_errand(query.clone(), &terms).await {
        Ok(work) => Ok(work.reply(exchange, None).await),
        Err(answer) => Err(answer),
    };
    let is_hit = obtained.as_ref().is_ok_and(|reply| reply.account.status.hit);
    let report = exchange.report(&query, &terms.errand, is_hit);
    let has_other_lists =
        terms.http2.is_some_and(|digest| digest != 0 && digest != exchange.config.lists_digest);
    let verdict = match obtained {
        Err(answer) => Verdict::Decline(answer, None),
        // After any other failure the origin may have seen the request, so the entry gets the page.
        Ok(reply) if reply.account.failure == Some(OriginError::Unreachable) => {
            Verdict::Decline(failed(), None)
        }
        Ok(reply) if has_other_lists => {
            decline(exchange.node(), reply.response, FetchReason::Multiplexed).await
        }
        Ok(reply) => judge(exchange, caller, &query, terms.min_size, reply).await,
    };
    (verdict, report)
}

async fn judge(
    exchange: &Exchange<'_>,
    caller: &Caller,
    query: &Query,
    min_size: Option<u64>,
    Reply { mut response, account }: Reply,
) -> Verdict {
    let node = exchange.node();
    // The entry answers these itself, so that it can keep what they tell.
    if response.status() == StatusCode::NOT_MODIFIED
        || response.status().is_server_error()
        || exchange.request().is_some_and(|request| is_current_at_client(&response, request))
    {
        return decline(node, response, FetchReason::TooSmall).await;
    }
    let Some(min_size) = min_size else {
        return decline(node, response, FetchReason::Threshold).await;
    };
    let is_long = match response.body.length() {
        Some(len) => len >= min_size,
        None => {
            let enough = min_size.min(MAX_SIZING);
            let in_hand;
            (response.body, in_hand) =
                response.body.read_ahead(enough, Instant::now() + SIZING_TIME).await;
            in_hand >= enough
        }
    };
    if !is_long {
        return decline(node, response, FetchReason::TooSmall).await;
    }
    let Some(alias) = alias(node, caller, exchange.connection.endpoints) else {
        return decline(node, response, FetchReason::TargetRoute).await;
    };
    let status = CacheStatus { detail: Some("handoff"), ..account.status };
    let promise = Promise { status: response.status().as_u16(), facts: query.facts(&response) };
    Verdict::Take {
        reply: Box::new(Reply::new(response, status, Served::ForEntry)),
        alias,
        promise,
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
async fn decline(node: &Node, mut response: Response, reason: FetchReason) -> Verdict {
    if response.body.length().is_some_and(|len| len <= MAX_INLINE) {
        (response.body, _) = response.body.read_ahead(u64::MAX, Instant::now() + SIZING_TIME).await;
    }
    match response.body {
        Body::Full(body) if body.len() as u64 <= MAX_INLINE => {
            let (status, fields) =
                (response.head.status.as_u16(), response.head.fields().to_pairs());
            Verdict::Decline(Answer::Inline(InlineResponse { status, fields, body }, reason), None)
        }
        _ => {
            let parked = node.array.parking.park(response);
            Verdict::Decline(Answer::Parked(parked.ticket, reason), Some(parked))
        }
    }
}
