//! How a target answers an offer: it gets the response ready, and sees whether a move is worth it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use http::StatusCode;
use offramp_cache::{Query, is_current_at_client};
use offramp_cluster::protocol::{
    Answer, InlineResponse, Leg, PROBE_LEN, Promise, Terms, probe_body,
};
use offramp_cluster::{Caller, Parked, Reserved};
use offramp_config::problem::warn_rarely;
use offramp_ebpf::MAX_GUESTS;
use offramp_http::{CacheStatus, Fields, Request};
use offramp_policy::{Facts, FetchReason, Report};
use offramp_transport::{Body, Endpoints, Interim, OriginError, Response};
use tokio::time::Instant;

use crate::fetch::span_if_long;
use crate::node::Node;
use crate::node::metrics::Served;
use crate::request::{Exchange, Reply};

/// The longest body that goes on the control connection.
const MAX_INLINE: u64 = 16 << 10;
/// How long a response of unknown length is read, to see whether it reaches `min_size`.
const SIZING_TIME: Duration = Duration::from_millis(250);
/// The most that is buffered for that. A response that gets this far counts as long enough.
const MAX_SIZING: u64 = 4 << 20;

pub enum Verdict {
    Take {
        reply: Box<Reply>,
        promise: Box<Promise>,
        /// Where the response is parked if the entry claims it.
        ticket: Reserved,
    },
    /// A parked response waits for as long as the second field lives.
    Decline(Answer, Option<Parked>),
}

impl Verdict {
    fn refuse(reason: FetchReason) -> Self {
        Self::Decline(Answer::Refused(reason), None)
    }
}

/// Whether it refuses all offers.
pub fn is_busy(node: &Node) -> bool {
    node.is_leaving()
        || node.metrics.guests.get() > MAX_GUESTS.min(node.config.load().limits.connections)
}

/// `request` is `None` if it is refused unseen.
pub async fn prepare(
    exchange: &mut Exchange<'_>,
    caller: &Caller,
    request: Option<Request>,
    terms: Terms,
    interim: Interim,
) -> (Verdict, Report) {
    let Some(request) = request else {
        return (Verdict::refuse(FetchReason::TargetBusy), Report::default());
    };
    if terms.is_probe {
        return (answer_probe(exchange, caller, request), Report::default());
    }
    let Some(query) = exchange.query_for_entry(request, &terms) else {
        return (Verdict::refuse(FetchReason::TargetFailed), Report::default());
    };
    let (obtained, held_until) = match exchange.plan_for_entry(query.clone(), &terms).await {
        Ok((work, held_until)) => (Ok(work.reply(exchange, Some(interim)).await), held_until),
        Err(answer) => (Err(answer), None),
    };
    let is_hit = obtained.as_ref().is_ok_and(|reply| reply.account.status.hit);
    let report = exchange.report(&query, &terms.lookup_mode, is_hit);
    let verdict = match obtained {
        Err(answer) => Verdict::Decline(answer, None),
        // After any other failure the origin may have seen the request, so the entry gets the page.
        Ok(reply) if reply.account.failure == Some(OriginError::Unreachable) => {
            Verdict::refuse(FetchReason::TargetFailed)
        }
        Ok(reply) if !exchange.goes_on_with(&reply.response) => {
            Verdict::refuse(FetchReason::FalseHit)
        }
        Ok(mut reply) => {
            let span = reply.span.take().or_else(|| span_if_long(&query, &reply.response));
            let leg = span.zip(terms.leg).map(|(span, asked)| {
                let asked =
                    asked.until.filter(|_| query.facts(&reply.response).fresh_for.is_some());
                let until = held_until.into_iter().chain(asked).fold(span.range.end, u64::min);
                // The entry's offset is of no use for a response that starts elsewhere than it has thought.
                let until = Some(until).filter(|until| *until > span.range.start).or(held_until);
                Leg { until: until.unwrap_or(span.range.end), span: *span }
            });
            match judge(exchange, caller, &query, terms.min_size, &mut reply, leg.as_ref()).await {
                Ok(alias) => take(exchange.node(), query.facts(&reply.response), reply, alias, leg),
                // Nothing could be parked that has all of it.
                Err(reason) if held_until.is_some() => Verdict::refuse(reason),
                Err(reason) => decline(exchange.node(), reply.response, reason).await,
            }
        }
    };
    (verdict, report)
}

fn answer_probe(exchange: &mut Exchange<'_>, caller: &Caller, request: Request) -> Verdict {
    let Some(alias) = alias(exchange.node(), caller, exchange.connection.endpoints) else {
        return Verdict::refuse(FetchReason::TargetRoute);
    };
    exchange.accept(request, false);
    let response = Response::new(StatusCode::OK, Fields::default(), Body::Full(probe_body()));
    let reply = Reply::new(response, CacheStatus::default(), Served::ForEntry);
    let facts = Facts { size: Some(PROBE_LEN as u64), fresh_for: None, version: 0 };
    take(exchange.node(), facts, reply, alias, None)
}

/// The alias to move the connection to, or why it is to stay.
async fn judge(
    exchange: &Exchange<'_>,
    caller: &Caller,
    query: &Query,
    min_size: Option<u64>,
    Reply { response, .. }: &mut Reply,
    leg: Option<&Leg>,
) -> Result<SocketAddr, FetchReason> {
    let node = exchange.node();
    // The entry answers these itself, so that it can keep what they tell.
    let asked = exchange.request().filter(|_| exchange.resumed.is_none()).unwrap_or(&query.request);
    if response.status() == StatusCode::NOT_MODIFIED
        || response.status().is_server_error()
        || is_current_at_client(response, asked)
    {
        return Err(FetchReason::TooSmall);
    }
    let min_size = min_size.ok_or(FetchReason::Threshold)?;
    let is_long = match leg.map(Leg::size).or(response.body.length()) {
        Some(len) => len >= min_size,
        None => {
            let enough = min_size.min(MAX_SIZING);
            let in_hand;
            (response.body, in_hand) = std::mem::take(&mut response.body)
                .read_ahead(enough, Instant::now() + SIZING_TIME)
                .await;
            in_hand >= enough
        }
    };
    if !is_long {
        return Err(FetchReason::TooSmall);
    }
    if node.exit.is_full() {
        node.exit.declined.fetch_add(1, Relaxed);
        return Err(FetchReason::TargetBusy);
    }
    alias(node, caller, exchange.connection.endpoints).ok_or(FetchReason::TargetRoute)
}

fn take(
    node: &Node,
    facts: Facts,
    Reply { mut response, account, .. }: Reply,
    alias: SocketAddr,
    leg: Option<Leg>,
) -> Verdict {
    let status = CacheStatus { detail: Some("handoff"), ..account.status };
    if let Some(leg) = leg.as_ref().filter(|leg| !leg.is_last()) {
        let len = response.body.length();
        response.body =
            Body::Stream { len, pieces: response.body.slice(0, Some(leg.size())).boxed() };
    }
    let span = leg.as_ref().map(|leg| Box::new(leg.span.clone()));
    let reply = Box::new(Reply { span, ..Reply::new(response, status, Served::ForEntry) });
    let (ticket, status) = (node.array.parking.reserve(), reply.response.status().as_u16());
    let (number, report) = (ticket.parked.ticket, Report::default());
    let promise = Promise { ticket: number, alias, status, facts, leg, report };
    Verdict::Take { reply, promise: Box::new(promise), ticket }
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
    let alias = datapath.aliases.for_service(address, service);
    let alias = alias
        .inspect_err(|error| warn_rarely(format!("could not make an alias on {address}: {error}")));
    alias.ok().filter(|alias| datapath.can_answer(*alias, client))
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
