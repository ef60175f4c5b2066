//! One origin server: its idle connections, and whether it is up.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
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
use crate::addresses::Addresses;
use crate::http2::Channels;
use crate::link::{Link, Stream};
use offramp_config::problem::warn_rarely;
use offramp_config::{CompiledSite, OriginUrl};

/// For a server that states no limit. It is below the 5 s of Apache and Node.js.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// The same for a request that cannot be sent again, and so must not meet the close on its way.
const IDLE_FOR_WRITES: Duration = Duration::from_millis(500);
/// A stated limit counts for up to this, and with a second to spare.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
/// How long a server that has failed a request is passed over, if nothing checks its health.
const PENALTY: Duration = Duration::from_secs(5);

pub struct Server {
    pub url: OriginUrl,
    /// With the worker whose event loop watches them, and the most recently used last.
    idle: PerWorker<Mutex<Vec<Idle>>>,
    pub channels: Channels,
    addresses: Arc<Addresses>,
    /// By [`CompiledSite::health_id`]. A site that has none here is well.
    health: Mutex<HashMap<u64, Health>>,
    tls: OnceCell<s2n_tls::config::Config>,
}

pub struct Idle {
    link: Box<Link>,
    since: Instant,
}

impl Idle {
    fn is_fit(&self, is_repeatable: bool) -> bool {
        let limit = match self.link.stated_timeout {
            Some(stated) => stated.saturating_sub(Duration::from_secs(1)).max(stated / 2),
            None if is_repeatable => IDLE_TIMEOUT,
            None => IDLE_FOR_WRITES,
        };
        self.since.elapsed() < limit.min(LONGEST_IDLE)
    }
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
            None => self.server.idle.own().lock().push(Idle { link, since: Instant::now() }),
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
        let authority = url.authority();
        let port = authority.port_u16().unwrap_or(if url.trust().is_some() { 443 } else { 80 });
        let addresses = Addresses::new(authority.host().trim_matches(['[', ']']), port);
        Self {
            url,
            idle: PerWorker::default(),
            channels: Channels::default(),
            addresses,
            health: Mutex::default(),
            tls: OnceCell::new(),
        }
    }

    pub fn complain(&self, why: &str) {
        warn_rarely(format!("origin {}: {why}", self.url));
    }

    /// `host`, if TLS must name it because the config gives this server only an address.
    pub fn site_name<'a>(&self, host: &'a str) -> Option<&'a str> {
        let is_nameless =
            self.url.trust().is_some_and(|trust| trust.name.is_none()) && self.addresses.is_fixed();
        let is_name =
            || !host.is_empty() && !host.starts_with('[') && host.parse::<IpAddr>().is_err();
        (is_nameless && is_name()).then_some(host)
    }

    /// One of this worker's, or else another's. `name` is as [`Self::site_name`] gives it.
    pub fn take_idle(&self, name: Option<&str>, is_repeatable: bool) -> Option<Box<Link>> {
        self.addresses.keep_current();
        let suits = |idle: &Idle| idle.link.name.as_deref() == name && idle.is_fit(is_repeatable);
        let take = |idle: &Mutex<Vec<Idle>>| loop {
            let mut idle = idle.lock();
            let last = idle.iter().rposition(suits)?;
            let mut link = idle.remove(last).link;
            drop(idle);
            if self.addresses.has(link.address) && link.is_quiet() {
                return Some(link);
            }
        };
        take(self.idle.own())
            .or_else(|| self.idle.iter().find_map(take).filter(|link| link.adopt().is_ok()))
    }

    /// `name` is as [`Self::site_name`] gives it.
    pub async fn connect(
        &self,
        name: Option<&str>,
        patience: Duration,
        is_http2: bool,
    ) -> io::Result<Box<Link>> {
        let attempt = |address: SocketAddr| async move {
            let stream = match self.connect_to(address, name, is_http2).await {
                // For that name it may have a certificate that is worse than its default one.
                Err(error) if name.is_some() && error.kind() == ErrorKind::InvalidData => {
                    self.connect_to(address, None, is_http2).await.map_err(|_| error)
                }
                result => result,
            };
            Ok(Link::new(stream?, address.ip(), name.map(Box::from)))
        };
        timeout(patience, self.addresses.race(patience, attempt)).await?
    }

    async fn connect_to(
        &self,
        address: SocketAddr,
        name: Option<&str>,
        is_http2: bool,
    ) -> io::Result<Stream> {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)?;
        let Some(trust) = self.url.trust() else { return Ok(Either::Left(tcp)) };
        let own = trust.clone();
        let load =
            async || io::Result::Ok(spawn_blocking(move || tls::origin::config(&own)).await??);
        let config = self.tls.get_or_try_init(load).await?;
        let mut hosts = vec![trust.name.as_deref().unwrap_or(self.addresses.host())];
        hosts.extend(name);
        let tls = tls::origin::connect(config.clone(), &hosts, tcp, is_http2).await?;
        Ok(Either::Right(Box::new(tls)))
    }

    /// Whether its name still has this one.
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.keep_current();
        self.addresses.has(address)
    }

    pub fn close_idle(&self) {
        self.channels.close_idle();
        for idle in self.idle.iter() {
            let mut idle = idle.lock();
            idle.retain(|idle| idle.is_fit(true));
            if !idle.is_empty() {
                self.addresses.keep_current();
            }
        }
    }

    /// `None` stands for all sites, as for another proxy.
    pub fn is_up(&self, site: Option<&CompiledSite>) -> bool {
        self.health.lock().get(&health_id(site)).is_none_or(Health::is_well)
    }

    pub fn note_request(&self, site: Option<&CompiledSite>, succeeded: bool) {
        let mut all = self.health.lock();
        if !succeeded {
            all.entry(health_id(site)).or_default().failed_request = Some(Instant::now());
        } else if let Some(health) = all.get_mut(&health_id(site)) {
            health.failed_request = None;
        }
    }

    pub fn note_check(&self, site: &CompiledSite, result: Result<(), String>) {
        let (mut all, url) = (self.health.lock(), &self.url);
        let health = all.entry(site.health_id).or_default();
        let host = site.hosts.first().map(ToString::to_string).unwrap_or_default();
        match (&result, health.fails_check) {
            (Ok(()), true) => info!("origin {url} passes its health check again, for {host}"),
            (Err(why), false) => warn!("origin {url} fails its health check: {why}, for {host}"),
            _ => {}
        }
        match result {
            Ok(()) => *health = Health::default(),
            Err(_) => health.fails_check = true,
        }
    }

    /// Forgets the sites that are well, and the checks that nobody makes any more.
    pub fn tidy_health(&self, is_checked: impl Fn(u64) -> bool) {
        self.health.lock().retain(|site, health| {
            health.fails_check &= is_checked(*site);
            !health.is_well()
        });
    }
}

fn health_id(site: Option<&CompiledSite>) -> u64 {
    site.map_or(0, |site| site.health_id)
}

impl Health {
    fn is_well(&self) -> bool {
        !self.fails_check && self.failed_request.is_none_or(|failed| failed.elapsed() > PENALTY)
    }
}
