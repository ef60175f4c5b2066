//! Requests to a site's origin servers: which one, how long to wait, and when to try again.

pub mod health;
mod pool;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::SystemTime;

use futures_util::StreamExt;
use http::header::{self, HeaderValue};
use http::{StatusCode, Uri};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::config::{Balance, OriginUrl, Site};
use crate::http::{Body, Interim, Rejection, Request, Response, fields, forwarded};
use crate::problem::{chain, warn_rarely};
use pool::Server;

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
    pub site: &'a Site,
    pub request: &'a Request,
    /// The address that the request came from.
    pub peer: IpAddr,
    pub body: Body,
    pub interim: Option<Interim>,
    /// Another proxy to send it to, in place of the site's servers.
    pub proxy: Option<&'a OriginUrl>,
}

impl<'a> Call<'a> {
    pub fn new(site: &'a Site, request: &'a Request, peer: IpAddr) -> Self {
        Self { site, request, peer, body: Body::EMPTY, interim: None, proxy: None }
    }
}

pub struct Origins {
    node: String,
    servers: Mutex<HashMap<OriginUrl, Arc<Server>>>,
    /// The requests for origins so far.
    pub calls: AtomicU64,
}

/// How one try has failed.
enum Failure {
    /// Nothing was sent, and here is the request's body again.
    Unsent(Body),
    Sent(OriginError),
}

impl Origins {
    pub fn new(node: &str) -> Self {
        Self { node: node.to_owned(), servers: Mutex::default(), calls: AtomicU64::new(0) }
    }

    fn server(&self, url: &OriginUrl) -> Arc<Server> {
        self.servers
            .lock()
            .entry(url.clone())
            .or_insert_with(|| Arc::new(Server::new(url.clone())))
            .clone()
    }

    pub fn is_up(&self, site: &Site, url: &OriginUrl) -> bool {
        self.server(url).is_up(site.health_path.is_some())
    }

    pub fn is_proxy_up(&self, proxy: &OriginUrl) -> bool {
        self.server(proxy).is_up(false)
    }

    /// A site's servers in the order to try them. Those that are down come last, as a last resort.
    fn in_order(&self, site: &Site) -> Vec<Arc<Server>> {
        let servers = site.origins.iter().map(|url| self.server(url));
        let (mut up, down): (Vec<_>, Vec<_>) =
            servers.partition(|server| server.is_up(site.health_path.is_some()));
        if site.balance == Balance::RoundRobin && up.len() > 1 {
            let first = site.turn.next() % up.len();
            up.rotate_left(first);
        }
        up.extend(down);
        up
    }

    /// Any request goes on to the next server while none has seen it. Once one may have, it is sent
    /// again only if it is idempotent and has no body (RFC 9110, 9.2.2).
    pub async fn send(&self, mut call: Call<'_>) -> Result<Response, OriginError> {
        let is_repeatable = call.request.method.is_idempotent() && !call.request.has_body();
        let (mut sends, mut error) = (0, OriginError::Unreachable);
        self.calls.fetch_add(call.proxy.is_none().into(), Ordering::Relaxed);
        for server in
            call.proxy.map_or_else(|| self.in_order(call.site), |proxy| vec![self.server(proxy)])
        {
            // An idle connection may have been closed just now. That says nothing of the server.
            let idle = server.take_idle();
            for connection in idle.map(Some).into_iter().chain([None]) {
                let is_fresh = connection.is_none();
                let failure = match self.try_on(&server, connection, &mut call).await {
                    Ok(response) => {
                        server.note_request(true);
                        return Ok(response);
                    }
                    Err(failure) => failure,
                };
                let has_timed_out = matches!(failure, Failure::Sent(OriginError::TimedOut));
                if is_fresh || has_timed_out {
                    server.note_request(false);
                }
                match failure {
                    Failure::Unsent(body) => call.body = body,
                    Failure::Sent(failed) => (sends, error) = (sends + 1, failed),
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
        idle: Option<hyper::client::conn::http1::SendRequest<Body>>,
        call: &mut Call<'_>,
    ) -> Result<Response, Failure> {
        let complain = |why: String| warn_rarely(format!("origin {}: {why}", server.url));
        let (site, is_fresh) = (call.site, idle.is_none());
        let body = std::mem::replace(&mut call.body, Body::EMPTY);
        let mut connection = match idle {
            Some(connection) => connection,
            None => match server.connect(site.connect_timeout).await {
                Ok(connection) => connection,
                Err(error) => {
                    complain(format!("could not connect: {error}"));
                    return Err(Failure::Unsent(body));
                }
            },
        };

        // An upload takes as long as it takes. The wait for the answer starts when it has gone.
        let (sending, sent) = oneshot::channel::<()>();
        let body = match body {
            Body::Stream { len, pieces } => {
                Body::Stream { len, pieces: pieces.inspect(move |_| _ = &sending).boxed() }
            }
            full => {
                drop(sending);
                full
            }
        };
        let outgoing =
            self.outgoing(server, call, body).map_err(|_| Failure::Sent(OriginError::Failed))?;
        let overdue = async {
            let _ = sent.await;
            tokio::time::sleep(site.read_timeout).await;
        };
        let result = tokio::select! {
            result = connection.try_send_request(outgoing) => result,
            () = overdue => {
                complain(format!("no answer within {:?}", site.read_timeout));
                return Err(Failure::Sent(OriginError::TimedOut));
            }
        };
        match result {
            Ok(response) => {
                server.keep(connection);
                incoming(response, call).ok_or(Failure::Sent(OriginError::Failed))
            }
            Err(mut error) => {
                let unsent = error.take_message();
                if is_fresh {
                    complain(chain(&error.into_error()));
                }
                Err(unsent.map_or(Failure::Sent(OriginError::Failed), |request| {
                    Failure::Unsent(request.into_body())
                }))
            }
        }
    }

    fn outgoing(
        &self,
        server: &Server,
        call: &Call<'_>,
        body: Body,
    ) -> http::Result<http::Request<Body>> {
        let request = call.request;
        let mut headers = request.headers.clone();
        let host = if request.authority.is_empty() {
            server.url.authority().as_str()
        } else {
            &request.authority
        };
        headers.insert(header::HOST, HeaderValue::from_str(host)?);
        forwarded::add_hop(&mut headers, request, call.peer, &self.node)?;
        if body.len().is_none() {
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        if let Some(protocols) = &request.upgrade {
            headers.insert(header::UPGRADE, protocols.clone());
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        }

        let mut outgoing = http::Request::new(body);
        *outgoing.method_mut() = request.method.clone();
        *outgoing.uri_mut() = match call.proxy {
            // RFC 9112, 3.2.2.
            Some(_) => Uri::builder()
                .scheme("http")
                .authority(host)
                .path_and_query(request.target.clone())
                .build()?,
            None => Uri::from(request.target.clone()),
        };
        *outgoing.headers_mut() = headers;
        if let Some(interim) = call.interim.clone() {
            hyper::ext::on_informational(&mut outgoing, move |early| {
                let mut response = Response::new(Body::EMPTY);
                (*response.status_mut(), *response.headers_mut()) =
                    (early.status(), early.headers().clone());
                fields::remove_hop_by_hop(response.headers_mut());
                let _ = interim.try_send(response);
            });
        }
        Ok(outgoing)
    }
}

/// `None` if the response cannot be passed on.
fn incoming(response: http::Response<Incoming>, call: &Call<'_>) -> Option<Response> {
    let mut response = response.map(|body| Body::incoming(body, call.site.read_timeout));
    let (is_switch, headers) =
        (response.status() == StatusCode::SWITCHING_PROTOCOLS, response.headers_mut());
    // RFC 9112, 6.3: the coding decides, and the length must not travel on.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let protocol = headers.get(header::UPGRADE).cloned();
    fields::remove_hop_by_hop(headers);
    if is_switch {
        headers.insert(header::UPGRADE, protocol.filter(|_| call.request.upgrade.is_some())?);
    }
    // RFC 9110, 6.6.1.
    if !headers.contains_key(header::DATE) {
        headers.insert(header::DATE, httpdate::fmt_http_date(SystemTime::now()).try_into().ok()?);
    }
    Some(response)
}

/// Whose turn it is among a site's servers.
#[derive(Clone, Debug, Default)]
pub struct Turn(Arc<AtomicUsize>);

impl Turn {
    fn next(&self) -> usize {
        self.0.fetch_add(1, Ordering::Relaxed)
    }
}

/// It is no part of a config's meaning.
impl PartialEq for Turn {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
