//! A border's work on one client connection: it decides every request, wherever the connection is.

mod miss;
mod offer;
mod relay;

use std::net::SocketAddr;
use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_policy::Policy;
use tokio::net::{TcpListener, TcpStream};

pub use miss::pinned;

use crate::cache::{Lookup, Query};
use crate::config::Site;
use crate::exchange::{Exchange, Reply};
use crate::handoff::Place;
use crate::http::{Client, Ending, Endpoints, Incoming, Rejection, Request, Socket, forwarded};
use crate::listen;
use crate::metrics::Served;
use crate::node::Node;
use crate::problem::warn_rarely;
use crate::routing;
use offer::Offered;

/// Tiers of proxies may share a name, but not this many.
const MAX_PASSES: usize = 4;

/// Accepts clients until the node drains.
pub async fn serve(node: Arc<Node>, listener: TcpListener) {
    while let Some((stream, from)) =
        node.draining.run_until_cancelled(listen::accept(&listener)).await
    {
        let counted = node.metrics.connections.enter();
        if node.metrics.connections.get() <= node.config.load().limits.connections {
            let served = connection(node.clone(), stream, from);
            node.tasks.spawn(async move { (served.await, counted) });
        } else {
            warn_rarely("refusing clients: limits.connections is reached".into());
            tokio::spawn(turn_away(node.clone(), stream, from));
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
        &Exchange::new(&node, from.ip()),
        Client { socket, unread: bytes::BytesMut::new() },
        None,
        rejection,
    )
    .await
}

async fn connection(node: Arc<Node>, stream: TcpStream, from: SocketAddr) -> Option<()> {
    let endpoints = Endpoints { client: from, service: stream.local_addr().ok()? };
    let client = Client { socket: Socket::new(stream).ok()?, unread: bytes::BytesMut::new() };
    let mut connection = Connection { node: &node, endpoints, steerable: None };
    let mut step = Step::Idle(client);
    loop {
        step = match step {
            Step::Idle(client) => connection.read(client).await?,
            // Boxed, so that an idle connection does not carry the space for a request.
            Step::Asked(place, request) => Box::pin(connection.answer(place, *request)).await?,
        };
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
    endpoints: Endpoints,
    steerable: Option<bool>,
}

impl Connection<'_> {
    async fn read(&self, mut client: Client) -> Option<Step> {
        let (node, limits) = (self.node, self.node.config.load().limits);
        match client.next_request(&limits, node.draining.cancelled()).await {
            Incoming::Request(request) => Some((Place::Here(client), request).into()),
            Incoming::Rejected(rejection) => {
                Box::pin(reject(
                    &Exchange::new(node, self.endpoints.client.ip()),
                    client,
                    None,
                    rejection,
                ))
                .await
            }
            Incoming::End => None,
        }
    }

    async fn answer(&mut self, mut place: Place, mut request: Request) -> Option<Step> {
        let (node, peer) = (self.node, self.endpoints.client.ip());
        let mut exchange = Exchange::new(node, peer);
        let access = &exchange.config.access;
        exchange.client =
            forwarded::client(&request.headers, peer, |address| access.trusts(address));
        if !access.trusts(peer) {
            forwarded::remove_claims(&mut request.headers);
        }
        let site = match admit(&exchange, &request) {
            Ok(site) => site,
            Err(rejection) => {
                return send(
                    &exchange,
                    place,
                    &request,
                    exchange.refusal(rejection, Some(&request)),
                )
                .await;
            }
        };
        let is_plain_read = matches!(request.method, Method::GET | Method::HEAD)
            && !request.has_body()
            && request.upgrade.is_none();
        if !is_plain_read || access.is_direct(exchange.client, &request) {
            return Box::pin(relay::relay(&exchange, place.home().await?, request, &site, peer))
                .await;
        }

        let query = Query::new(request, site);
        let reply = match node.cache.lookup(&query).await {
            Lookup::Hit(response, status, refresh) => {
                if let Some(miss) = refresh {
                    node.cache.refresh(
                        &query,
                        miss,
                        routing::from_origin(node, &query, self.endpoints),
                    );
                }
                routing::note_hit(node, &exchange.config, || query.subject());
                let size = response.body().len().unwrap_or(0);
                if Policy::may_shed(&exchange.config.forwarding.rules(), node.load.percent(), size)
                {
                    match Box::pin(self.shed(&exchange, place, &query, size)).await? {
                        Offered::HandedOff(step) => return Some(step),
                        Offered::Declined(stayed, ..) => place = stayed,
                    }
                }
                Reply::new(
                    response,
                    status,
                    if status.ttl.is_some() { Served::Stale } else { Served::Hit },
                )
            }
            Lookup::Miss(_) if query.only_if_cached() => {
                let rejection = Rejection(
                    StatusCode::GATEWAY_TIMEOUT,
                    "The request takes only a stored response, and there is none.",
                );
                exchange.refusal(rejection, Some(&query.request))
            }
            Lookup::Miss(miss) => return Box::pin(self.miss(&exchange, place, &query, miss)).await,
        };
        send(&exchange, place, &query.request, reply).await
    }
}

/// The request's site, if it may be served.
fn admit(exchange: &Exchange<'_>, request: &Request) -> Result<Arc<Site>, Rejection> {
    if exchange.config.access.denies(exchange.client, request) {
        return Err(Rejection(StatusCode::FORBIDDEN, "Access is denied."));
    }
    if forwarded::passes(&request.headers, &exchange.node.name) >= MAX_PASSES {
        return Err(Rejection(
            StatusCode::LOOP_DETECTED,
            "The request keeps coming back to this server.",
        ));
    }
    // It would show a client its own cookies and credentials, and our fields.
    if request.method == Method::TRACE {
        return Err(Rejection(StatusCode::METHOD_NOT_ALLOWED, "TRACE is not served."));
    }
    exchange
        .config
        .site(request.host())
        .cloned()
        .ok_or(Rejection(StatusCode::MISDIRECTED_REQUEST, "No site here has that name."))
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
    after(client, ending).await
}

async fn reject(
    exchange: &Exchange<'_>,
    client: Client,
    request: Option<&Request>,
    rejection: Rejection,
) -> Option<Step> {
    let ending = exchange.reply(&client, request, exchange.refusal(rejection, request), true).await;
    after(client, ending).await
}

async fn after(mut client: Client, ending: Ending) -> Option<Step> {
    if ending == Ending::KeepAlive {
        return Some(Step::Idle(client));
    }
    Box::pin(client.finish(ending)).await;
    None
}
