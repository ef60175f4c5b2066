//! Takes an API call with `?node=NAME` to that peer over the cluster channel, or with `?node=*` to all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::{Query, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::join_all;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tower_service::Service;

use super::Managed;
use super::{Refusal, Shared, api, config, refusal, refuse};
use offramp_cluster::admin::{Answer, Call, Operator};

const MAX_BODY: usize = 2 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct Addressee {
    node: String,
}

/// Carries out a call that another node, or this one, has let in.
pub async fn answer(node: Arc<Managed>, Call { method, target, body, operator }: Call) -> Answer {
    let request = http::Request::builder().method(method.as_str()).uri(target).extension(operator);
    let Ok(request) = request.body(Body::from(body)) else {
        return (StatusCode::BAD_REQUEST.as_u16(), Bytes::new());
    };
    let Ok(response) = api(node).call(request).await;
    (response.status().as_u16(), to_bytes(response.into_body(), MAX_BODY).await.unwrap_or_default())
}

async fn ask(node: &Arc<Managed>, name: &str, call: Call) -> (StatusCode, Json<Value>) {
    let peer = node.array.peers.nodes().into_iter().find(|peer| peer.config.name == name);
    if let Some(peer) = &peer {
        // One whose entry has just changed is dialled anew.
        let _ = tokio::time::timeout(PATIENCE, peer.tried.cancelled()).await;
    }
    let answered = match peer.map(|peer| peer.session()) {
        _ if name == node.name => Some(answer(node.clone(), call).await),
        None => {
            let why = format!("{} has no peer named {name:?}", node.name);
            return refusal(StatusCode::NOT_FOUND, why);
        }
        Some(None) => None,
        Some(Some(session)) => session.call_admin(call, PATIENCE).await,
    };
    let Some((status, body)) = answered else {
        return refusal(StatusCode::BAD_GATEWAY, format!("{name} does not answer"));
    };
    let body = serde_json::from_slice(&body)
        .unwrap_or_else(|_| json!({ "error": String::from_utf8_lossy(&body) }));
    (StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY), Json(body))
}

pub async fn route(State(node): Shared, request: Request, next: Next) -> Result<Response, Refusal> {
    let addressee = Query::<Addressee>::try_from_uri(request.uri())
        .ok()
        .zip(request.extensions().get::<Operator>().cloned());
    let Some((Query(Addressee { node: name }), operator)) = addressee else {
        return Ok(next.run(request).await);
    };
    let (method, target) = (request.method().to_string(), request.uri().to_string());
    let body = to_bytes(request.into_body(), MAX_BODY).await;
    let body = body.map_err(|error| refuse(error.to_string()))?;
    let call = Call { method, target, body, operator };
    if name != "*" {
        return Ok(ask(&node, &name, call).await.into_response());
    }
    let peers = node.array.peers.nodes();
    let mut names = Vec::from_iter(peers.iter().map(|peer| peer.config.name.clone()));
    names.push(node.name.clone());
    let for_peers = config::for_peers(node.clone(), &call).await?;
    let call_for = |name: &str| if name == node.name { call.clone() } else { for_peers.clone() };
    let answers = join_all(names.iter().map(|name| ask(&node, name, call_for(name)))).await;
    let results = names.iter().zip(answers).map(|(name, (status, Json(body)))| {
        (name, json!({ "status": status.as_u16(), "body": body }))
    });
    Ok(Json(json!({ "nodes": BTreeMap::from_iter(results) })).into_response())
}
