//! The lab's HTTP client. Each request has a connection of its own, and every body is checked.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use crate::Lab;
use crate::content::Content;
use crate::namespace::{Namespace, on_new_thread};

/// The one name by which all borders are asked, so that they share their objects.
pub const HOST: &str = "lab.example";
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// A request from a border's clients to that border.
#[derive(Clone, Debug)]
pub struct Download {
    pub border: usize,
    pub path: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum How {
    Hit,
    Fetch,
    Handoff,
}

/// A response whose body was intact. As the context of an error, it is what came before that.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub served_by: String,
    pub how: How,
    pub bytes: u64,
    /// From before the connection to the last byte.
    pub took: Duration,
}

impl std::fmt::Display for Delivery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "after {} bytes from {}", self.bytes, self.served_by)
    }
}

impl Lab {
    /// Makes the requests in order, `at_once` at a time, and reports each as it ends.
    pub fn download_all(
        &self,
        downloads: &[Download],
        at_once: usize,
        mut report: impl FnMut(&Download, Result<Delivery>) + Send,
    ) -> Result<()> {
        let borders = &self.plan().borders;
        let clients: Vec<Namespace> = borders
            .iter()
            .map(|border| self.namespace(&border.client_host))
            .collect::<Result<_>>()?;
        let clients = &clients;
        block_on(async move || {
            let mut results = stream::iter(downloads)
                .map(async |download| {
                    let to = SocketAddr::from((borders[download.border].service.v4, 80));
                    (download, check(&clients[download.border], to, &download.path).await)
                })
                .buffer_unordered(at_once);
            while let Some((download, result)) = results.next().await {
                report(download, result);
            }
            Ok(())
        })
    }
}

pub(crate) fn get_with_token(
    from: &Namespace,
    to: SocketAddr,
    path: &str,
    token: &str,
) -> Result<Bytes> {
    block_on(async || {
        let request = Request::get(path).header(header::AUTHORIZATION, format!("Bearer {token}"));
        let exchange = async { Ok(get(from, to, request).await?.collect().await?.to_bytes()) };
        timeout(Duration::from_secs(3), exchange).await?
    })
}

/// On a thread of its own, because `get` moves the thread between namespaces.
pub(crate) fn block_on<T: Send>(work: impl AsyncFnOnce() -> Result<T> + Send) -> Result<T> {
    on_new_thread(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work())
    })
}

async fn get(
    from: &Namespace,
    to: SocketAddr,
    request: http::request::Builder,
) -> Result<Response<Incoming>> {
    // No await may come between these two lines.
    from.enter()?;
    let socket = TcpSocket::new_v4()?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket.connect(to).await?)).await?;
    tokio::spawn(connection);
    let response = sender
        .send_request(request.header(header::HOST, HOST).body(Empty::<Bytes>::new())?)
        .await?;
    ensure!(response.status() == 200, "the status was {}", response.status());
    Ok(response)
}

async fn check(from: &Namespace, to: SocketAddr, path: &str) -> Result<Delivery> {
    let started = Instant::now();
    receive(timeout(PATIENCE, get(from, to, Request::get(path))).await??, path, started).await
}

/// Checks the response to a request for `path`.
pub(crate) async fn receive(
    response: Response<Incoming>,
    path: &str,
    started: Instant,
) -> Result<Delivery> {
    ensure!(response.status() == 200, "the status was {}", response.status());
    let mut checker = Content::at(path).context("not one of the lab's paths")?.checker();
    let (head, mut body) = response.into_parts();
    let status = head
        .headers
        .get_all("cache-status")
        .iter()
        .next_back()
        .context("no Cache-Status")?
        .to_str()?;
    let has = |parameter: &str| status.split("; ").skip(1).any(|present| present == parameter);
    let how = match (has("detail=handoff"), has("hit")) {
        (true, _) => How::Handoff,
        (_, true) => How::Hit,
        _ => How::Fetch,
    };
    let served_by = status.split(';').next().unwrap_or_default().trim_matches('"').to_owned();
    let receive = async {
        while let Some(frame) = timeout(PATIENCE, body.frame()).await? {
            checker.push(frame?.data_ref().map_or(&[][..], |data| data));
            ensure!(checker.is_right(), "the body was wrong");
        }
        ensure!(checker.is_intact(), "the body was wrong");
        Ok(())
    };
    let received = receive.await;
    let delivery = Delivery { served_by, how, bytes: checker.received, took: started.elapsed() };
    received.with_context(|| delivery.clone()).map(|()| delivery)
}
