//! `/api/v1/config` and the routes below it.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::{Extension, Json};
use bytes::Bytes;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Managed;
use super::{Refusal, Shared, parse, refusal, refuse};
use crate::admin::editor::{Edit, Refused, document};
use offramp_cluster::admin::Operator;

type Outcome = Result<Json<Value>, Refusal>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Changes {
    set: Map<String, Value>,
    revision: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rollback {
    to: u64,
    revision: Option<u64>,
}

/// The editor waits for the disk, and for other edits.
async fn with_editor(
    node: Arc<Managed>,
    work: impl FnOnce(&Arc<Managed>) -> Result<Value, Refused> + Send + 'static,
) -> Outcome {
    match tokio::task::spawn_blocking(move || work(&node)).await {
        Ok(Ok(answer)) => Ok(Json(answer)),
        Ok(Err(Refused::Invalid(problem))) => Err(refuse(problem.to_string())),
        Ok(Err(Refused::Conflict(why))) => Err(refusal(StatusCode::CONFLICT, why)),
        Err(error) => Err(refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}

pub async fn read(State(node): Shared, Extension(operator): Extension<Operator>) -> Outcome {
    with_editor(node, move |node| {
        let (revision, text) = node.editor.current();
        let values = document::shown(&text, operator.is_read_only);
        Ok(json!({ "revision": revision, "lease": node.editor.lease(), "values": values }))
    })
    .await
}

pub async fn history(State(node): Shared, Extension(operator): Extension<Operator>) -> Outcome {
    with_editor(node, move |node| Ok(json!(node.editor.revisions(operator.is_read_only)))).await
}

async fn edit(node: Arc<Managed>, operator: Operator, base: Option<u64>, edit: Edit) -> Outcome {
    let work = move |node: &Arc<Managed>| {
        let (revision, changes) = node.editor.edit(node, &operator.author, base, &edit)?;
        Ok(json!({ "revision": revision, "changes": changes }))
    };
    with_editor(node, work).await
}

pub async fn change(
    State(node): Shared,
    Extension(operator): Extension<Operator>,
    body: Bytes,
) -> Outcome {
    let Changes { set, revision } = parse(&body)?;
    edit(node, operator, revision, Edit::Set(set)).await
}

pub async fn roll_back(
    State(node): Shared,
    Extension(operator): Extension<Operator>,
    body: Bytes,
) -> Outcome {
    let Rollback { to, revision } = parse(&body)?;
    edit(node, operator, revision, Edit::RollBack(to)).await
}

pub async fn reload(State(node): Shared) -> Outcome {
    with_editor(node, |node| {
        Ok(node.editor.reload(node).map(|()| json!({ "revision": node.editor.current().0 }))?)
    })
    .await
}

pub async fn take_lease(State(node): Shared, Extension(operator): Extension<Operator>) -> Outcome {
    let time = node.config.load().admin.clone().unwrap_or_default().lease;
    with_editor(node, move |node| {
        node.editor.hold(&operator.author, time).map(|()| json!({ "lease": node.editor.lease() }))
    })
    .await
}

pub async fn release_lease(
    State(node): Shared,
    Extension(operator): Extension<Operator>,
) -> Outcome {
    with_editor(node, move |node| {
        node.editor.hold(&operator.author, Duration::ZERO).map(|()| json!({ "lease": null }))
    })
    .await
}
