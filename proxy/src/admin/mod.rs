//! The admin port: the API, metrics and the console. `auth` guards it, and `array` carries a call
//! on to other nodes.

mod array;
mod auth;
mod client;
mod config;
mod console;
mod drain;
mod editor;
mod explain;
mod learned;
mod port;
mod preload;
mod probe;
mod prometheus;
mod purge;
mod sites;
mod status;
mod trends;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::middleware::{from_fn_with_state, map_response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Extension, Json, Router};
use http::{StatusCode, header};
use offramp_transport::listen::Acceptor;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use array::answer;
pub use client::AdminClient;

use auth::Gate;
use drain::Drain;
use editor::Editor;
use offramp_cluster::admin::Operator;
use offramp_http::Request;
use offramp_path::Node;
use offramp_path::routes::Routed;
use status::Status;
use trends::Trends;

const OPENAPI: &str = include_str!("openapi.json");
/// How many rows a listing has.
const LISTED: usize = 50;

type Refusal = (StatusCode, Json<Value>);
type Reply<T = Value> = Result<Json<T>, Refusal>;
type Shared = State<Arc<Managed>>;
/// Whoever `auth` has let in.
type Who = Extension<Operator>;

/// A node, and what only its operators use.
pub struct Managed {
    pub node: Arc<Node>,
    pub editor: Editor,
    pub drain: Drain,
    pub trends: Trends,
    /// The prefixes that the node has on `announce.interface`.
    pub announced: Mutex<Vec<String>>,
    preloads: preload::Preloads,
}

impl Managed {
    pub fn new(node: Node) -> Self {
        let editor = Editor::new(&node.config.load());
        let drain = Drain::restore(&node);
        Self {
            node: Arc::new(node),
            editor,
            drain,
            trends: Trends::default(),
            announced: Mutex::default(),
            preloads: Default::default(),
        }
    }
}

impl Deref for Managed {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

/// The routes that another node may call too.
fn api(node: Arc<Managed>) -> Router {
    let hottest = async |State(node): Shared| {
        Json(Vec::from_iter(node.popularity.hottest().into_iter().take(LISTED)))
    };
    Router::new()
        .route("/api/v1/status", get(async |State(node): Shared| Json(Status::of(&node))))
        .route("/api/v1/series", get(series))
        .route("/api/v1/hottest", get(hottest))
        .route("/api/v1/router", get(learned::learned))
        .route("/api/v1/sites", get(sites::sites))
        .route("/api/v1/renew", post(sites::renew))
        .route("/api/v1/explain", get(explain::explain))
        .route("/api/v1/config", get(config::read).patch(config::change))
        .route("/api/v1/config/history", get(config::history))
        .route("/api/v1/config/rollback", post(config::roll_back))
        .route("/api/v1/config/reload", post(config::reload))
        .route("/api/v1/config/lease", post(config::take_lease).delete(config::release_lease))
        .route("/api/v1/purge", post(purge::purge))
        .route("/api/v1/preload", get(preload::read).post(preload::start).delete(preload::cancel))
        .route("/api/v1/probe", post(probe::probe))
        .route("/api/v1/drain", post(drain::drain))
        .with_state(node)
}

/// Until the process is replaced.
pub async fn serve(node: Arc<Managed>, listener: Acceptor) {
    let gate = Arc::new(Gate::new(node.node.clone()));
    let metrics = async |State(node): Shared| {
        ([(header::CONTENT_TYPE, prometheus::CONTENT_TYPE)], prometheus::render(&node))
    };
    let session = async |operator: Who| {
        Json(json!({ "name": operator.author.name, "read_only": operator.is_read_only }))
    };
    let guarded = Router::new()
        .route("/metrics", get(metrics))
        .route("/api/v1/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/api/v1/session", get(session))
        .with_state(node.clone())
        .merge(api(node.clone()).layer(from_fn_with_state(node.clone(), array::route)))
        .merge(console::routes())
        .merge(Router::new().route(auth::LOG_OUT, post(auth::log_out)).with_state(gate.clone()))
        .layer(from_fn_with_state(gate.clone(), auth::authorize));
    let login = get(console::login_page(None)).post(auth::log_in);
    let routes = guarded
        .merge(Router::new().route("/healthz", get(health)).with_state(node.clone()))
        .merge(Router::new().route("/login", login).with_state(gate))
        .layer(map_response(console::harden));
    let port = port::Port::new(node.node.clone(), listener).tap_io(|_| ());
    let server = axum::serve(port, routes.into_make_service_with_connect_info::<SocketAddr>());
    // It retries failed accepts by itself.
    let _ = server.with_graceful_shutdown(port::closing(node.node.clone())).await;
}

async fn health(State(node): Shared) -> (StatusCode, &'static str) {
    if node.is_leaving() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

#[derive(Deserialize)]
struct Since {
    since: Option<i64>,
}

async fn series(State(node): Shared, Query(Since { since }): Query<Since>) -> Json<Value> {
    Json(json!(node.trends.since(since.unwrap_or(0))))
}

/// An empty body is an empty object.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(if body.is_empty() { b"{}" } else { body })
        .map_err(|error| refuse(format!("the body is not what this route takes: {error}")))
}

fn refusal(status: StatusCode, why: impl Into<String>) -> Refusal {
    (status, Json(json!({ "error": why.into() })))
}

fn refuse(why: String) -> Refusal {
    refusal(StatusCode::BAD_REQUEST, why)
}

/// The request that an operator's URL stands for, and its route.
fn target(node: &Node, url: &str) -> Result<(Request, Routed), String> {
    let mut request = Request::for_typed_url(url)?;
    let (config, host) = (node.config.load(), request.host());
    let site = config.site_for(host).ok_or_else(|| format!("no site has the host {host}"))?;
    let routed = Routed::find(site, &mut request);
    Ok((request, routed))
}
