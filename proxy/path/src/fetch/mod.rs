//! Gets a response that is not a plain hit: through the cache from a peer or the origin, or by a relay.

pub mod preload;
mod reach;
mod relay;
mod trail;
mod upstream;
mod view;
mod visit;
mod work;

use std::sync::Arc;

use http::{Method, StatusCode};
use offramp_cache::{Failure, Lookup, Miss, Outline, Query, Source, Span};
use offramp_config::MIN_SLICE;
use offramp_http::{CacheOutcome, CacheStatus};
use offramp_policy::FetchReason;
use offramp_transport::{Interim, Response, Supplier};

use crate::node::Node;
use crate::node::metrics::Served;
use crate::request::{Account, Exchange, Reply};
pub use reach::Reach;
pub use relay::Relay;
pub use trail::Trail;
pub use upstream::Upstream;
pub use view::{View, Wanted};
pub use visit::{Claim, Question};
pub use work::Work;

pub struct Fetch {
    pub query: Query,
    pub miss: Miss,
    pub upstream: Upstream,
    pub store: bool,
    /// A target has sent it in place of a handoff.
    pub in_hand: Option<Response>,
    /// Why it was not handed off. `None` for another node's miss.
    pub reason: Option<FetchReason>,
    /// Set if the object is sliced, and its head is here.
    pub outline: Option<Outline>,
    /// The first slice is here too.
    pub is_hit: bool,
}

impl Fetch {
    pub fn new(query: Query, miss: Miss, upstream: Upstream, store: bool) -> Self {
        let (in_hand, reason, outline, is_hit) = (None, None, None, false);
        Self { query, miss, upstream, store, in_hand, reason, outline, is_hit }
    }

    pub async fn run(self: Box<Self>, exchange: &Exchange<'_>, interim: Option<Interim>) -> Reply {
        let Self { mut query, mut miss, mut upstream, mut store, reason, is_hit, .. } = *self;
        let node = exchange.node();
        upstream.interim = interim;
        let upstream = Arc::new(upstream);
        let source: Arc<dyn Source> = upstream.clone();
        let in_hand = self.in_hand.filter(|_| !is_hit);
        let len_in_hand = in_hand.as_ref().map(|response| response.body.length());
        match (self.outline, len_in_hand) {
            (Some(outline), None) if store => {
                let answer = match outline.confirm(&query, &*source).await {
                    Ok(()) => outline.answer(&query, Some(source.clone())).await,
                    Err(failure) => Err(failure),
                };
                match answer {
                    Ok(response) => return from_slices(&query, &outline, response, is_hit, reason),
                    Err(failure) => match node.cache.lookup(&query).await {
                        Lookup::Miss(new) if failure == Failure::Changed => miss = new,
                        // The origin's own answer says more than ours could.
                        _ => store = false,
                    },
                }
            }
            (Some(outline), Some(len)) => store &= len >= Some(outline.extent().slice),
            _ => {}
        }
        // What the policy learns of a response is whether it could have been stored.
        let unforbidden = (!store).then(|| query.clone());
        if !store {
            query.forbid_storing();
        }
        let fetched = match in_hand {
            Some(response) => {
                let response = Response { supplier: Supplier::Peer, ..response };
                Box::pin(node.cache.absorb(&query, miss, response, &source)).await
            }
            None => node.cache.fetch(&query, miss, &source).await,
        };
        let failure = fetched.as_ref().err().copied();
        let (response, status) =
            fetched.unwrap_or_else(|error| (exchange.page(error), CacheStatus::forwarded("miss")));
        let served = Served::from(status.outcome);
        let query = unforbidden.as_ref().unwrap_or(&query);
        let span = span_if_long(query, &response);
        let is_counted =
            reason.is_some() && node.datapath.is_some() && query.request.method == Method::GET;
        let is_news = is_counted && served == Served::Fetch && response.status().as_u16() < 500;
        if status.stored || is_news {
            teach(node, query, &response, span.as_deref(), status.stored);
        }
        let reason = match served {
            Served::Hit | Served::Collapsed => None,
            _ => upstream.setback().or(reason),
        };
        let account = Account { reason, failure, ..Account::new(status, served) };
        Reply { span, ..Reply::of(response, account) }
    }
}

impl From<CacheOutcome> for Served {
    fn from(outcome: CacheOutcome) -> Self {
        match outcome {
            CacheOutcome::Fetched => Self::Fetch,
            CacheOutcome::Fresh => Self::Hit,
            CacheOutcome::Stale => Self::Stale,
            CacheOutcome::Revalidated => Self::Revalidated,
            CacheOutcome::Collapsed => Self::Collapsed,
        }
    }
}

pub fn from_slices(
    query: &Query,
    outline: &Outline,
    response: Response,
    is_hit: bool,
    reason: Option<FetchReason>,
) -> Reply {
    let account = match outline.status {
        status if is_hit => Account::new(status, status.outcome.into()),
        _ => {
            let status = CacheStatus { stored: true, ..CacheStatus::forwarded("partial") };
            Account { reason, ..Account::new(status, Served::Fetch) }
        }
    };
    Reply { span: outline.span(&query.request).map(Box::new), ..Reply::of(response, account) }
}

/// `None` for one that no node could have sliced.
pub fn span_if_long(query: &Query, response: &Response) -> Option<Box<Span>> {
    let may_be_long = response.status() == StatusCode::PARTIAL_CONTENT
        || response.body.length() > Some(MIN_SLICE);
    may_be_long.then(|| query.span(response).map(Box::new))?
}

/// Tells the policy what a response has shown of its object.
fn teach(node: &Node, query: &Query, response: &Response, span: Option<&Span>, is_stored: bool) {
    let object = query.key.id();
    let extent = span
        .and_then(|span| span.extent(node.cache.slice()))
        .filter(|_| node.cache.may_slice(query));
    if is_stored {
        node.policy.lock().stored(query.subject(), extent.is_some());
        if extent.is_none() {
            return;
        }
    }
    let facts = query.facts(response);
    let mut policy = node.policy.lock();
    match (extent, facts.fresh_for) {
        (Some(extent), Some(fresh_for)) => {
            policy.observe_slices(object, extent, fresh_for, node.uptime())
        }
        _ if response.status() == StatusCode::OK && policy.extent(object).is_some() => {
            policy.forget(object)
        }
        _ => policy.observe(object, facts, node.uptime()),
    }
}
