//! `POST /api/v1/purge`.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use futures_util::future::join_all;

use serde::{Deserialize, Serialize};

use tokio::time::timeout;
use tracing::info;

use super::{Refusal, Shared, refuse};
use offramp_cache::Key;
use offramp_cache::purge::Scope;

use offramp_config::Protocol;
use offramp_path::Node;
use offramp_path::routes::Routed;

const CONFIRM_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_LEN: usize = 8192;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    Url(String),
    Prefix(String),
    Tag(String),
}

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Outcome {
    /// The nodes that have carried the purge out, this one first.
    purged_on: Vec<String>,
    /// The peers that will when they are back.
    pending: Vec<String>,
    /// False if this node could not write the purge to its disk.
    durable: bool,
}

pub async fn purge(State(node): Shared, body: Bytes) -> Result<Json<Outcome>, Refusal> {
    let order: Order = serde_json::from_slice(&body).map_err(|_| {
        refuse("send exactly one of {\"url\": ...}, {\"prefix\": ...} and {\"tag\": ...}".into())
    })?;
    // Purges are carried out in order, so the last one's confirmation stands for all.
    let mut purges: Vec<_> = scopes(&node, &order)
        .map_err(refuse)?
        .into_iter()
        .map(|scope| node.array.purge(scope, true))
        .collect();
    let (purge, links) = purges.pop().ok_or_else(|| refuse("there is nothing to purge".into()))?;
    info!("purged {order:?}");

    let confirmations = links.iter().map(async |link| {
        (&link.name, timeout(CONFIRM_TIMEOUT, link.confirmed(&purge)).await.is_ok())
    });
    let (confirmations, durable) =
        tokio::join!(join_all(confirmations), node.cache.store.purges.are_durable());
    let config = node.config.load();
    let mut others: BTreeMap<&String, bool> = config
        .peers
        .iter()
        .filter(|peer| peer.protocol == Protocol::Offramp)
        .map(|peer| (&peer.name, false))
        .collect();
    confirmations
        .into_iter()
        .for_each(|(name, is_confirmed)| *others.entry(name).or_default() |= is_confirmed);
    let names = |wanted: bool| {
        others
            .iter()
            .filter(move |(_, is_confirmed)| **is_confirmed == wanted)
            .map(|(name, _)| name.to_string())
    };
    Ok(Json(Outcome {
        purged_on: [node.name.clone()].into_iter().chain(names(true)).collect(),
        pending: names(false).collect(),
        durable,
    }))
}

fn scopes(node: &Node, order: &Order) -> Result<Vec<Scope>, String> {
    match order {
        Order::Url(text) | Order::Prefix(text) | Order::Tag(text) if text.len() > MAX_LEN => {
            Err(format!("it is longer than {MAX_LEN} bytes"))
        }
        Order::Tag(tag) if tag.is_empty() || tag.contains([',', ' ', '\t']) => {
            Err(format!("{tag:?} is not one tag"))
        }
        Order::Tag(tag) => Ok(vec![Scope::Tag(tag.clone())]),
        Order::Url(url) | Order::Prefix(url) => {
            let (request, Routed { site, .. }) = super::target(node, url)?;
            let (authority, target) = (&request.authority, request.target_text());
            Ok(match order {
                Order::Url(_) => Key::with_each_scheme(&site, authority, &request.target)
                    .map(|key| Scope::Object(key.id().0))
                    .into(),
                _ => ["http", "https"]
                    .map(|scheme| Scope::Prefix(format!("{scheme}://{authority}{target}")))
                    .into(),
            })
        }
    }
}
