//! Serves the page that makes the requests, on the client's own loopback, and takes its messages.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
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
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        let schedule = schedule(page)?;
        let (sender, messages) = mpsc::channel();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let schedule = schedule.clone();
                let sender = sender.clone();
                let service =
                    service_fn(move |request| answer(request, schedule.clone(), sender.clone()));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Ok(Self { address, messages, _runtime: runtime })
    }
}

fn schedule(page: &Page) -> Result<Bytes> {
    let mut requests = Vec::new();
    for (start_ms, object) in page.requests() {
        let content = Content::at(&object.path).context("not one of the lab's paths")?;
        requests.push(json!({
            "url": format!("https://{}{}", object.host, object.path),
            "startMs": start_ms,
            "size": content.size,
            // A JavaScript number has too few bits for it.
            "seed": content.seed.to_string(),
        }));
    }
    Ok(serde_json::to_vec(&requests)?.into())
}

async fn answer(
    request: Request<Incoming>,
    schedule: Bytes,
    messages: Sender<Message>,
) -> Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let ok = |kind: &str, body: Bytes| {
        Response::builder().header(header::CONTENT_TYPE, kind).body(Full::new(body))
    };
    let tell = |message| messages.send(message).ok().context("the load has ended");
    Ok(match head.uri.path() {
        "/" => ok("text/html", DOCUMENT.into()),
        "/load.js" => ok("text/javascript", SCRIPT.into()),
        "/schedule" => ok("application/json", schedule),
        "/ready" => {
            let (go, wait) = oneshot::channel();
            tell(Message::Ready(go))?;
            wait.await?;
            ok("text/plain", Bytes::new())
        }
        "/finished" => {
            tell(Message::Finished(body))?;
            ok("text/plain", Bytes::new())
        }
        "/crashed" => {
            tell(Message::Crashed(String::from_utf8_lossy(&body).into_owned()))?;
            ok("text/plain", Bytes::new())
        }
        _ => Response::builder().status(StatusCode::NOT_FOUND).body(Full::default()),
    }?)
}
