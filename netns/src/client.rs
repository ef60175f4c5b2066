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

/// A download of which the client may want only a part.
#[derive(Clone, Debug)]
pub struct Viewing {
    pub download: Download,
    /// Where the range starts, and where it ends unless it is open. With `None` there is no `Range`.
    pub range: Option<(u64, Option<u64>)>,
    /// The client closes after this many bytes.
    pub read: u64,
}

impl Viewing {
    pub fn new(download: Download, range: Option<(u64, Option<u64>)>, read: u64) -> Self {
        Self { download, range, read }
    }

    pub fn whole(download: Download) -> Self {
        Self::new(download, None, u64::MAX)
    }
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
        let viewings = Vec::from_iter(downloads.iter().cloned().map(Viewing::whole));
        self.view_all(&viewings, at_once, |viewing, result| report(&viewing.download, result))
    }

    /// The same, for ranges and for clients that leave.
    pub fn view_all(
        &self,
        viewings: &[Viewing],
        at_once: usize,
        mut report: impl FnMut(&Viewing, Result<Delivery>) + Send,
    ) -> Result<()> {
        let borders = &self.plan().borders;
        let clients = borders.iter().map(|border| self.namespace(&border.client_host));
        let clients = &clients.collect::<Result<Vec<_>>>()?;
        block_on(async move || {
            let mut results = stream::iter(viewings)
                .map(async |viewing| {
                    let border = viewing.download.border;
                    let to = SocketAddr::from((borders[border].service.v4, 80));
                    (viewing, check(&clients[border], to, viewing).await)
                })
                .buffer_unordered(at_once);
            while let Some((viewing, result)) = results.next().await {
                report(viewing, result);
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
    let request = request.header(header::HOST, HOST).body(Empty::<Bytes>::new())?;
    let response = sender.send_request(request).await?;
    ensure!(response.status().is_success(), "the status was {}", response.status());
    Ok(response)
}

async fn check(from: &Namespace, to: SocketAddr, viewing: &Viewing) -> Result<Delivery> {
    let (started, mut request) = (Instant::now(), Request::get(&viewing.download.path));
    if let Some((start, end)) = viewing.range {
        let last = end.map(|end| end.saturating_sub(1).to_string()).unwrap_or_default();
        request = request.header(header::RANGE, format!("bytes={start}-{last}"));
    }
    receive_part(timeout(PATIENCE, get(from, to, request)).await??, viewing, started).await
}

/// Who has sent a response, and how, by the last member of its `Cache-Status` (RFC 9211, 2).
pub(crate) fn sender(field: &str) -> (&str, How) {
    let mut parts = field.rsplit(',').next().unwrap_or(field).split(';').map(str::trim);
    let node = parts.next().unwrap_or_default().trim_matches('"');
    let has = |parameter: &str| parts.clone().any(|present| present == parameter);
    match (has("detail=handoff"), has("hit")) {
        (true, _) => (node, How::Handoff),
        (_, true) => (node, How::Hit),
        _ => (node, How::Fetch),
    }
}

/// Checks the response to a request for `path`.
pub(crate) async fn receive(
    response: Response<Incoming>,
    path: &str,
    started: Instant,
) -> Result<Delivery> {
    receive_part(response, &Viewing::whole(Download { border: 0, path: path.into() }), started)
        .await
}

async fn receive_part(
    response: Response<Incoming>,
    viewing: &Viewing,
    started: Instant,
) -> Result<Delivery> {
    let expected = if viewing.range.is_some() { 206 } else { 200 };
    ensure!(response.status() == expected, "the status was {}", response.status());
    let content = Content::at(&viewing.download.path).context("not one of the lab's paths")?;
    let (start, end) = viewing.range.unwrap_or_default();
    let len = end.unwrap_or(u64::MAX).min(content.size).saturating_sub(start);
    let mut checker = content.checker();
    checker.received = start;
    let (head, mut body) = response.into_parts();
    let status = head.headers.get_all("cache-status").iter().next_back();
    let (served_by, how) = sender(status.context("no Cache-Status")?.to_str()?);
    let served_by = served_by.to_owned();
    let receive = async {
        while let Some(frame) = timeout(PATIENCE, body.frame()).await? {
            checker.push(frame?.data_ref().map_or(&[][..], |data| data));
            ensure!(checker.is_right(), "the body was wrong");
            if viewing.read < len && checker.received - start >= viewing.read {
                return Ok(());
            }
        }
        ensure!(checker.received - start == len, "the body was wrong");
        Ok(())
    };
    let received = receive.await;
    let delivery =
        Delivery { served_by, how, bytes: checker.received - start, took: started.elapsed() };
    received.with_context(|| delivery.clone()).map(|()| delivery)
}
