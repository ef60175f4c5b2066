//! `/api/v1/config` and the routes below it.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Managed;
use super::{Refusal, Reply, Shared, Who, parse, refusal, refuse};
use crate::admin::editor::positions::{Effect, Positions};
use crate::admin::editor::{Edit, Refused, document};
use offramp_cluster::admin::Call;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Changes {
    set: Map<String, Value>,
    revision: Option<u64>,
    /// Added by [`for_peers`].
    positions: Option<Positions>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    to: u64,
    revision: Option<u64>,
    /// Added by [`for_peers`].
    effect: Option<Effect>,
}

/// The editor waits for the disk, and for other edits.
async fn with_editor(
    node: Arc<Managed>,
    work: impl FnOnce(&Arc<Managed>) -> Result<Value, Refused> + Send + 'static,
) -> Reply {
    match tokio::task::spawn_blocking(move || work(&node)).await {
        Ok(Ok(answer)) => Ok(Json(answer)),
        Ok(Err(Refused::Invalid(problem))) => Err(refuse(problem.to_string())),
        Ok(Err(Refused::Conflict(why))) => Err(refusal(StatusCode::CONFLICT, why)),
        Err(error) => Err(refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}

pub async fn read(State(node): Shared, operator: Who) -> Reply {
    with_editor(node, move |node| {
        let (revision, text) = node.editor.current();
        let values = document::shown(&text, operator.is_read_only);
        Ok(json!({ "revision": revision, "lease": node.editor.lease(), "values": values }))
    })
    .await
}

pub async fn history(State(node): Shared, operator: Who) -> Reply {
    with_editor(node, move |node| Ok(json!(node.editor.revisions(operator.is_read_only)))).await
}

async fn edit(node: Arc<Managed>, operator: Who, base: Option<u64>, edit: Edit) -> Reply {
    let work = move |node: &Arc<Managed>| {
        Ok(json!(node.editor.edit(node, &operator.author, base, &edit)?))
    };
    with_editor(node, work).await
}

pub async fn change(State(node): Shared, operator: Who, body: Bytes) -> Reply {
    let Changes { set, revision, positions } = parse(&body)?;
    edit(node, operator, revision, Edit::Set(set, positions)).await
}

pub async fn roll_back(State(node): Shared, operator: Who, body: Bytes) -> Reply {
    let Rollback { to, revision, effect } = parse(&body)?;
    edit(node, operator, revision, effect.map_or(Edit::RollBack(to), Edit::RollBackAlike)).await
}

/// A call to all nodes as this node's peers get it. It says what its positions or its revision mean here.
pub async fn for_peers(node: Arc<Managed>, call: &Call) -> Result<Call, Refusal> {
    let Json(body) = match (call.method.as_str(), call.target.split('?').next()) {
        ("PATCH", Some("/api/v1/config")) => {
            let changes: Changes = parse(&call.body)?;
            with_editor(node, move |node| {
                let positions = Some(Positions::of(&node.editor.current().1, &changes.set));
                Ok(json!(Changes { positions, ..changes }))
            })
            .await?
        }
        ("POST", Some("/api/v1/config/rollback")) => {
            let rollback: Rollback = parse(&call.body)?;
            with_editor(node, move |node| {
                let effect = Some(node.editor.effect_of_rollback(rollback.to)?);
                Ok(json!(Rollback { effect, ..rollback }))
            })
            .await?
        }
        _ => return Ok(call.clone()),
    };
    Ok(Call { body: body.to_string().into(), ..call.clone() })
}

pub async fn reload(State(node): Shared) -> Reply {
    with_editor(node, |node| {
        Ok(node.editor.reload(node).map(|()| json!({ "revision": node.editor.current().0 }))?)
    })
    .await
}

pub async fn take_lease(State(node): Shared, operator: Who) -> Reply {
    let time = node.config.load().admin.clone().unwrap_or_default().lease;
    with_editor(node, move |node| {
        node.editor.hold(&operator.author, time).map(|()| json!({ "lease": node.editor.lease() }))
    })
    .await
}

pub async fn release_lease(State(node): Shared, operator: Who) -> Reply {
    with_editor(node, move |node| {
        node.editor.hold(&operator.author, Duration::ZERO).map(|()| json!({ "lease": null }))
    })
    .await
}
