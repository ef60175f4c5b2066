//! `GET /api/v1/explain`: what the next request for a URL would bring, and why. It changes nothing.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{self, State};
use offramp_policy::{Explanation, FetchReason, Held, NodeId, Plan, Router, Source, Threshold};
use serde::{Deserialize, Serialize};

use super::learned::{Way, name_of};
use super::{Reply, Shared, Who, refuse, target};
use offramp_cache::{Lookup, Query};
use offramp_config::Compiled;
use offramp_http::{Name, Rejection};
use offramp_path::routes::{Verdict, rejection};
use offramp_path::{Node, Reach, View, Wanted};

#[derive(Deserialize)]
pub struct Question {
    url: String,
    client: Option<IpAddr>,
}

/// Its fields are public as JSON.
#[derive(Default, Serialize)]
pub struct Outcome {
    /// `refusal`, `answer`, `direct`, `hit`, `handoff` or `fetch`.
    decision: &'static str,
    why: String,
    /// The route that takes it, and what is done there.
    route: Option<String>,
    rules: Vec<String>,
    /// The node that is asked first. `None` is the origin, or this node's own cache.
    target: Option<String>,
    reason: Option<&'static str>,
    router: Router,
    threshold: Threshold,
    count: Option<u32>,
    size: Option<u64>,
    /// For a sliced object: where the slices here end, from its start on.
    stored_until: Option<u64>,
    min_size: Option<u64>,
    spent_byte_hops: Option<u64>,
    /// By how much a handoff to `target` would delay the client, and the bytes that `auto` counts that as.
    wait_ms: Option<f64>,
    wait_bytes: Option<u64>,
    /// The connections that have moved between this node and `target`, and the bytes that were carried instead.
    moves: Option<u64>,
    carried_bytes: Option<u64>,
    holders: Vec<String>,
    ways: Vec<Way>,
}

pub async fn explain(
    State(node): Shared,
    operator: Who,
    question: Result<extract::Query<Question>, QueryRejection>,
) -> Reply<Outcome> {
    let extract::Query(question) = question.map_err(|error| refuse(error.body_text()))?;
    let (request, routed) = target(&node, &question.url).map_err(refuse)?;
    let (config, client) =
        (node.config.load_full(), question.client.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
    let verdict = routed.judge(&request, client);
    let query = Query::new(request.into(), routed.site.clone());
    let (wanted, stored_until) = look_up(&node, &query).await;
    let mut view = View::of(&node, &config, &query, client).locate(wanted.offset()).await;
    view.price_waits(Reach::default(), config.wait.price());
    let miss = view.miss(offramp_path::pinned(&node, &config, &query.request.method, client));
    let name = |id: NodeId| name_of(&node, id);
    let holders = miss.neighbours.iter().filter(|other| other.holds);
    let outcome = Outcome {
        router: view.rules.router,
        threshold: view.rules.threshold,
        holders: holders.map(|holder| name(holder.node)).collect(),
        route: query.site.gate.number.map(|_| query.site.describe_match()),
        rules: super::sites::rules(&query.site, &operator),
        stored_until,
        ..Outcome::default()
    };
    if let Some((decision, why)) = before_the_cache(&config, &query, client, verdict) {
        return Ok(Json(Outcome { decision, why, ..outcome }));
    }
    let Explanation { plan, count, size, spent, scores } =
        node.consult(|policy| policy.explain(&view.rules, &miss, &wanted.ranges, &wanted.held));
    let (source, min_size, reason) = match plan {
        Plan::Send => {
            let (decision, why) = match wanted.held {
                Held::Slices { .. } => {
                    ("hit", "This node has the slices, or is fetching the next.")
                }
                _ if wanted.ranges.is_empty() => ("fetch", "It joins a fetch that is under way."),
                _ => ("hit", "This node has a copy that may be served."),
            };
            return Ok(Json(Outcome { decision, why: why.into(), ..outcome }));
        }
        Plan::Fetch(fetch, reason) => (fetch.sources[0], None, Some(reason)),
        Plan::Offer(offer) => {
            // The offer is made all the same, since the object may have grown.
            let is_too_small = size.is_some_and(|size| size < offer.min_size);
            (offer.target, Some(offer.min_size), is_too_small.then_some(FetchReason::TooSmall))
        }
    };
    let from = match source {
        Source::Origin => "the origin".into(),
        Source::Agent(id) => format!("{}, the origin's agent", name(id)),
        Source::Copy(id) => format!("{}, which holds a copy", name(id)),
        Source::Through(id) => format!("{}, which fetches what it lacks", name(id)),
        Source::Search(id) => format!("{}, which may name another node", name(id)),
    };
    let why = match (reason, min_size.unwrap_or_default()) {
        (Some(reason), _) => {
            format!("Miss {count} is fetched from {from}, because {}.", cause(reason))
        }
        _ if wanted.is_held() => format!("This node is overloaded, and offers its hit to {from}."),
        (None, min_size) => format!(
            "Miss {count} is offered to {from}. The connection moves if the body has {min_size} bytes or more."
        ),
    };
    let why = match stored_until.filter(|_| !wanted.is_held()) {
        None | Some(0) => why,
        Some(bytes) => {
            format!("This node sends the first {bytes} bytes. For the next slice: {why}")
        }
    };
    let peer = source.node().and_then(|target| node.array.peers.get(target));
    let peer = peer.as_deref();
    let trips = peer.map(|peer| Reach::default().trips(&node, peer));
    Ok(Json(Outcome {
        decision: if reason.is_some() { "fetch" } else { "handoff" },
        why,
        target: source.node().map(name),
        reason: reason.map(FetchReason::name),
        count: Some(count),
        size,
        min_size,
        spent_byte_hops: Some(spent as u64),
        wait_ms: trips.map(|trips| trips.handoff_wait().as_secs_f64() * 1e3),
        wait_bytes: trips
            .filter(|_| view.rules.threshold.weighs_wait())
            .map(|trips| config.wait.price().wait_cost(trips)),
        moves: peer.map(|peer| peer.moves.load(Relaxed)),
        carried_bytes: peer.map(|peer| peer.carried_bytes.load(Relaxed)),
        ways: scores.into_iter().map(|score| Way::of(&node, score)).collect(),
        ..outcome
    }))
}

/// What is to be planned, and for a sliced object where the slices here end, from its start on.
/// Such an object is explained by its first missing slice.
async fn look_up(node: &Node, query: &Query) -> (Wanted, Option<u64>) {
    match node.cache.lookup(query).await {
        Lookup::Hit(hit, _) => {
            (Wanted::of_hit(hit.response(&query.request).body.length().unwrap_or(0)), None)
        }
        Lookup::Sliced(outline, _) => {
            let len = outline.extent().len;
            let until = outline.held_until(0..len);
            let rest = query.for_range(if until < len { until..len } else { 0..len });
            (Wanted::of_outline(&rest, &outline).await, Some(until))
        }
        Lookup::Miss(miss) => {
            let wanted = Wanted::of_miss(node, query, &miss);
            let is_sliced = matches!(wanted.held, Held::Slices { .. });
            (wanted, is_sliced.then_some(0))
        }
    }
}

/// The decision and its reason, if a list or the route settles the request.
fn before_the_cache(
    config: &Compiled,
    query: &Query,
    client: IpAddr,
    verdict: Verdict,
) -> Option<(&'static str, String)> {
    let (host, path) = (query.request.host(), query.request.path());
    if config.denied.matches(client, host, path) || config.denies_at_origin(&query.site, path) {
        return Some(("refusal", "A deny list matches.".into()));
    }
    let refusal = |Rejection(status, why)| Some(("refusal", format!("{status}. {why}")));
    match verdict {
        Verdict::Answer(response) => {
            let fields = response.head.fields();
            let location = fields.get(Name::Location).map(String::from_utf8_lossy);
            let to = location.map(|to| format!(", to {to}")).unwrap_or_default();
            Some(("answer", format!("Its route answers with {}{to}.", response.status())))
        }
        Verdict::Refuse(rejection) => refusal(rejection),
        Verdict::Deny(denial) => refusal(rejection(denial)),
        Verdict::Pass(_) => config
            .direct
            .matches(client, host, path)
            .then(|| ("direct", "A direct list matches.".into())),
    }
}

fn cause(reason: FetchReason) -> &'static str {
    match reason {
        FetchReason::Off => "handoff is off",
        FetchReason::Threshold => "it is past the threshold",
        FetchReason::NoTarget => "no node that is up could take the connection",
        FetchReason::OnNet => "the client is on-net",
        FetchReason::TooSmall => "it is too small for a handoff",
        FetchReason::PoorExit => "every target reaches this client far worse than this node",
        FetchReason::BlackHole => "what the target sends does not reach clients",
        other => other.name(),
    }
}
