//! One origin server: its idle connections, and whether it is up.

use std::io;

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::either::Either;
use tracing::{info, warn};

use crate::http::upstream::Link;
use crate::tls;
use offramp_config::OriginUrl;
use offramp_config::problem::warn_rarely;

/// Below the 5 s after which Apache and Node.js close an idle connection, so that a request
/// seldom meets that close on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a server that has failed a request is passed over, if nothing checks its health.
const PENALTY: Duration = Duration::from_secs(5);
pub struct Server {
    pub url: OriginUrl,
    /// The most recently used last.
    idle: Mutex<Vec<(Link, Instant)>>,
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

    pub fn complain(&self, why: &str) {
        warn_rarely(format!("origin {}: {why}", self.url));
    }

    pub fn take_idle(&self) -> Option<Link> {
        std::iter::from_fn(|| self.idle.lock().pop())
            .find_map(|(mut link, _)| link.is_quiet().then_some(link))
    }

    pub async fn connect(&self, patience: Duration) -> io::Result<Link> {
        let authority = self.url.authority();
        let host = authority.host().trim_matches(['[', ']']);
        let port =
            authority.port_u16().unwrap_or(if self.url.trust().is_some() { 443 } else { 80 });
        let connect = async {
            let tcp = TcpStream::connect((host, port)).await?;
            tcp.set_nodelay(true)?;
            let Some(trust) = self.url.trust() else { return Ok(Either::Left(tcp)) };
            let own = trust.clone();
            let config = self
                .tls
                .get_or_try_init(async || {
                    Ok::<_, io::Error>(spawn_blocking(move || own.config()).await??)
                })
                .await?;
            let name = trust.name.as_deref().unwrap_or(host);
            tls::origin::connect(config.clone(), name, tcp)
                .await
                .map(|tls| Either::Right(Box::new(tls)))
        };
        timeout(patience, connect).await?.map(Link::new)
    }

    pub fn keep(&self, link: Link) {
        self.idle.lock().push((link, Instant::now()));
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
