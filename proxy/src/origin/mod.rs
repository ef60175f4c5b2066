//! Requests to a site's origin servers: which one, how long to wait, and when to try again.

pub mod health;
mod login;
mod pool;
mod request;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use http::header;
use http::{Method, StatusCode};
use parking_lot::Mutex;

use crate::http::upstream::{Failure, Link, Outgoing};
use crate::http::{Body, Encoded, Interim, Prepared, Rejection, Request, Response};
use offramp_config::{Balance, CompiledSite, OriginUrl, Site};

pub use login::Login;
use login::PrivateLinks;
use pool::Server;
pub use request::encode_plain;

/// The most times that one request is sent.
const MAX_SENDS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginError {
    /// No server has seen the request, so another node may send it.
    Unreachable,
    Failed,
    TimedOut,
}

impl From<OriginError> for Rejection {
    fn from(error: OriginError) -> Self {
        match error {
            OriginError::Unreachable => {
                Self(StatusCode::BAD_GATEWAY, "The origin cannot be reached.")
            }
            OriginError::Failed => {
                Self(StatusCode::BAD_GATEWAY, "The origin gave no valid answer.")
            }
            OriginError::TimedOut => {
                Self(StatusCode::GATEWAY_TIMEOUT, "The origin did not answer in time.")
            }
        }
    }
}

/// A request for a site's origin.
pub struct Call<'a> {
    pub site: &'a CompiledSite,
    pub request: &'a Request,
    /// The address that the request came from.
    pub peer: IpAddr,
    pub body: Body,
    pub interim: Option<Interim>,
    /// Another proxy to send it to, in place of the site's servers.
    pub proxy: Option<&'a OriginUrl>,
    pub begun: Option<Begun>,
    /// In place of the connections that all clients share.
    pub private: Option<&'a Arc<PrivateLinks>>,
}

/// How far [`Origins::pass`] has come with a request.
pub struct Begun {
    servers: Vec<Arc<Server>>,
    /// The first server has had the request on it.
    asked: Option<Link>,
}

impl<'a> Call<'a> {
    pub fn new(site: &'a CompiledSite, request: &'a Request, peer: IpAddr) -> Self {
        Self {
            site,
            request,
            peer,
            body: Body::EMPTY,
            interim: None,
            proxy: None,
            begun: None,
            private: None,
        }
    }
}

pub struct Origins {
    node: String,
    servers: Mutex<HashMap<OriginUrl, Arc<Server>, quick_cache::DefaultHashBuilder>>,
    /// Whose turn it is, in each list of servers.
    turns: Mutex<HashMap<Vec<OriginUrl>, usize>>,
    /// The requests for origins so far.
    pub calls: AtomicU64,
}

impl Origins {
    pub fn new(node: &str) -> Self {
        Self {
            node: node.to_owned(),
            servers: Mutex::default(),
            turns: Mutex::default(),
            calls: AtomicU64::new(0),
        }
    }

    fn server(&self, url: &OriginUrl) -> Arc<Server> {
        let mut servers = self.servers.lock();
        let known = servers.get(url).cloned();
        known.unwrap_or_else(|| {
            servers.entry(url.clone()).or_insert(Arc::new(Server::new(url.clone()))).clone()
        })
    }

    pub fn is_up(&self, site: &Site, url: &OriginUrl) -> bool {
        self.server(url).is_up(site.health_path.is_some())
    }

    pub fn is_proxy_up(&self, proxy: &OriginUrl) -> bool {
        self.server(proxy).is_up(false)
    }

    fn turn(&self, site: &Site) -> usize {
        let mut turns = self.turns.lock();
        let turn = turns.entry(site.origins.clone()).or_default();
        std::mem::replace(turn, turn.wrapping_add(1))
    }

    /// A site's servers in the order to try them. Those that are down come last, as a last resort.
    fn in_order(&self, site: &Site) -> Vec<Arc<Server>> {
        let servers = site.origins.iter().map(|url| self.server(url));
        if site.origins.len() == 1 {
            return servers.collect();
        }
        let (mut up, down): (Vec<_>, Vec<_>) =
            servers.partition(|server| server.is_up(site.health_path.is_some()));
        if site.balance == Balance::RoundRobin && up.len() > 1 {
            let first = self.turn(site) % up.len();
            up.rotate_left(first);
        }
        up.extend(down);
        up
    }

    /// Sends the `head` of a plain GET on an idle link, and adds the fields `own` to an answer that
    /// cannot be stored. In any other case, [`Self::send`] must go on from there.
    pub async fn pass(&self, site: &Site, head: &[u8], own: &Encoded) -> Result<Prepared, Begun> {
        let (servers, patience) = (self.in_order(site), site.read_timeout);
        let asked = match servers.first().and_then(|server| server.take_idle()) {
            Some(link) => link.ask(head, patience).await,
            None => None,
        };
        let Some(link) = asked else { return Err(Begun { servers, asked }) };
        let server = servers[0].clone();
        match link.personal_answer(own, patience, move |link| server.keep(link)) {
            Ok(answer) => {
                self.calls.fetch_add(1, Ordering::Relaxed);
                servers[0].note_request(true);
                Ok(answer)
            }
            Err(link) => Err(Begun { servers, asked: Some(link) }),
        }
    }

    /// Any request goes on to the next server while none has seen it. Once one may have, it is sent
    /// again only if it is idempotent and has no body (RFC 9110, 9.2.2).
    pub async fn send(&self, mut call: Call<'_>) -> Result<Response, OriginError> {
        let is_repeatable = call.request.method.is_idempotent() && !call.request.has_body();
        let (mut sends, mut error) = (0, OriginError::Unreachable);
        self.calls.fetch_add(call.proxy.is_none().into(), Ordering::Relaxed);
        let Begun { mut servers, mut asked } = call.begun.take().unwrap_or_else(|| Begun {
            servers: call
                .proxy
                .map_or_else(|| self.in_order(call.site), |proxy| vec![self.server(proxy)]),
            asked: None,
        });
        if let Some(private) = call.private {
            servers.sort_by_key(|server| !private.reach(server));
        }
        for server in servers {
            // An idle connection may have been closed just now. That says nothing of the server.
            let idle = match call.private {
                Some(private) => private.take(&server),
                None => asked.take().or_else(|| server.take_idle()),
            };
            for connection in idle.map(Some).into_iter().chain([None]) {
                let is_fresh = connection.is_none();
                let failure = match self.try_on(&server, connection, &mut call).await {
                    Ok(response) => {
                        server.note_request(true);
                        return Ok(response);
                    }
                    Err(failure) => failure,
                };
                let has_timed_out =
                    matches!(&failure, Failure::Sent(cause) if cause.kind() == ErrorKind::TimedOut);
                if (is_fresh || has_timed_out) && !matches!(failure, Failure::Abandoned) {
                    server.note_request(false);
                }
                match failure {
                    Failure::Abandoned => return Err(OriginError::Failed),
                    Failure::Unsent(body) => call.body = body,
                    Failure::Sent(cause) => {
                        if is_fresh || has_timed_out {
                            server.complain(&cause.to_string());
                        }
                        (sends, error) = (
                            sends + 1,
                            if has_timed_out { OriginError::TimedOut } else { OriginError::Failed },
                        );
                    }
                }
                if sends >= if is_repeatable { MAX_SENDS } else { 1 } {
                    return Err(error);
                }
                if has_timed_out {
                    break;
                }
            }
        }
        Err(error)
    }

    async fn try_on(
        &self,
        server: &Arc<Server>,
        idle: Option<Link>,
        call: &mut Call<'_>,
    ) -> Result<Response, Failure> {
        let head = request::encode(call, server.url.authority().as_str(), &self.node);
        let body = std::mem::replace(&mut call.body, Body::EMPTY);
        let link = match idle {
            Some(link) => link,
            None => match Box::pin(server.connect(call.site.connect_timeout)).await {
                Ok(link) => link,
                Err(error) => {
                    server.complain(&format!("could not connect: {error}"));
                    return Err(Failure::Unsent(body));
                }
            },
        };
        let (is_head, interim) = (call.request.method == Method::HEAD, call.interim.as_ref());
        let (outgoing, server) = (
            Outgoing { head: &head, body, is_head, interim, patience: call.site.read_timeout },
            server.clone(),
        );
        let private = call.private.cloned();
        let keep = move |link: Link| match private {
            Some(private) => private.keep(server, link),
            None => server.keep(link),
        };
        let response = link.exchange(outgoing, keep).await?;
        complete(response, call.request)
            .ok_or_else(|| Failure::Sent(io::Error::other("it switched protocols unasked")))
    }
}

/// `None` if the response cannot be passed on.
fn complete(mut response: Response, request: &Request) -> Option<Response> {
    let (is_switch, headers) =
        (response.status() == StatusCode::SWITCHING_PROTOCOLS, response.headers_mut());
    if is_switch && (request.upgrade.is_none() || !headers.contains_key(header::UPGRADE)) {
        return None;
    }
    // RFC 9110, 6.6.1.
    if !headers.contains_key(header::DATE) {
        headers.insert(header::DATE, httpdate::fmt_http_date(SystemTime::now()).try_into().ok()?);
    }
    Some(response)
}
