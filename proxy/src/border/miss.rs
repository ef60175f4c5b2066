//! A miss: the policy decides, and the request is handed off or fetched.

use std::net::IpAddr;

use http::{Method, StatusCode};
use offramp_policy::{Decision, FetchReason, Source};

use super::{Connection, Offered, Step, after};
use crate::cache::{FromPeer, Miss, Query};
use crate::config::Config;
use crate::exchange::{Exchange, Reply};
use crate::handoff::Place;
use crate::http::{CacheStatus, Client, Ending, Interim, Request, Response, fields, with_interim};
use crate::metrics::Served;
use crate::node::Node;
use crate::routing::{Gauge, Supply, View, consult};

/// Why no connection that brings this request can move, if none can.
pub fn pinned(
    node: &Node,
    config: &Config,
    request: &Request,
    client: IpAddr,
) -> Option<FetchReason> {
    if node.datapath.is_none() {
        return Some(FetchReason::Off);
    }
    if request.method != Method::GET {
        return Some(FetchReason::Request);
    }
    config
        .forwarding
        .on_net
        .iter()
        .any(|network| network.contains(&client))
        .then_some(FetchReason::OnNet)
}

impl Connection<'_> {
    pub(super) async fn miss(
        &mut self,
        exchange: &Exchange<'_>,
        place: Place,
        query: &Query,
        miss: Miss,
    ) -> Option<Step> {
        let (node, address) = (self.node, self.endpoints.client.ip());
        let Decision { source, handoff, store, fallback } =
            self.decide(exchange, &place, query, &miss).await;
        let (place, in_hand, sources, reason) = match handoff {
            Err(reason) => (place, None, [source, fallback], reason),
            Ok(min_size) => match self
                .offer(
                    exchange,
                    place,
                    query,
                    source,
                    min_size,
                    fields::to_pairs(&miss.validators()),
                )
                .await?
            {
                Offered::HandedOff(step) => return Some(step),
                Offered::Declined(place, response, reason) => {
                    (place, response, [fallback, Source::Origin], reason)
                }
            },
        };
        let client = place.home().await?;
        let fetch = async |interim: Interim| {
            let mut supply =
                Supply::new(node, query, self.endpoints, exchange.config.access.trusts(address));
            supply.interim = Some(interim);
            let ((source, setback), query) = (supply.into_source(sources), query.storing(store));
            let fetched = match in_hand {
                Some(mut response) => {
                    response.extensions_mut().insert(FromPeer);
                    node.cache.absorb(&query, miss, response, &source).await
                }
                None => node.cache.fetch(&query, miss, &source).await,
            };
            (fetched, setback.reason().unwrap_or(reason))
        };
        let (fetched, reason) =
            with_interim(&client.socket, &query.request, &exchange.config.limits, fetch).await;
        let fetched = fetched.unwrap_or_else(|error| {
            (exchange.page(error, Some(&query.request)), CacheStatus::forwarded("miss"))
        });
        let reply = self.learn_from(fetched, query);
        let reason =
            Some(reason).filter(|_| !matches!(reply.served, Served::Hit | Served::Collapsed));
        let ending =
            self.deliver(exchange, &client, &query.request, Reply { reason, ..reply }).await;
        after(client, ending).await
    }

    async fn decide(
        &mut self,
        exchange: &Exchange<'_>,
        place: &Place,
        query: &Query,
        miss: &Miss,
    ) -> Decision {
        if self.node.cache.is_arriving(query, miss) {
            return Decision {
                source: Source::Origin,
                handoff: Err(FetchReason::Threshold),
                store: true,
                fallback: Source::Origin,
            };
        }
        let view =
            View::of(self.node, &exchange.config, query, self.endpoints.client.ip()).locate().await;
        let miss = view.miss(self.pinned(exchange, place, &query.request));
        consult(self.node, |policy| policy.decide(&view.rules, &miss))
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
                client.socket.acknowledged(exchange.config.limits.stall_timeout).await,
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

    /// Tells the policy what a fetch has shown, and names its outcome.
    fn learn_from(&self, (response, status): (Response, CacheStatus), query: &Query) -> Reply {
        let served = match status {
            CacheStatus { hit: true, .. } => Served::Hit,
            CacheStatus { collapsed: true, .. } => Served::Collapsed,
            CacheStatus { ttl: Some(_), .. } => Served::Stale,
            CacheStatus { forward_status: Some(_), .. } => Served::Revalidated,
            _ => Served::Fetch,
        };
        if status.stored {
            self.node.policy.lock().stored(query.subject());
        } else if served == Served::Fetch
            && query.request.method == Method::GET
            && response.status() < StatusCode::INTERNAL_SERVER_ERROR
        {
            self.node.observe(query.key.id(), query.facts(&response));
        }
        Reply::new(response, status, served)
    }

    /// Why this request's connection cannot move, if it cannot.
    pub(super) fn pinned(
        &mut self,
        exchange: &Exchange<'_>,
        place: &Place,
        request: &Request,
    ) -> Option<FetchReason> {
        pinned(self.node, &exchange.config, request, self.endpoints.client.ip()).or_else(|| {
            let (Place::Here(client), Some(datapath)) = (place, &self.node.datapath) else {
                return None;
            };
            let steerable = *self
                .steerable
                .get_or_insert_with(|| Place::is_steerable(datapath, client, self.endpoints));
            (!steerable).then_some(FetchReason::NotSteerable)
        })
    }
}
