//! One origin server: its idle connections, and whether it is up.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use offramp_transport::tls;
use offramp_transport::workers::PerWorker;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::either::Either;
use tracing::{info, warn};

use crate::PrivateLinks;
use crate::link::Link;
use offramp_config::OriginUrl;
use offramp_config::problem::warn_rarely;

/// Below the 5 s after which Apache and Node.js close an idle connection, so that a request
/// seldom meets that close on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a server that has failed a request is passed over, if nothing checks its health.
const PENALTY: Duration = Duration::from_secs(5);

pub struct Server {
    pub url: OriginUrl,
    /// With the worker whose event loop watches them, and the most recently used last.
    idle: PerWorker<Mutex<Vec<(Box<Link>, Instant)>>>,
    health: Mutex<Health>,
    tls: OnceCell<s2n_tls::config::Config>,
}

/// Where a link goes that is fit for another request.
pub struct Keeper {
    pub server: Arc<Server>,
    pub private: Option<Arc<PrivateLinks>>,
}

impl Keeper {
    pub fn keep(self, mut link: Box<Link>) {
        link.rest();
        match self.private {
            Some(private) => private.keep(self.server, link),
            None => self.server.idle.own().lock().push((link, Instant::now())),
        }
    }
}

#[derive(Default)]
struct Health {
    failed_request: Option<Instant>,
    fails_check: bool,
}

impl Server {
    pub fn new(url: OriginUrl) -> Self {
        Self { url, idle: PerWorker::default(), health: Mutex::default(), tls: OnceCell::new() }
    }

    pub fn complain(&self, why: &str) {
        warn_rarely(format!("origin {}: {why}", self.url));
    }

    /// One of this worker's, or else another's.
    pub fn take_idle(&self) -> Option<Box<Link>> {
        let take = |idle: &Mutex<Vec<(Box<Link>, Instant)>>| {
            std::iter::from_fn(|| idle.lock().pop())
                .find_map(|(mut link, _)| link.is_quiet().then_some(link))
        };
        take(self.idle.own())
            .or_else(|| self.idle.iter().find_map(take).filter(|link| link.adopt().is_ok()))
    }

    pub async fn connect(&self, patience: Duration) -> io::Result<Box<Link>> {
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

    pub fn close_idle(&self) {
        for idle in self.idle.iter() {
            idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
        }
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
