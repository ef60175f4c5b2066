//! Requests to a site's origin servers: which one, how long to wait, and when to try again.

mod addresses;
mod download;
mod exchange;
pub mod health;
mod http2;
mod link;
mod login;
mod pool;
mod references;
mod rewrite;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use http::StatusCode;
use offramp_config::{Balance, CompiledSite, OriginUrl};
use offramp_http::http1::Onward;
use offramp_http::{Name, Request};
use offramp_transport::{Body, Interim, OriginError, Response};
use parking_lot::{Mutex, RwLock};
use smallvec::{SmallVec, smallvec};

use exchange::{Failure, Outgoing};
use link::Link;
pub use login::{Login, PrivateLinks};
use pool::{Keeper, Server};
use references::References;

/// The most times that one request is sent.
const MAX_SENDS: usize = 2;

/// A request for a site's origin.
pub struct Call<'a> {
    pub site: &'a CompiledSite,
    pub request: &'a Request,
    /// The address that the request came from.
    pub peer: IpAddr,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    pub body: Body,
    pub interim: Option<&'a Interim>,
    /// The number of the site's server to try first, if that is up.
    pub first: Option<usize>,
    /// Another proxy to send it to, in place of the site's servers.
    pub proxy: Option<&'a OriginUrl>,
    /// In place of the connections that all clients share.
    pub private: Option<&'a Arc<PrivateLinks>>,
}

impl<'a> Call<'a> {
    pub fn new(site: &'a CompiledSite, request: &'a Request, peer: IpAddr) -> Self {
        Self {
            site,
            request,
            peer,
            client: peer,
            body: Body::EMPTY,
            interim: None,
            first: None,
            proxy: None,
            private: None,
        }
    }

    /// An upgrade and a login each need a connection of their own.
    fn is_multiplexed(&self, server: &Server) -> bool {
        server.url.is_http2() && self.request.upgrade.is_none() && self.private.is_none()
    }
}

type Servers = SmallVec<[Arc<Server>; 2]>;

#[derive(Default)]
pub struct Origins {
    node: String,
    servers: RwLock<HashMap<OriginUrl, Arc<Server>, quick_cache::DefaultHashBuilder>>,
    /// Whose turn it is, by [`CompiledSite::health_id`].
    turns: Mutex<HashMap<u64, usize>>,
    /// The requests for origins so far.
    pub calls: AtomicU64,
}

impl Origins {
    pub fn new(node: &str) -> Self {
        Self { node: node.to_owned(), ..Self::default() }
    }

    fn server(&self, url: &OriginUrl) -> Arc<Server> {
        if let Some(known) = self.servers.read().get(url) {
            return known.clone();
        }
        let server = Arc::new(Server::new(url.clone()));
        self.servers.write().entry(url.clone()).or_insert(server).clone()
    }

    pub fn is_up(&self, site: &CompiledSite, url: &OriginUrl) -> bool {
        self.server(url).is_up(Some(site))
    }

    pub fn is_proxy_up(&self, proxy: &OriginUrl) -> bool {
        self.server(proxy).is_up(None)
    }

    fn turn(&self, site: &CompiledSite) -> usize {
        let mut turns = self.turns.lock();
        let turn = turns.entry(site.health_id).or_default();
        std::mem::replace(turn, turn.wrapping_add(1))
    }

    /// The servers in the order to try them. Those that are down come last, as a last resort.
    fn in_order(&self, call: &Call<'_>) -> Servers {
        let site = call.site;
        if let (Some(only), _) | (None, [only]) = (call.proxy, &site.origins[..]) {
            return smallvec![self.server(only)];
        }
        let servers = site.origins.iter().map(|url| self.server(url));
        let (mut up, down): (Servers, Servers) =
            servers.partition(|server| server.is_up(Some(site)));
        if let Some(first) = call.first.and_then(|first| site.origins.get(first)) {
            up.sort_by_key(|server| server.url != *first);
        } else if site.balance == Balance::RoundRobin && up.len() > 1 {
            let first = self.turn(site) % up.len();
            up.rotate_left(first);
        }
        up.extend(down);
        if let Some(private) = call.private {
            up.sort_by_key(|server| !private.reach(server));
        }
        up
    }

    /// Any request goes on to the next server while none has seen it. Once one may have, it is sent
    /// again only if it is idempotent and has no body (RFC 9110, 9.2.2).
    pub async fn send(&self, call: Call<'_>) -> Result<Response, OriginError> {
        let (asked, mut rewritten) = (call.request, None);
        if rewrite::is_needed(&call.site.treatment, call.request) {
            let request = rewrite::request(&call.site.treatment, call.request, call.client);
            rewritten = Some(Box::new(request.ok_or(OriginError::Failed)?));
        }
        let mut call = Call { request: rewritten.as_deref().unwrap_or(call.request), ..call };
        let is_repeatable = call.request.method.is_idempotent() && !call.request.has_body();
        let (mut sends, mut error) = (0, OriginError::Unreachable);
        let site = call.proxy.is_none().then_some(call.site);
        self.calls.fetch_add(call.proxy.is_none().into(), Ordering::Relaxed);
        for server in &self.in_order(&call) {
            let name = server.site_name(call.request.host());
            let mut idle = match call.private {
                _ if call.is_multiplexed(server) => None,
                Some(private) => private.take(server, name),
                None => server.take_idle(name, is_repeatable),
            };
            loop {
                let is_fresh = idle.is_none();
                let failure = match self.try_on(server, idle.take(), &mut call).await {
                    Ok(mut response) => {
                        if response.head.fields().has_any(references::FIELDS) {
                            let (treatment, sent) = (&call.site.treatment, call.request);
                            let own = References { treatment, server: &server.url, asked, sent };
                            response.head.change_fields(|fields| own.map_back(fields));
                        }
                        server.note_request(site, true);
                        return Ok(response);
                    }
                    Err(failure) => failure,
                };
                let has_timed_out =
                    matches!(&failure, Failure::Sent(cause) if cause.kind() == ErrorKind::TimedOut);
                // An idle connection may have been closed just now. That says nothing of the server.
                let is_to_blame = is_fresh || has_timed_out;
                match failure {
                    Failure::Abandoned => return Err(OriginError::Failed),
                    Failure::Unsent(body) => call.body = body,
                    Failure::Sent(cause) => {
                        if is_to_blame {
                            server.complain(&cause.to_string());
                        }
                        sends += 1;
                        error =
                            if has_timed_out { OriginError::TimedOut } else { OriginError::Failed };
                    }
                }
                if is_to_blame {
                    server.note_request(site, false);
                }
                if sends >= if is_repeatable { MAX_SENDS } else { 1 } {
                    return Err(error);
                }
                if is_to_blame {
                    break;
                }
            }
        }
        Err(error)
    }

    async fn try_on(
        &self,
        server: &Arc<Server>,
        idle: Option<Box<Link>>,
        call: &mut Call<'_>,
    ) -> Result<Response, Failure> {
        let name = server.site_name(call.request.host());
        let link = match idle {
            None if !call.is_multiplexed(server) => {
                match Box::pin(server.connect(name, call.site.connect_timeout, false)).await {
                    Ok(link) => Some(link),
                    Err(error) => {
                        server.complain(&format!("could not connect: {error}"));
                        return Err(Failure::Unsent(std::mem::take(&mut call.body)));
                    }
                }
            }
            idle => idle,
        };
        let onward = Onward {
            request: call.request,
            peer: call.peer,
            node: &self.node,
            server: server.url.authority().as_str(),
            is_for_proxy: call.proxy.is_some(),
            body_len: call.body.length(),
            settled: rewrite::settled(&call.site.treatment),
        };
        let outgoing = Outgoing {
            head: onward.head(),
            body: std::mem::take(&mut call.body),
            is_head: call.request.is_head(),
            interim: call.interim,
            patience: call.site.read_timeout,
        };
        let keeper = Keeper { server: server.clone(), private: call.private.cloned() };
        let mut response = match link {
            Some(link) => link.exchange(outgoing, Some(keeper)).await?,
            None => {
                Box::pin(http2::exchange(server, name, call.site.connect_timeout, outgoing)).await?
            }
        };
        let may_switch =
            || call.request.upgrade.is_some() && response.head.fields().has(Name::Upgrade);
        if response.status() == StatusCode::SWITCHING_PROTOCOLS && !may_switch() {
            return Err(Failure::Sent(io::Error::other("it switched protocols unasked")));
        }
        response.head.change_fields(|fields| {
            rewrite::response(&call.site.treatment, fields);
            // RFC 9110, 6.6.1.
            if !fields.has(Name::Date) {
                fields.append(Name::Date, httpdate::fmt_http_date(SystemTime::now()).as_bytes());
            }
        });
        Ok(response)
    }
}
