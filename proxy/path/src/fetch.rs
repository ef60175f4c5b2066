//! A miss that this node answers itself, through its cache.

use std::sync::Arc;

use http::Method;
use offramp_cache::{Miss, Query, Source};
use offramp_http::CacheStatus;
use offramp_policy::FetchReason;
use offramp_transport::{Interim, Response};

use crate::exchange::{Account, Exchange, Reply};
use crate::metrics::Served;
use crate::routing::Supply;

pub struct Fetch {
    pub query: Query,
    pub miss: Miss,
    pub supply: Supply,
    pub store: bool,
    /// A target has sent it in place of a handoff.
    pub in_hand: Option<Response>,
    /// Why it was not handed off. `None` for another node's miss.
    pub reason: Option<FetchReason>,
}

impl Fetch {
    pub async fn run(self: Box<Self>, exchange: &Exchange<'_>, interim: Option<Interim>) -> Reply {
        let Self { mut query, miss, mut supply, store, in_hand, reason } = *self;
        let node = exchange.node();
        // What the policy learns of a response is whether it could have been stored.
        let unforbidden = (!store).then(|| query.clone());
        if !store {
            query.forbid_storing();
        }
        supply.interim = interim;
        let supply = Arc::new(supply);
        let source: Arc<dyn Source> = supply.clone();
        let fetched = match in_hand {
            Some(response) => {
                let response = Response { is_from_peer: true, ..response };
                Box::pin(node.cache.absorb(&query, miss, response, &source)).await
            }
            None => node.cache.fetch(&query, miss, &source).await,
        };
        let failure = fetched.as_ref().err().copied();
        let (response, status) =
            fetched.unwrap_or_else(|error| (exchange.page(error), CacheStatus::forwarded("miss")));
        let served = match status {
            CacheStatus { hit: true, .. } => Served::Hit,
            CacheStatus { collapsed: true, .. } => Served::Collapsed,
            CacheStatus { ttl: Some(_), .. } => Served::Stale,
            CacheStatus { forward_status: Some(_), .. } => Served::Revalidated,
            _ => Served::Fetch,
        };
        let is_counted =
            reason.is_some() && node.datapath.is_some() && query.request.method == Method::GET;
        if status.stored {
            node.policy.lock().stored(query.subject());
        } else if is_counted && served == Served::Fetch && response.status().as_u16() < 500 {
            node.observe(query.key.id(), unforbidden.as_ref().unwrap_or(&query).facts(&response));
        }
        let reason = match served {
            Served::Hit | Served::Collapsed => None,
            _ => supply.setback().or(reason),
        };
        Reply { response, account: Account { status, served, reason, failure } }
    }
}
