//! A border's work on one client connection: it decides every request, wherever the connection is.

mod express;
mod miss;
mod offer;
mod pass;
mod relay;
pub mod streams;
mod triage;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select;
use http::StatusCode;
use offramp_policy::Policy;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

pub use miss::pinned;

use crate::exchange::{Exchange, Reply};
use crate::handoff::Place;
use crate::http::{Client, Ending, Endpoints, Incoming, Rejection, Request, Socket};
use crate::listen;
use crate::node::Node;
use crate::origin::Login;
use express::Express;
use offer::Offered;
use offramp_config::problem::warn_rarely;
use triage::{Triage, triage};

/// Accepts clients until the node drains.
pub async fn serve(node: Arc<Node>, listener: TcpListener, is_secure: bool) {
    while let Some((stream, from)) =
        node.draining.run_until_cancelled(listen::accept(&listener)).await
    {
        let counted = node.metrics.connections.enter();
        if node.metrics.connections.get() <= node.config.load().limits.connections {
            node.tasks
                .spawn(connection(node.clone(), stream, from, is_secure).map(|_| drop(counted)));
        } else {
            warn_rarely("refusing clients: limits.connections is reached".into());
            // A handshake is more work than a full node should do, so TLS clients get just a close.
            if !is_secure {
                tokio::spawn(turn_away(node.clone(), stream, from));
            }
        }
    }
}

/// Answers 503 without waiting for the request, unless too many are being turned away already.
async fn turn_away(node: Arc<Node>, stream: TcpStream, from: SocketAddr) -> Option<Step> {
    const MAX_AT_ONCE: usize = 1024;
    let _counted = node.metrics.turned_away.enter();
    let socket =
        Socket::new(stream).ok().filter(|_| node.metrics.turned_away.get() <= MAX_AT_ONCE)?;
    let rejection =
        Rejection(StatusCode::SERVICE_UNAVAILABLE, "The server has too many connections.");
    reject(
        &Exchange::new(&node, from.ip(), &Login::default()),
        Client { socket, unread: bytes::BytesMut::new() },
        None,
        rejection,
    )
    .await
}

async fn connection(
    node: Arc<Node>,
    stream: TcpStream,
    from: SocketAddr,
    is_secure: bool,
) -> Option<()> {
    let endpoints = Endpoints { client: from, service: stream.local_addr().ok()?, is_secure };
    let mut client = Client { socket: Socket::new(stream).ok()?, unread: bytes::BytesMut::new() };
    let login = Login::default();
    let mut connection = Connection {
        login: &login,
        node: &node,
        endpoints,
        steerable: None,
        is_http2: false,
        expects_express: true,
    };
    if is_secure {
        let patience = node.config.load().limits.head_timeout;
        let handshake = Box::pin(timeout(
            patience,
            client.socket.accept_tls(node.certificates.current()?, patience),
        ));
        connection.is_http2 = handshake
            .await
            .ok()?
            .inspect_err(|error| debug!("no TLS with {from}: {error}"))
            .ok()?;
        if connection.is_http2 {
            return Box::pin(connection.serve_http2(client)).await;
        }
    }
    // These last for the whole connection, since setting either up takes a lock.
    let (mut idle, mut draining) = (pin!(sleep(Duration::MAX)), pin!(node.draining.cancelled()));
    loop {
        idle.as_mut().reset(Instant::now() + node.config.load().limits.keep_alive);
        client
            .await_request(select(idle.as_mut(), draining.as_mut()).map(drop))
            .await
            .then_some(())?;
        let ending = match connection
            .expects_express
            .then(|| connection.express(&mut client.unread))
            .flatten()
        {
            Some(Express::Hit(hit)) => hit.send(&client.socket).await,
            // Boxed, so that an idle connection does not carry the space for a request.
            Some(Express::Pass(pass)) => Box::pin(pass.run(&client)).await,
            None => {
                client = Box::pin(connection.serve(client)).await?;
                continue;
            }
        };
        if ending != Ending::KeepAlive {
            let patience = node.config.load().limits.stall_timeout;
            Box::pin(client.finish(ending, patience)).await;
            return None;
        }
    }
}

/// What a connection does next. Wherever one is returned, `None` means that the connection has ended.
enum Step {
    Idle(Client),
    Asked(Place, Box<Request>),
}

impl From<(Place, Request)> for Step {
    fn from((place, request): (Place, Request)) -> Self {
        Self::Asked(place, Box::new(request))
    }
}

struct Connection<'a> {
    node: &'a Arc<Node>,
    login: &'a Login,
    endpoints: Endpoints,
    steerable: Option<bool>,
    is_http2: bool,
    /// Its last request could have gone the short way. After any other, trying that would mostly be wasted.
    expects_express: bool,
}

impl Connection<'_> {
    /// Answers requests until the connection is idle, and here.
    async fn serve(&mut self, mut client: Client) -> Option<Client> {
        let limits = self.node.config.load().limits;
        let mut step = match client.read_head(&limits).await {
            Incoming::Request(request) => (Place::Here(client), request).into(),
            Incoming::Rejected(rejection) => {
                Box::pin(reject(
                    &Exchange::new(self.node, self.endpoints.client.ip(), self.login),
                    client,
                    None,
                    rejection,
                ))
                .await?
            }
            Incoming::End => return None,
        };
        loop {
            step = match step {
                Step::Idle(client) => return Some(client),
                Step::Asked(place, request) => self.answer(place, *request).await?,
            };
        }
    }

    async fn answer(&mut self, mut place: Place, request: Request) -> Option<Step> {
        let (node, peer) = (self.node, self.endpoints.client.ip());
        let mut exchange = Exchange::new(node, peer, self.login);
        let triaged =
            triage(&mut exchange, self.endpoints, request.over(self.endpoints.is_secure)).await;
        self.expects_express = match &triaged {
            Triage::Hit(..) => true,
            Triage::Miss(query, _) => self
                .pass_reason(&exchange.config, &query.site, &query.key, query.request.target.path())
                .is_some(),
            Triage::Refused(..) | Triage::Relay(..) => false,
        };
        match triaged {
            Triage::Refused(request, reply) => send(&exchange, place, &request, reply).await,
            Triage::Relay(request, site) => {
                Box::pin(relay::relay(&exchange, place.home().await?, &request, &site, peer)).await
            }
            Triage::Miss(query, miss) => Box::pin(self.miss(&exchange, place, &query, miss)).await,
            Triage::Hit(query, hit) => {
                let reply = Reply::of_hit(hit.response(&query.request), hit.status);
                let size = reply.response.body().len().unwrap_or(0);
                if Policy::may_shed(&exchange.config.forwarding.rules(), node.load.percent(), size)
                {
                    match Box::pin(self.shed(&exchange, place, &query, size)).await? {
                        Offered::HandedOff(step) => return Some(step),
                        Offered::Declined(stayed, ..) => place = stayed,
                    }
                }
                send(&exchange, place, &query.request, reply).await
            }
        }
    }
}

/// Answers from this node. A request body that nobody reads ends the connection.
async fn send(
    exchange: &Exchange<'_>,
    place: Place,
    request: &Request,
    reply: Reply,
) -> Option<Step> {
    let client = place.home().await?;
    let ending = exchange.reply(&client, Some(request), reply, request.has_body()).await;
    after(exchange, client, ending).await
}

async fn reject(
    exchange: &Exchange<'_>,
    client: Client,
    request: Option<&Request>,
    rejection: Rejection,
) -> Option<Step> {
    let ending = exchange.reply(&client, request, exchange.refusal(rejection, request), true).await;
    after(exchange, client, ending).await
}

async fn after(exchange: &Exchange<'_>, mut client: Client, ending: Ending) -> Option<Step> {
    if ending == Ending::KeepAlive {
        return Some(Step::Idle(client));
    }
    Box::pin(client.finish(ending, exchange.config.limits.stall_timeout)).await;
    None
}
