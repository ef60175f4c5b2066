//! `POST /api/v1/probe`.

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use http::StatusCode;
use offramp_path::entry::probe;
use serde::Deserialize;
use serde_json::json;

use super::{Reply, Shared, parse, refusal};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    /// `None` stands for all.
    peer: Option<String>,
}

pub async fn probe(State(node): Shared, body: Bytes) -> Reply {
    let Order { peer: name } = parse(&body)?;
    let mut peers = node.array.peers.nodes();
    peers.retain(|peer| name.as_ref().is_none_or(|name| *name == peer.config.name));
    if let Some(name) = name.filter(|_| peers.is_empty()) {
        let why = format!("{} has no Offramp peer named {name:?}", node.name);
        return Err(refusal(StatusCode::NOT_FOUND, why));
    }
    let is_agent = node.config.load().node.role == offramp_config::Role::Origin;
    // It must clear up after itself, also if the caller leaves.
    let outcomes =
        tokio::spawn(async move { probe::run(&node.node, &peers).await }).await.ok().flatten();
    let Some(outcomes) = outcomes.or_else(|| is_agent.then(Vec::new)) else {
        let why = "this node hands nothing off: it has no [cluster], or its mode is off";
        return Err(refusal(StatusCode::CONFLICT, why));
    };
    Ok(Json(json!({ "ok": outcomes.iter().all(|outcome| outcome.ok), "probes": outcomes })))
}
