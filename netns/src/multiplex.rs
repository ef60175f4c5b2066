//! The lab's HTTP/2 client: many requests on one connection, and every body checked.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpSocket;
use tokio::time::timeout;

use crate::Lab;
use crate::client::{Delivery, Download, HOST, PATIENCE, block_on, receive};

/// Chromium's.
const STREAM_WINDOW: u32 = 6 << 20;
const CONNECTION_WINDOW: u32 = 15 << 20;

/// Its clones share the connection, which ends with the last of them.
#[derive(Clone)]
pub struct Multiplex(SendRequest<Full<Bytes>>);

impl Multiplex {
    /// From a border's clients to that border. The calling thread stays on that host.
    pub async fn connect(lab: &Lab, border: usize) -> Result<Self> {
        let border = &lab.plan().borders[border];
        let tls = lab.tls_client("h2")?;
        // No await may come between these two lines.
        lab.namespace(&border.client_host)?.enter()?;
        let socket = TcpSocket::new_v4()?;
        let connect = async {
            let stream = socket.connect(SocketAddr::from((border.service.v4, 443))).await?;
            stream.set_nodelay(true)?;
            let (sender, connection) = Builder::new(TokioExecutor::new())
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .handshake(TokioIo::new(tls.connect(HOST, stream).await?))
                .await?;
            tokio::spawn(connection);
            Ok(Self(sender))
        };
        timeout(PATIENCE, connect).await?
    }

    /// Dropping the response cancels its stream.
    pub async fn send(&self, method: &str, path: &str, body: Bytes) -> Result<Response<Incoming>> {
        let request = Request::builder().method(method).uri(format!("https://{HOST}{path}"));
        let response = self.0.clone().send_request(request.body(Full::new(body))?);
        Ok(timeout(PATIENCE, response).await??)
    }

    pub async fn get(&self, path: &str) -> Result<Delivery> {
        let started = Instant::now();
        receive(self.send("GET", path, Bytes::new()).await?, path, started).await
    }

    /// All at once.
    pub async fn get_all(&self, paths: &[String]) -> Result<Vec<Delivery>> {
        let get = async |path: &String| self.get(path).await.with_context(|| path.clone());
        join_all(paths.iter().map(get)).await.into_iter().collect()
    }
}

impl Lab {
    /// Runs `work` with a new connection from a border's clients.
    pub fn multiplex<T: Send>(
        &self,
        border: usize,
        work: impl AsyncFnOnce(Multiplex) -> Result<T> + Send,
    ) -> Result<T> {
        block_on(async || work(Multiplex::connect(self, border).await?).await)
    }

    /// As [`Self::download_all`], over HTTP/2. Each border has one connection, with `streams` requests
    /// open on it. It is replaced after `per_connection` requests, or when one fails.
    pub fn download_multiplexed(
        &self,
        downloads: &[Download],
        streams: usize,
        per_connection: usize,
        report: impl FnMut(&Download, Result<Delivery>) + Send,
    ) -> Result<()> {
        block_on(async move || {
            let report = RefCell::new(report);
            let serve_border = async |border: usize| {
                let queue = downloads.iter().filter(|download| download.border == border);
                let queue = RefCell::new(queue.peekable());
                while queue.borrow_mut().peek().is_some() {
                    let connection = match Multiplex::connect(self, border).await {
                        Ok(connection) => connection,
                        Err(error) => {
                            let first = queue.borrow_mut().next();
                            first.into_iter().zip([error]).for_each(|(download, error)| {
                                report.borrow_mut()(download, Err(error))
                            });
                            tokio::time::sleep(PATIENCE / 1000).await;
                            continue;
                        }
                    };
                    let left = RefCell::new(0..per_connection);
                    let next = || left.borrow_mut().next().and_then(|_| queue.borrow_mut().next());
                    let keep_asking = async |_| {
                        while let Some(download) = next() {
                            let result = connection.get(&download.path).await;
                            if result.is_err() {
                                left.replace(0..0);
                            }
                            report.borrow_mut()(download, result);
                        }
                    };
                    join_all((0..streams).map(keep_asking)).await;
                }
            };
            join_all((0..self.plan().borders.len()).map(serve_border)).await;
            Ok(())
        })
    }
}
