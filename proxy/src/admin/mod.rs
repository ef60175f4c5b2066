//! The admin port: health, status, metrics, explanations and purges.

mod client;
mod explain;
mod prometheus;
mod purge;
mod status;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{StatusCode, header};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use crate::config::Site;
use crate::node::Node;
pub use client::call_admin;
use status::Status;

pub async fn serve(node: Arc<Node>, listener: TcpListener) {
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/api/v1/status", get(async |State(node): State<Arc<Node>>| Json(Status::of(&node))))
        .route("/api/v1/explain", get(explain::explain))
        .route("/api/v1/purge", post(purge::purge))
        .layer(middleware::from_fn_with_state(node.clone(), authorize))
        .route("/healthz", get(health))
        .with_state(node);
    // It retries failed accepts by itself, and never returns.
    let _ = axum::serve(listener, routes).await;
}

async fn health(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    if node.draining.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn metrics(State(node): State<Arc<Node>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::CONTENT_TYPE)], prometheus::render(Status::of(&node)))
}

async fn authorize(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let credentials = request.headers().get(header::AUTHORIZATION).map(|value| value.as_bytes());
    let is_right = match (
        credentials.and_then(|value| value.split_at_checked(7)),
        &node.config.load().admin,
    ) {
        (Some((scheme, token)), Some(admin)) => {
            scheme.eq_ignore_ascii_case(b"Bearer ")
                && bool::from(token.trim_ascii().ct_eq(&admin.token.0))
        }
        _ => false,
    };
    if is_right {
        return next.run(request).await;
    }
    let help = "Send the content of admin.token_file as `Authorization: Bearer TOKEN`.\n";
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], help).into_response()
}

type Refusal = (StatusCode, Json<serde_json::Value>);

fn refuse(why: String) -> Refusal {
    (StatusCode::BAD_REQUEST, Json(serde_json::json!({ "error": why })))
}

/// The request that an operator's URL stands for, and its site.
fn target(node: &Node, url: &str) -> Result<(crate::http::Request, Arc<Site>), String> {
    let request = crate::http::Request::for_url(url)
        .ok_or_else(|| format!("{url:?} is not a URL such as \"http://www.example.com/a\""))?;
    let site = node
        .config
        .load()
        .site(request.host())
        .cloned()
        .ok_or_else(|| format!("no site has the host {}", request.host()))?;
    Ok((request, site))
}
