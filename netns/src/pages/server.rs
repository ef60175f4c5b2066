//! Serves the page that makes the requests, on the client's own loopback, and takes its messages.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::response::Html;
use axum::routing::{get, post};
use bytes::Bytes;
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use super::Page;
use crate::content::Content;
use crate::namespace::Namespace;

const DOCUMENT: &str = include_str!("script/index.html");
const SCRIPT: &str = include_str!("script/load.js");

pub enum Message {
    /// The script waits for the answer, and then makes its first request.
    Ready(oneshot::Sender<()>),
    /// JSON: one [`Outcome`] for each request, in order.
    Finished(Bytes),
    /// The script itself has failed.
    Crashed(String),
}

/// What the script says of one request.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    Intact(Received),
    Failed(String),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Received {
    pub cache_status: String,
    /// As ALPN names it.
    pub protocol: String,
    pub opened_connection: bool,
    pub late_ms: f64,
    pub wait_ms: f64,
}

/// It serves until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    pub messages: Receiver<Message>,
    _runtime: Runtime,
}

impl Server {
    pub fn start(client: &Namespace, page: &Page) -> Result<Self> {
        let listener = client.run(|| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))??;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        let (sender, messages) = mpsc::channel();
        let routes = routes(schedule(page)?).with_state(sender);
        runtime.spawn(axum::serve(listener, routes).into_future());
        Ok(Self { address, messages, _runtime: runtime })
    }
}

fn schedule(page: &Page) -> Result<Bytes> {
    let mut requests = Vec::new();
    for (start_ms, object) in page.requests() {
        let content = Content::at(&object.path).context("not one of the lab's paths")?;
        requests.push(json!({
            "url": object.url(),
            "startMs": start_ms,
            "size": content.size,
            // A JavaScript number has too few bits for it.
            "seed": content.seed.to_string(),
        }));
    }
    Ok(serde_json::to_vec(&requests)?.into())
}

/// Once the load has ended, nobody takes the script's messages.
fn routes(schedule: Bytes) -> Router<Sender<Message>> {
    type Messages = State<Sender<Message>>;
    let ready = async |State(messages): Messages| {
        let (go, wait) = oneshot::channel();
        let _ = messages.send(Message::Ready(go));
        wait.await.map_err(|_| StatusCode::GONE)
    };
    let finished =
        async |State(messages): Messages, json| _ = messages.send(Message::Finished(json));
    let crashed =
        async |State(messages): Messages, error| _ = messages.send(Message::Crashed(error));
    Router::new()
        .route("/", get(Html(DOCUMENT)))
        .route("/load.js", get(([(header::CONTENT_TYPE, "text/javascript")], SCRIPT)))
        .route("/schedule", get(([(header::CONTENT_TYPE, "application/json")], schedule)))
        .route("/ready", post(ready))
        .route("/finished", post(finished))
        .route("/crashed", post(crashed))
        .layer(DefaultBodyLimit::disable())
}
