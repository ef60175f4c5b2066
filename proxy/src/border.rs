//! A border's work on one client connection: it decides every request, wherever the connection is.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_policy::{Decision, FetchReason, NodeId, Source};
use tokio::net::{TcpListener, TcpStream};

use crate::cache::{self, Key};
use crate::config::{Config, Site};
use crate::handoff::protocol::{Answer, Offer, Provenance, Terms};
use crate::handoff::{Moved, Place, Visit};
use crate::http::{
    Body, CacheStatus, Client, Ending, Endpoints, Incoming, Request, Response, Socket,
    error_response,
};
use crate::listen;
use crate::metrics::Served;
use crate::node::Node;
use crate::origin::OriginError;

/// Accepts clients until the node drains.
pub async fn serve(node: Arc<Node>, listener: TcpListener) {
    while let Some((stream, from)) =
        node.draining.run_until_cancelled(listen::accept(&listener)).await
    {
        if node.metrics.connections.get() < node.config.load().limits.connections {
            node.tasks.spawn(connection(node.clone(), stream, from));
        } else {
            node.warn_rarely("refusing clients: limits.connections is reached".into());
        }
    }
}

async fn connection(node: Arc<Node>, stream: TcpStream, from: SocketAddr) -> Option<()> {
    let _counted = node.metrics.connections.enter();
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

enum Step {
    Idle(Client),
    Asked(Place, Box<Request>),
}

impl From<(Place, Request)> for Step {
    fn from((place, request): (Place, Request)) -> Self {
        Self::Asked(place, Box::new(request))
    }
}

/// How an exchange with a peer ends, if the connection survives it.
enum Asked {
    HandedOff(Step),
    /// The peer's response, or `None` if the origin must be asked.
    Fetch(Place, Option<Response>, FetchReason),
}

/// Each method returns `None` when the connection has ended.
struct Connection<'a> {
    node: &'a Node,
    endpoints: Endpoints,
    steerable: Option<bool>,
}

impl Connection<'_> {
    async fn read(&self, mut client: Client) -> Option<Step> {
        let (node, limits) = (self.node, self.node.config.load().limits);
        match client.next_request(&limits, node.draining.cancelled()).await {
            Incoming::Request(request) => Some((Place::Here(client), request).into()),
            Incoming::Rejected(rejection) => {
                node.metrics.served(Served::Refusal);
                let ending = Box::pin(client.reject(rejection, &node.name, &limits)).await;
                Self::after(client, ending).await
            }
            Incoming::End => None,
        }
    }

    async fn answer(&mut self, place: Place, request: Request) -> Option<Step> {
        let node = self.node;
        let config = node.config.load_full();
        let Some(site) = config.site(request.host()) else {
            node.metrics.served(Served::Refusal);
            let response =
                error_response(StatusCode::MISDIRECTED_REQUEST, "No site here has that name.");
            return self.send(place, &request, response, CacheStatus::default()).await;
        };
        if request.has_body() || !matches!(request.method, Method::GET | Method::HEAD) {
            return self.pass(place.home().await?, &request, site, &config).await;
        }
        let key = Key::of(&request);
        if let Some(response) = node.cache.lookup(&key, &request) {
            node.metrics.served(Served::Hit);
            return self.send(place, &request, response, CacheStatus::HIT).await;
        }

        let pinned = self.pinned(&place, &request, &config);
        let (place, from_peer, reason) = match node.decide(&config, site, key.id(), pinned) {
            Decision::Fetch(Source::Origin, reason) => (place, None, reason),
            Decision::Fetch(Source::Peer(peer), reason) => {
                let terms = Terms { provenance: Provenance::Cache, min_size: None };
                match self.ask(place, &request, &key, peer, terms).await? {
                    Asked::Fetch(place, Some(response), _) => (place, Some(response), reason),
                    Asked::Fetch(place, None, failure) => (place, None, failure),
                    Asked::HandedOff(step) => return Some(step),
                }
            }
            Decision::Offer { target, source, min_size } => {
                let provenance =
                    if source == Source::Origin { Provenance::Origin } else { Provenance::Cache };
                match self
                    .ask(
                        place,
                        &request,
                        &key,
                        target,
                        Terms { provenance, min_size: Some(min_size) },
                    )
                    .await?
                {
                    Asked::Fetch(place, response, reason) => (place, response, reason),
                    Asked::HandedOff(step) => return Some(step),
                }
            }
        };

        node.metrics.fetched(reason);
        let place = Place::Here(place.home().await?);
        let detail = from_peer.is_some().then_some("peer");
        let mut response = match from_peer {
            Some(response) => response,
            None => self.ask_origin(site, &request, Body::EMPTY, &config).await,
        };
        let stored = node.cache.fill(&key, &request, &mut response);
        if stored {
            node.policy.lock().forget(key.id());
        } else if request.method == Method::GET {
            node.observe(key.id(), cache::facts(&request, &response));
        }
        self.send(
            place,
            &request,
            response,
            CacheStatus { stored, detail, ..CacheStatus::forwarded("uri-miss") },
        )
        .await
    }

    /// Why this request's connection cannot move, if it cannot.
    fn pinned(&mut self, place: &Place, request: &Request, config: &Config) -> Option<FetchReason> {
        let Some(datapath) = &self.node.datapath else { return Some(FetchReason::Off) };
        if request.method != Method::GET {
            return Some(FetchReason::Request);
        }
        if config
            .forwarding
            .on_net
            .iter()
            .any(|network| network.contains(&self.endpoints.client.ip()))
        {
            return Some(FetchReason::OnNet);
        }
        let Place::Here(client) = place else { return None };
        let steerable = *self
            .steerable
            .get_or_insert_with(|| Place::is_steerable(datapath, client, self.endpoints));
        (!steerable).then_some(FetchReason::NotSteerable)
    }

    /// Offers the request to a peer, and hands the connection over if the peer is ready for it.
    async fn ask(
        &self,
        mut place: Place,
        request: &Request,
        key: &Key,
        peer: NodeId,
        terms: Terms,
    ) -> Option<Asked> {
        let (node, endpoints) = (self.node, self.endpoints);
        let patience = node.config.load().limits.stall_timeout;
        let Some(session) = node.peers[peer.0].session() else {
            return Some(Asked::Fetch(place, None, FetchReason::TargetFailed));
        };
        if let Some(away) = place.away_on(&session) {
            let (visit, answer) = away.offer_again(node, terms).await?;
            let Answer::Serving(facts) = answer else {
                let (response, reason) = visit.collect(answer, patience).await;
                return Some(Asked::Fetch(place, response, reason));
            };
            node.observe(key.id(), facts);
            node.metrics.served(Served::Handoff);
            return Some(Asked::HandedOff(place.served(node).await?.into()));
        }

        let (mut visit, answer) =
            Visit::offer(&session, Offer { head: request.raw.clone(), endpoints, terms }).await;
        if let Answer::Ready(ready) = answer {
            node.observe(key.id(), ready.facts);
            let moving = || node.metrics.served(Served::Handoff);
            match place.hand_to(node, endpoints, visit, ready, moving).await? {
                Moved::Served(next) => return Some(Asked::HandedOff(next?.into())),
                Moved::Stayed(stayed, kept) => (place, visit) = (stayed, kept),
            }
        }
        let (response, reason) = visit.collect(answer, patience).await;
        Some(Asked::Fetch(place, response, reason))
    }

    /// Relays a request that no cache may answer.
    async fn pass(
        &self,
        mut client: Client,
        request: &Request,
        site: &Site,
        config: &Config,
    ) -> Option<Step> {
        let node = self.node;
        node.metrics.fetched(FetchReason::Request);
        let answer = async |body: Body| {
            let mut response = self.ask_origin(site, request, body, config).await;
            if !request.method.is_safe() && response.status().as_u16() < 400 {
                let key = Key::of(request);
                node.cache.invalidate(&key);
                node.policy.lock().forget(key.id());
            }
            CacheStatus::forwarded("method").add_to(&mut response, &node.name);
            response
        };
        let ending = if request.has_body() {
            match client.upload(request, &config.limits, answer).await {
                Ok(ending) => ending,
                Err(rejection) => client.reject(rejection, &node.name, &config.limits).await,
            }
        } else {
            client
                .respond(
                    request,
                    answer(Body::EMPTY).await,
                    node.draining.is_cancelled(),
                    &config.limits,
                )
                .await
        };
        Self::after(client, ending).await
    }

    async fn ask_origin(
        &self,
        site: &Site,
        request: &Request,
        body: Body,
        config: &Config,
    ) -> Response {
        let response =
            self.node.origins.send(site, request, self.endpoints.client.ip(), body, &config.limits);
        response.await.unwrap_or_else(OriginError::response)
    }

    /// Answers from this node. A request body that nobody reads ends the connection.
    async fn send(
        &self,
        place: Place,
        request: &Request,
        mut response: Response,
        status: CacheStatus,
    ) -> Option<Step> {
        let (node, client) = (self.node, place.home().await?);
        status.add_to(&mut response, &node.name);
        let (last, limits) =
            (node.draining.is_cancelled() || request.has_body(), node.config.load().limits);
        let ending = client.respond(request, response, last, &limits).await;
        Self::after(client, ending).await
    }

    async fn after(mut client: Client, ending: Ending) -> Option<Step> {
        if ending == Ending::KeepAlive {
            return Some(Step::Idle(client));
        }
        Box::pin(client.finish(ending)).await;
        None
    }
}
