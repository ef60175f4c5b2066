//! How a target answers an offer: it gets the response ready, and sees whether a move is worth it.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use offramp_policy::{Facts, FetchReason};
use tokio::time::Instant;

use super::protocol::{Answer, InlineResponse, Provenance, Terms};
use crate::cache::{self, Key};
use crate::cluster::{Caller, Parked};
use crate::http::{Body, CacheStatus, Endpoints, Request, Response};
use crate::node::Node;
use crate::origin::OriginError;

/// The longest body that goes on the control connection.
const MAX_INLINE: u64 = 16 << 10;
/// How long a response of unknown length is read, to see whether it reaches `min_size`.
const SIZING_TIME: Duration = Duration::from_millis(250);
/// The most that is buffered for that. A response that gets this far counts as long enough.
const MAX_SIZING: u64 = 4 << 20;

pub enum Verdict {
    Take {
        response: Response,
        status: CacheStatus,
        alias: SocketAddr,
        facts: Facts,
    },
    /// A parked response waits for as long as the second field lives.
    Decline(Answer, Option<Parked>),
}

pub async fn prepare(
    node: &Node,
    caller: &Caller,
    request: &Request,
    endpoints: Endpoints,
    terms: Terms,
) -> Verdict {
    let (response, status) = match obtain(node, request, endpoints, terms.provenance).await {
        Ok(obtained) => obtained,
        Err(reason) => return Verdict::Decline(Answer::Refused(reason), None),
    };
    let Some(min_size) = terms.min_size else {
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
            Verdict::Take { facts: cache::facts(request, &response), response, status, alias }
        }
        Some(None) => decline(node, response, FetchReason::TargetRoute).await,
        None => decline(node, response, FetchReason::TooSmall).await,
    }
}

async fn obtain(
    node: &Node,
    request: &Request,
    endpoints: Endpoints,
    provenance: Provenance,
) -> Result<(Response, CacheStatus), FetchReason> {
    let config = node.config.load_full();
    let site = config.site(request.host()).ok_or(FetchReason::TargetFailed)?;
    if provenance == Provenance::Cache {
        let response = node.cache.lookup(&Key::of(request), request);
        return Ok((response.ok_or(FetchReason::FalseHit)?, CacheStatus::HIT));
    }
    let response = match node
        .origins
        .send(site, request, endpoints.client.ip(), Body::EMPTY, &config.limits)
        .await
    {
        Ok(response) => response,
        Err(OriginError::Unreachable) => return Err(FetchReason::TargetFailed),
        // The origin may have seen the request, so the entry must not send it again.
        Err(error) => error.response(),
    };
    Ok((response, CacheStatus::forwarded("uri-miss")))
}

/// The alias for this connection, if this node can answer the client by its own exit.
fn alias(
    node: &Node,
    caller: &Caller,
    Endpoints { client, service }: Endpoints,
) -> Option<SocketAddr> {
    let datapath = node.datapath.as_ref().filter(|_| node.config.load().hands_off())?;
    let Some(&address) =
        caller.alias_addresses.iter().find(|address| address.is_ipv6() == client.is_ipv6())
    else {
        let family = if client.is_ipv6() { "IPv6" } else { "IPv4" };
        node.warn_rarely(format!("{family} clients cannot be handed to this node: give it an {family} address in cluster.aliases"));
        return None;
    };
    datapath.exits_publicly(address, client.ip()).then_some(())?;
    let alias = datapath.aliases.for_service(address, service);
    alias
        .inspect_err(|error| {
            node.warn_rarely(format!("could not make an alias on {address}: {error}"))
        })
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
            let copy = Bytes::copy_from_slice;
            let fields = head
                .headers
                .iter()
                .map(|(name, value)| (copy(name.as_ref()), copy(value.as_bytes())));
            let inline =
                InlineResponse { status: head.status.as_u16(), fields: fields.collect(), body };
            Verdict::Decline(Answer::Inline(inline, reason), None)
        }
        body => {
            let parked = node.parking.park(Response::from_parts(head, body));
            Verdict::Decline(Answer::Parked(parked.ticket, reason), Some(parked))
        }
    }
}
