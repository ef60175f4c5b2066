//! A miss: the policy decides, and the request is handed off or fetched.

use std::net::IpAddr;

use http::{Method, StatusCode};
use offramp_policy::{Decision, FetchReason, Source};

use super::{Connection, Offered, Step, after};
use crate::cache::{FromPeer, Miss, Query};
use crate::exchange::{Exchange, Reply};
use crate::handoff::Place;
use crate::http::{
    CacheStatus, Client, Ending, Endpoints, Interim, Request, Response, fields, with_interim,
};
use crate::metrics::Served;
use crate::node::Node;
use crate::routing::{Gauge, Supply, View, consult};
use offramp_config::Compiled;

/// Why no connection that brings this request can move, if none can.
pub fn pinned(
    node: &Node,
    config: &Compiled,
    method: &Method,
    client: IpAddr,
) -> Option<FetchReason> {
    if node.datapath.is_none() {
        return Some(FetchReason::Off);
    }
    if method != Method::GET {
        return Some(FetchReason::Request);
    }
    config.on_net.contains(client).then_some(FetchReason::OnNet)
}

/// A miss that this node answers itself.
pub struct Fetch {
    miss: Miss,
    /// A target has sent it in place of a handoff.
    in_hand: Option<Response>,
    sources: [Source; 2],
    store: bool,
    reason: FetchReason,
}

pub enum Outcome {
    HandedOff(Step),
    Stayed(Place, Box<Fetch>),
}

impl Fetch {
    /// For a request whose connection cannot move, because it carries others too.
    pub async fn of_stream(
        exchange: &Exchange<'_>,
        endpoints: Endpoints,
        query: &Query,
        miss: Miss,
    ) -> Self {
        let reason =
            pinned(exchange.node, &exchange.config, &query.request.method, endpoints.client.ip())
                .unwrap_or(FetchReason::Multiplexed);
        let Decision { source, handoff, store, fallback } =
            decide(exchange, endpoints, query, &miss, Some(reason)).await;
        Self {
            miss,
            in_hand: None,
            sources: [source, fallback],
            store,
            reason: handoff.err().unwrap_or(reason),
        }
    }

    pub async fn run(
        self,
        exchange: &Exchange<'_>,
        endpoints: Endpoints,
        query: &Query,
        interim: Interim,
    ) -> Reply {
        let node = exchange.node;
        let mut supply = Supply::new(
            node,
            query,
            endpoints,
            exchange.config.trusted_proxies.contains(endpoints.client.ip()),
        );
        supply.interim = Some(interim);
        let ((source, setback), storing) =
            (supply.into_source(self.sources), query.storing(self.store));
        let fetched = match self.in_hand {
            Some(mut response) => {
                response.extensions_mut().insert(FromPeer);
                Box::pin(node.cache.absorb(&storing, self.miss, response, &source)).await
            }
            None => node.cache.fetch(&storing, self.miss, &source).await,
        };
        let fetched = fetched.unwrap_or_else(|error| {
            (exchange.page(error, Some(&query.request)), CacheStatus::forwarded("miss"))
        });
        let reply = learn_from(node, fetched, query);
        let reason = Some(setback.reason().unwrap_or(self.reason))
            .filter(|_| !matches!(reply.served, Served::Hit | Served::Collapsed));
        Reply { reason, ..reply }
    }
}

impl Connection<'_> {
    pub(super) async fn miss(
        &mut self,
        exchange: &Exchange<'_>,
        place: Place,
        query: &Query,
        miss: Miss,
    ) -> Option<Step> {
        let (place, fetch) = match self.try_handoff(exchange, place, query, miss).await? {
            Outcome::HandedOff(step) => return Some(step),
            Outcome::Stayed(place, fetch) => (place, fetch),
        };
        let client = place.home().await?;
        let fetch =
            async |interim: Interim| fetch.run(exchange, self.endpoints, query, interim).await;
        let reply =
            with_interim(&client.socket, &query.request, &exchange.config.limits, fetch).await;
        let ending = self.deliver(exchange, &client, &query.request, reply).await;
        after(exchange, client, ending).await
    }

    pub(super) async fn try_handoff(
        &mut self,
        exchange: &Exchange<'_>,
        place: Place,
        query: &Query,
        miss: Miss,
    ) -> Option<Outcome> {
        let pinned = self.pinned(exchange, &place, &query.request);
        let Decision { source, handoff, store, fallback } =
            decide(exchange, self.endpoints, query, &miss, pinned).await;
        let (place, in_hand, sources, reason) = match handoff {
            Err(reason) => (place, None, [source, fallback], reason),
            Ok(min_size) => match Box::pin(self.offer(
                exchange,
                place,
                query,
                source,
                min_size,
                fields::to_pairs(&miss.validators()),
            ))
            .await?
            {
                Offered::HandedOff(step) => return Some(Outcome::HandedOff(step)),
                Offered::Declined(place, response, reason) => {
                    (place, response, [fallback, Source::Origin], reason)
                }
            },
        };
        Some(Outcome::Stayed(place, Box::new(Fetch { miss, in_hand, sources, store, reason })))
    }

    /// Sends a fetched response. If it was fetched to spare the client a poor exit, the policy
    /// learns whether this node's own is any better.
    async fn deliver(
        &self,
        exchange: &Exchange<'_>,
        client: &Client,
        request: &Request,
        reply: Reply,
    ) -> Ending {
        let gauge =
            (reply.reason == Some(FetchReason::PoorExit)).then(|| Gauge::start(&client.socket));
        let ending = exchange.reply(client, Some(request), reply, false).await;
        if let Some(mut gauge) = gauge.filter(|_| ending != Ending::Reset) {
            let (address, _) = (
                self.endpoints.client.ip(),
                Box::pin(client.socket.acknowledged(exchange.config.limits.stall_timeout)).await,
            );
            if let Some(delivery) = gauge.read(&client.socket, address) {
                self.node.policy.lock().delivered(
                    None,
                    address.into(),
                    &delivery,
                    self.node.started.elapsed(),
                );
            }
        }
        ending
    }

    /// Why this request's connection cannot move, if it cannot.
    pub(super) fn pinned(
        &mut self,
        exchange: &Exchange<'_>,
        place: &Place,
        request: &Request,
    ) -> Option<FetchReason> {
        pinned(self.node, &exchange.config, &request.method, self.endpoints.client.ip()).or_else(
            || {
                let (Place::Here(client), Some(datapath)) = (place, &self.node.datapath) else {
                    return None;
                };
                let steerable = *self
                    .steerable
                    .get_or_insert_with(|| Place::is_steerable(datapath, client, self.endpoints));
                (!steerable).then_some(FetchReason::NotSteerable)
            },
        )
    }
}

async fn decide(
    exchange: &Exchange<'_>,
    endpoints: Endpoints,
    query: &Query,
    miss: &Miss,
    pinned: Option<FetchReason>,
) -> Decision {
    if exchange.node.cache.is_arriving(query, miss) {
        return Decision {
            source: Source::Origin,
            handoff: Err(FetchReason::Threshold),
            store: true,
            fallback: Source::Origin,
        };
    }
    let view =
        View::of(exchange.node, &exchange.config, query, endpoints.client.ip()).locate().await;
    consult(exchange.node, |policy| policy.decide(&view.rules, &view.miss(pinned)))
}

/// Tells the policy what a fetch has shown, and names its outcome.
fn learn_from(node: &Node, (response, status): (Response, CacheStatus), query: &Query) -> Reply {
    let served = match status {
        CacheStatus { hit: true, .. } => Served::Hit,
        CacheStatus { collapsed: true, .. } => Served::Collapsed,
        CacheStatus { ttl: Some(_), .. } => Served::Stale,
        CacheStatus { forward_status: Some(_), .. } => Served::Revalidated,
        _ => Served::Fetch,
    };
    if status.stored {
        node.policy.lock().stored(query.subject());
    } else if served == Served::Fetch
        && node.datapath.is_some()
        && query.request.method == Method::GET
        && response.status() < StatusCode::INTERNAL_SERVER_ERROR
    {
        node.observe(query.key.id(), query.facts(&response));
    }
    Reply::new(response, status, served)
}
