//! A miss: the policy decides, and the request is handed off or fetched.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use http::{Method, StatusCode};
use offramp_policy::{Decision, FetchReason, NodeId, Source as Holder};
use parking_lot::Mutex;

use super::{Connection, Step, send};
use crate::cache::{FromPeer, Miss, Query, Source};
use crate::config::Site;
use crate::exchange::{Exchange, Reply};
use crate::handoff::protocol::{Answer, Offer, Promise, Provenance, Terms};
use crate::handoff::{Moved, Place, Visit};
use crate::http::{Body, CacheStatus, Endpoints, Interim, Request, Response, fields, with_interim};
use crate::metrics::Served;
use crate::node::Node;
use crate::origin::Call;

/// How an offer ends, if the connection survives it.
enum Offered {
    HandedOff(Step),
    /// The target's response, or `None` if the origin must be asked.
    Declined(Place, Option<Response>, FetchReason),
}

/// Where a fetch gets its response.
enum Supply {
    Origin,
    Peer(NodeId),
    /// A target has sent it in place of a handoff.
    InHand(Response),
}

pub fn from_origin(
    node: &Arc<Node>,
    site: &Arc<Site>,
    peer: IpAddr,
    interim: Option<Interim>,
) -> Source {
    let (node, site) = (node.clone(), site.clone());
    Arc::new(move |request: Request| {
        let (node, site, interim) = (node.clone(), site.clone(), interim.clone());
        async move {
            node.origins
                .send(Call { site: &site, request: &request, peer, body: Body::EMPTY, interim })
                .await
        }
        .boxed()
    })
}

/// Asks a holder, and if that fails notes why in `reason`, and asks `fallback`.
fn from_peer(
    node: &Arc<Node>,
    holder: NodeId,
    endpoints: Endpoints,
    reason: Arc<Mutex<FetchReason>>,
    fallback: Source,
) -> Source {
    let node = node.clone();
    Arc::new(move |request: Request| {
        let (node, reason, fallback) = (node.clone(), reason.clone(), fallback.clone());
        let fetch = async move {
            let config = node.config.load_full();
            let terms = Terms {
                provenance: Provenance::Cache,
                min_size: None,
                validators: Vec::new(),
                is_trusted: config.access.trusts(endpoints.client.ip()),
            };
            let failure = match node.peers[holder.0].session() {
                Some(session) => {
                    let (visit, answer) = Visit::offer(
                        &session,
                        Offer { head: request.raw.clone(), endpoints, terms },
                    )
                    .await;
                    match visit.collect(answer, config.limits.stall_timeout).await {
                        (Some(response), _) => return Ok(marked(response)),
                        (None, failure) => failure,
                    }
                }
                None => FetchReason::TargetFailed,
            };
            *reason.lock() = failure;
            fallback(request).await
        };
        fetch.boxed()
    })
}

fn marked(mut response: Response) -> Response {
    response.extensions_mut().insert(FromPeer);
    response
}

impl Connection<'_> {
    pub(super) async fn miss(
        &mut self,
        exchange: &Exchange<'_>,
        place: Place,
        query: &Query,
        miss: Miss,
    ) -> Option<Step> {
        let node = self.node;
        let decision = if node.cache.is_arriving(query, &miss) {
            Decision::Fetch(Holder::Origin, FetchReason::Threshold)
        } else {
            node.decide(&exchange.config, query, self.pinned(exchange, &place, &query.request))
        };
        let (place, supply, reason) = match decision {
            Decision::Fetch(Holder::Origin, reason) => (place, Supply::Origin, reason),
            Decision::Fetch(Holder::Peer(holder), reason) => (place, Supply::Peer(holder), reason),
            Decision::Offer { target, source, min_size } => {
                let terms = Terms {
                    provenance: if source == Holder::Origin {
                        Provenance::Origin
                    } else {
                        Provenance::Cache
                    },
                    min_size: Some(min_size),
                    validators: fields::to_pairs(&miss.validators()),
                    is_trusted: exchange.config.access.trusts(self.endpoints.client.ip()),
                };
                match self.offer(exchange, place, query, target, terms).await? {
                    Offered::HandedOff(step) => return Some(step),
                    Offered::Declined(place, response, reason) => {
                        (place, response.map_or(Supply::Origin, Supply::InHand), reason)
                    }
                }
            }
        };

        let client = place.home().await?;
        let reason = Arc::new(Mutex::new(reason));
        let fetch = async |interim: Interim| {
            let origin = from_origin(node, &query.site, self.endpoints.client.ip(), Some(interim));
            match supply {
                Supply::Origin => node.cache.fetch(query, miss, &origin).await,
                Supply::Peer(holder) => {
                    node.cache
                        .fetch(
                            query,
                            miss,
                            &from_peer(node, holder, self.endpoints, reason.clone(), origin),
                        )
                        .await
                }
                Supply::InHand(response) => {
                    node.cache.absorb(query, miss, marked(response), &origin).await
                }
            }
        };
        let fetched =
            with_interim(&client.socket, &query.request, &exchange.config.limits, fetch).await;
        let reply = self.learn_from(
            fetched.unwrap_or_else(|error| {
                (exchange.page(error, Some(&query.request)), CacheStatus::forwarded("miss"))
            }),
            query,
        );
        let reason = Some(*reason.lock())
            .filter(|_| !matches!(reply.served, Served::Hit | Served::Collapsed));
        send(exchange, Place::Here(client), &query.request, Reply { reason, ..reply }).await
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
            self.node.policy.lock().forget(query.key.id());
        } else if served == Served::Fetch
            && query.request.method == Method::GET
            && response.status() < StatusCode::INTERNAL_SERVER_ERROR
        {
            self.node.observe(query.key.id(), query.facts(&response));
        }
        Reply::new(response, status, served)
    }

    /// Why this request's connection cannot move, if it cannot.
    fn pinned(
        &mut self,
        exchange: &Exchange<'_>,
        place: &Place,
        request: &Request,
    ) -> Option<FetchReason> {
        let Some(datapath) = &self.node.datapath else { return Some(FetchReason::Off) };
        if request.method != Method::GET {
            return Some(FetchReason::Request);
        }
        if exchange
            .config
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

    /// Offers the request to a target, and hands the connection over if that is ready for it.
    async fn offer(
        &self,
        exchange: &Exchange<'_>,
        mut place: Place,
        query: &Query,
        target: NodeId,
        terms: Terms,
    ) -> Option<Offered> {
        let (node, endpoints, peer) = (self.node, self.endpoints, &self.node.peers[target.0]);
        let patience = exchange.config.limits.stall_timeout;
        let handed_off = |Promise { status, facts }: Promise| {
            node.observe(query.key.id(), facts);
            exchange.handed_off(&query.request, &peer.config.name, status, facts.size);
        };
        let Some(session) = peer.session() else {
            return Some(Offered::Declined(place, None, FetchReason::TargetFailed));
        };
        if let Some(away) = place.away_on(&session) {
            let (visit, answer) = away.offer_again(node, terms).await?;
            let Answer::Serving(promise) = answer else {
                let (response, reason) = visit.collect(answer, patience).await;
                return Some(Offered::Declined(place, response, reason));
            };
            handed_off(promise);
            return Some(Offered::HandedOff(place.served(node).await?.into()));
        }

        let (mut visit, answer) =
            Visit::offer(&session, Offer { head: query.request.raw.clone(), endpoints, terms })
                .await;
        if let Answer::Ready(ready) = answer {
            match place.hand_to(node, endpoints, visit, ready, || handed_off(ready.promise)).await?
            {
                Moved::Served(next) => return Some(Offered::HandedOff(next?.into())),
                Moved::Stayed(stayed, kept) => (place, visit) = (stayed, kept),
            }
        }
        let (response, reason) = visit.collect(answer, patience).await;
        Some(Offered::Declined(place, response, reason))
    }
}
