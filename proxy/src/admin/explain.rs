//! `GET /api/v1/explain`: what the next request for a URL would bring, and why. It changes nothing.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{self, State};
use offramp_policy::{Explanation, FetchReason, NodeId, Router, Source, Threshold, Waits};
use serde::{Deserialize, Serialize};

use super::learned::{Way, name_of};
use super::{Refusal, Shared, refuse, target};
use offramp_cache::{Lookup, Query};
use offramp_http::{Name, Rejection};
use offramp_path::routes::{Verdict, rejection};
use offramp_path::{Reach, View};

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
    axum::Extension(operator): axum::Extension<offramp_cluster::admin::Operator>,
    question: Result<extract::Query<Question>, QueryRejection>,
) -> Result<Json<Outcome>, Refusal> {
    let extract::Query(question) = question.map_err(|error| refuse(error.body_text()))?;
    let (request, routed) = target(&node, &question.url).map_err(refuse)?;
    let (config, client) =
        (node.config.load_full(), question.client.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
    let at_gate = match routed.judge(&request, client) {
        Verdict::Pass(_) => None,
        Verdict::Answer(response) => {
            let location = response
                .head
                .fields()
                .get(Name::Location)
                .map(|to| format!(", to {}", String::from_utf8_lossy(to)));
            Some((
                "answer",
                format!(
                    "Its route answers with {}{}.",
                    response.status(),
                    location.unwrap_or_default()
                ),
            ))
        }
        Verdict::Refuse(Rejection(status, why)) => Some(("refusal", format!("{status}. {why}"))),
        Verdict::Deny(denial) => {
            let Rejection(status, why) = rejection(denial);
            Some(("refusal", format!("{status}. {why}")))
        }
    };
    let query = Query::new(request.into(), routed.site);
    let found = node.cache.lookup(&query).await;
    // A sliced object is explained by its first missing slice.
    let (held_until, extent) = match &found {
        Lookup::Sliced(outline, _) => {
            (outline.held_until(0..outline.extent().len), Some(outline.extent()))
        }
        _ => (0, node.policy.lock().extent(query.key.id())),
    };
    let view = View::of(&node, &config, &query, client).locate_at(Some(held_until)).await;
    let miss = view.miss(offramp_path::pinned(&node, &config, &query.request.method, client));
    let name = |id: NodeId| name_of(&node, id);
    let holders = miss
        .neighbours
        .iter()
        .filter(|other| other.holds)
        .map(|holder| name(holder.node))
        .collect();
    let outcome = Outcome {
        router: view.rules.router,
        threshold: view.rules.threshold,
        holders,
        route: query.site.gate.number.map(|_| query.site.describe_match()),
        rules: super::sites::rules(&query.site, &operator),
        stored_until: extent.map(|_| held_until),
        ..Outcome::default()
    };
    let settled = match found {
        _ if config.denied.matches(client, query.request.host(), query.request.path())
            || config.denies_at_origin(&query.site, query.request.path()) =>
        {
            Some(("refusal", "A deny list matches."))
        }
        _ if at_gate.is_some() => at_gate.as_ref().map(|(decision, why)| (*decision, why.as_str())),
        _ if config.direct.matches(client, query.request.host(), query.request.path()) => {
            Some(("direct", "A direct list matches."))
        }
        Lookup::Hit(..) => Some(("hit", "This node has a copy that may be served.")),
        Lookup::Sliced(outline, _) if held_until == outline.extent().len => {
            Some(("hit", "This node has every slice."))
        }
        Lookup::Sliced(..) | Lookup::Miss(_) => None,
    };
    if let Some((decision, why)) = settled {
        return Ok(Json(Outcome { decision, why: why.into(), ..outcome }));
    }
    let trips = |target: NodeId| Reach::default().trips_to(&node, target);
    let waits = Waits { price: config.wait.price(), trips: &trips };
    let Explanation { decision, count, size, spent, scores, .. } = node.consult(|policy| {
        let of_leg = extent.and_then(|extent| {
            policy.explain_leg(&view.rules, &miss, waits, held_until..extent.len)
        });
        let explanation = of_leg.unwrap_or_else(|| policy.explain_with(&view.rules, &miss, waits));
        Explanation {
            decision: policy.shield(&view.rules, &miss, explanation.decision),
            ..explanation
        }
    });
    let peer = decision.source.node().and_then(|target| node.array.peers.get(target));
    let peer = peer.as_deref();
    let source = match decision.source {
        Source::Origin => "the origin".into(),
        Source::Agent(id) => format!("{}, the origin's agent", name(id)),
        Source::Copy(id) => format!("{}, which holds a copy", name(id)),
        Source::Through(id) => format!("{}, which fetches what it lacks", name(id)),
        Source::Search(id) => format!("{}, which may name another node", name(id)),
    };
    let why = match decision.handoff {
        Ok(min_size) => format!(
            "Miss {count} is offered to {source}. The connection moves if the body has {min_size} bytes or more."
        ),
        Err(reason) => format!("Miss {count} is fetched from {source}, because {}.", cause(reason)),
    };
    let why = match held_until {
        0 => why,
        _ => format!("This node sends the first {held_until} bytes. For the next slice: {why}"),
    };
    Ok(Json(Outcome {
        decision: if decision.handoff.is_ok() { "handoff" } else { "fetch" },
        why,
        target: decision.source.node().map(name),
        reason: decision.handoff.err().map(FetchReason::name),
        count: Some(count),
        size,
        min_size: decision.handoff.ok(),
        spent_byte_hops: Some(spent as u64),
        wait_ms: peer.map(|peer| trips(peer.id).handoff_wait().as_secs_f64() * 1e3),
        wait_bytes: peer
            .filter(|_| view.rules.threshold == Threshold::Auto)
            .map(|peer| waits.toll(peer.id) as u64),
        moves: peer.map(|peer| peer.moves.load(Relaxed)),
        carried_bytes: peer.map(|peer| peer.carried_bytes.load(Relaxed)),
        ways: scores.into_iter().map(|score| Way::of(&node, score)).collect(),
        ..outcome
    }))
}

fn cause(reason: FetchReason) -> &'static str {
    match reason {
        FetchReason::Off => "handoff is off",
        FetchReason::Threshold => "it is past the threshold",
        FetchReason::NoTarget => "no node that is up could take the connection",
        FetchReason::OnNet => "the client is on-net",
        FetchReason::PoorExit => "every target reaches this client far worse than this node",
        FetchReason::BlackHole => "what the target sends does not reach clients",
        other => other.name(),
    }
}
