//! `POST /api/v1/purge`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tracing::info;

use super::{Reply, Shared, refuse};
use offramp_cache::Key;
use offramp_cache::purge::Scope;

use offramp_config::url::TypedUrl;
use offramp_config::{CompiledSite, Protocol};
use offramp_http::Request;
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
    /// False if a restart of this node could bring the objects back, since its disk does not have the purge.
    durable: bool,
}

pub async fn purge(State(node): Shared, body: Bytes) -> Reply<Outcome> {
    let order: Order = serde_json::from_slice(&body).map_err(|_| {
        refuse("send exactly one of {\"url\": ...}, {\"prefix\": ...} and {\"tag\": ...}".into())
    })?;
    // Purges are carried out in order, so the last one's confirmation stands for all.
    let scopes = scopes(&node, &order).map_err(refuse)?;
    let mut purges = Vec::from_iter(scopes.into_iter().map(|scope| node.array.purge(scope, true)));
    let (purge, links) = purges.pop().ok_or_else(|| refuse("there is nothing to purge".into()))?;
    info!("purged {order:?}");

    let confirmations = links.iter().map(async |link| {
        (&link.name, timeout(CONFIRM_TIMEOUT, link.confirmed(&purge)).await.is_ok())
    });
    let (confirmations, durable) =
        tokio::join!(join_all(confirmations), node.cache.store.purges.are_durable());
    let config = node.config.load();
    let nodes = config.peers.iter().filter(|peer| peer.protocol == Protocol::Offramp);
    let mut others = BTreeMap::from_iter(nodes.map(|peer| (&peer.name, false)));
    for (name, is_confirmed) in confirmations {
        *others.entry(name).or_default() |= is_confirmed;
    }
    let (mut purged_on, mut pending) = (vec![node.name.clone()], Vec::new());
    for (name, is_confirmed) in others {
        let list = if is_confirmed { &mut purged_on } else { &mut pending };
        list.push(name.clone());
    }
    Ok(Json(Outcome { purged_on, pending, durable }))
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
        Order::Url(url) if has_wildcard(url) => Err(format!(
            "{url:?} has a *, which in a URL is no wildcard; purge a prefix, such as \"http://www.example.com/news/\""
        )),
        Order::Url(url) => each_spelling(node, url, |site, request| {
            let objects = Key::purged_by(site, &request.authority, &request.target);
            objects.into_iter().map(|id| Scope::Object(id.0)).collect()
        }),
        Order::Prefix(prefix) => match prefix.trim_end().trim_end_matches('*') {
            start if has_wildcard(start) => {
                Err(format!("{prefix:?} has a * before its end; purge the prefix before that *"))
            }
            start => each_spelling(node, start, |site, request| {
                Key::prefixes(site, &request.authority, &request.target).map(Scope::Prefix).into()
            }),
        },
    }
}

/// A `*` inside a name, as in `/1*x7.png`, is a letter of real URLs.
fn has_wildcard(url: &str) -> bool {
    url.contains("/*") || url.contains("*/") || url.contains("*.") || url.trim_end().ends_with('*')
}

/// A browser resolves `..` and `\` before it asks, and other clients do not.
fn each_spelling(
    node: &Node,
    url: &str,
    scopes: impl Fn(&CompiledSite, &Request) -> Vec<Scope>,
) -> Result<Vec<Scope>, String> {
    if node.config.load().sites.is_empty() {
        return without_site(url, scopes);
    }
    let (mut request, Routed { site, .. }) = super::target(node, url)?;
    let mut all = scopes(&site, &request);
    request.target = TypedUrl::parse(url)?.target_as_typed.replace(' ', "%20").into();
    if let Some(site) = node.config.load().site_for(request.host()) {
        let Routed { site, .. } = Routed::find(site, &mut request);
        let as_typed = scopes(&site, &request);
        if all != as_typed {
            all.extend(as_typed);
        }
    }
    Ok(all)
}

/// An agent does not know what a site's queries add to its keys, so all queries of the path go.
fn without_site(
    url: &str,
    scopes: impl Fn(&CompiledSite, &Request) -> Vec<Scope>,
) -> Result<Vec<Scope>, String> {
    let (site, request) = (CompiledSite::new(Arc::default()), Request::for_typed_url(url)?);
    Ok(match request.target == request.path() {
        true => scopes(&site, &request),
        false => Key::prefixes(&site, &request.authority, request.path()).map(Scope::Prefix).into(),
    })
}
