//! One origin server: its idle connections, and whether it is up.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::config::OriginUrl;
use crate::http::Body;
use crate::tls;

/// Below the 5 s after which Apache and Node.js close an idle connection, so that a request
/// seldom meets that close on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a server that has failed a request is passed over, if nothing checks its health.
const PENALTY: Duration = Duration::from_secs(5);
/// Also the longest response head.
const BUFFER: usize = 128 << 10;
const MAX_FIELDS: usize = 500;

pub struct Server {
    pub url: OriginUrl,
    /// The most recently used last.
    idle: Mutex<Vec<(SendRequest<Body>, Instant)>>,
    health: Mutex<Health>,
    tls: OnceCell<s2n_tls::config::Config>,
}

#[derive(Default)]
struct Health {
    failed_request: Option<Instant>,
    fails_check: bool,
}

impl Server {
    pub fn new(url: OriginUrl) -> Self {
        Self { url, idle: Mutex::default(), health: Mutex::default(), tls: OnceCell::new() }
    }

    pub fn take_idle(&self) -> Option<SendRequest<Body>> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop())
            .map(|(connection, _)| connection)
            .find(SendRequest::is_ready)
    }

    pub async fn connect(&self, patience: Duration) -> io::Result<SendRequest<Body>> {
        let authority = self.url.authority();
        let host = authority.host().trim_matches(['[', ']']);
        let port = authority.port_u16().unwrap_or(if self.url.trust.is_some() { 443 } else { 80 });
        let connect = async {
            let tcp = TcpStream::connect((host, port)).await?;
            tcp.set_nodelay(true)?;
            let Some(trust) = &self.url.trust else { return start(tcp).await };
            let own = trust.clone();
            let config = self
                .tls
                .get_or_try_init(async || {
                    Ok::<_, io::Error>(spawn_blocking(move || own.config()).await??)
                })
                .await?;
            start(
                tls::origin::connect(config.clone(), trust.name.as_deref().unwrap_or(host), tcp)
                    .await?,
            )
            .await
        };
        timeout(patience, connect).await?
    }

    /// Keeps a connection for the next request, once its response has been read.
    pub fn keep(self: &Arc<Self>, mut connection: SendRequest<Body>) {
        if connection.is_ready() {
            return self.idle.lock().push((connection, Instant::now()));
        }
        let server = self.clone();
        tokio::spawn(async move {
            if connection.ready().await.is_ok() {
                server.idle.lock().push((connection, Instant::now()));
            }
        });
    }

    pub fn close_idle(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
    }

    /// `is_checked` tells whether the site still has a health check.
    pub fn is_up(&self, is_checked: bool) -> bool {
        let health = self.health.lock();
        health.failed_request.is_none_or(|failed| failed.elapsed() > PENALTY)
            && !(is_checked && health.fails_check)
    }

    pub fn note_request(&self, succeeded: bool) {
        self.health.lock().failed_request = (!succeeded).then(Instant::now);
    }

    pub fn note_check(&self, result: Result<(), String>) {
        let mut health = self.health.lock();
        match (&result, health.fails_check) {
            (Ok(()), true) => info!("origin {} passes its health check again", self.url),
            (Err(why), false) => warn!("origin {} fails its health check: {why}", self.url),
            _ => {}
        }
        match result {
            Ok(()) => *health = Health::default(),
            Err(_) => health.fails_check = true,
        }
    }
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<SendRequest<Body>> {
    let mut builder = http1::Builder::new();
    builder.max_buf_size(BUFFER).max_headers(MAX_FIELDS);
    let (sender, connection) =
        builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender)
}
