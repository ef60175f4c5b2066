//! `GET /api/v1/router`: a sample of what the router has learned.

use std::collections::{BTreeMap, HashMap};

use axum::Json;
use axum::extract::State;
use offramp_policy::{NodeId, ObjectId, Score, Topic};
use serde::Serialize;
use serde_json::{Value, json};

use super::{LISTED, Shared};
use offramp_http::Request;
use offramp_path::Node;

#[derive(Serialize)]
pub struct Way {
    /// `None` is this node's own way: to the origin, or out by its exit.
    node: Option<String>,
    #[serde(flatten)]
    figures: BTreeMap<&'static str, f64>,
}

impl Way {
    pub fn of(node: &Node, score: Score) -> Self {
        let rounded = |(figure, value): (_, f64)| (figure, (value * 1e3).round() / 1e3);
        let figures = score.figures.into_iter().map(rounded).collect();
        Self { node: score.node.map(|id| name_of(node, id)), figures }
    }
}

pub fn name_of(node: &Node, id: NodeId) -> String {
    node.array.peers.get(id).map_or_else(|| "a former peer".into(), |peer| peer.config.name.clone())
}

pub async fn learned(State(node): Shared) -> Json<Value> {
    // The router keeps only hashes. Those of objects that are asked for often can be named.
    let urls = node.popularity.hottest().into_iter().map(|hot| hot.url);
    let texts = urls.flat_map(|url| {
        Request::for_url(&url).map(|request| request.host().to_owned()).into_iter().chain([url])
    });
    let names: HashMap<_, _> = texts.map(|text| (ObjectId::of(text.as_bytes()), text)).collect();
    let (rows, entries, costs) = {
        let policy = node.policy.lock();
        (policy.learned(LISTED), policy.learned_entries(), policy.costs)
    };
    let row = |(topic, score): (Topic, Score)| {
        let mut row = json!(Way::of(&node, score));
        row["about"] = match topic {
            Topic::Prefix(prefix) => prefix.to_string(),
            Topic::Domain(id) | Topic::Object(id) => {
                names.get(&id).cloned().unwrap_or_else(|| format!("#{:016x}", id.0))
            }
        }
        .into();
        row
    };
    Json(
        json!({ "router": node.config.load().forwarding.router, "entries": entries, "costs": costs, "rows": Vec::from_iter(rows.into_iter().map(row)) }),
    )
}
