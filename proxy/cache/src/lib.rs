//! The shared cache. `rules` says what HTTP allows, `store` keeps responses in `memory` and on
//! `disk`, `fetch` gets what is missing, `admission` takes it in, and
//! `purge` takes it away again.

mod admission;
mod disk;
mod fetch;
mod fill;
mod flights;
mod memory;
#[doc(hidden)]
pub mod properties;
pub mod purge;
mod query;
mod rules;
mod spool;
mod store;
mod stored;

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use offramp_http::Fields;
use offramp_policy::ObjectId;

pub use admission::is_current_at_client;
pub use query::{Key, Query};
pub use rules::conditional;
pub use store::{Store, Usage};

use flights::Flights;
use offramp_http::{CacheStatus, Request};
use offramp_transport::OriginError;
use offramp_transport::Response;
use purge::Stamp;
use rules::{Millis, Reuse, Selector, Timing};
use store::Found;
use stored::Stored;

/// Bodies up to this long are kept in memory as well. Longer ones are sent from their files.
const SHORT_BODY: u64 = 256 << 10;
/// How many URLs each of the cache's two notebooks remembers.
const NOTES: usize = 65_536;
/// How long one response that cannot be shared keeps its URL's requests from waiting for each other.
const UNSHARED_FOR: Millis = 120_000;

fn now() -> Millis {
    Timing::millis(SystemTime::now())
}

fn micros() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// Sends a request on, to an origin or a peer.
pub trait Source: Send + Sync {
    fn ask<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Result<Response, OriginError>>;
}

pub struct Cache {
    pub store: Arc<Store>,
    flights: Arc<Flights>,
    /// Until when requests for a URL do not wait for each other, since its last response was not shared.
    unshared: quick_cache::sync::Cache<ObjectId, Millis>,
    /// What the ranges of an object that is not stored have cost so far.
    range_costs: quick_cache::sync::Cache<ObjectId, u64>,
}

pub enum Lookup {
    /// The last field is set if the response is stale, and must be fetched again meanwhile.
    Hit(Hit, Option<Box<Miss>>),
    Miss(Miss),
}

/// A stored response that may be served.
pub struct Hit {
    stored: Arc<Stored>,
    now: Millis,
    pub status: CacheStatus,
}

impl Hit {
    pub fn response(&self, request: &Request) -> Response {
        self.stored.answer(request, self.now)
    }
}

/// What a lookup found out that the fetch needs.
pub struct Miss {
    /// Why the request goes on, as `Cache-Status` words it.
    why: &'static str,
    stale: Option<Arc<Stored>>,
    variant: Selector,
    departure: Departure,
}

/// The moment before a request is sent on.
#[derive(Clone, Copy)]
struct Departure {
    time: Millis,
    stamp: Stamp,
}

impl Miss {
    /// The conditions under which a stale copy here would do. Empty if there is none.
    pub fn validators(&self) -> Fields {
        self.stale
            .as_ref()
            .map(|stale| conditional::validators(stale.head.fields()))
            .unwrap_or_default()
    }
}

impl Cache {
    pub fn new(store: Store) -> Self {
        Self {
            store: Arc::new(store),
            flights: Arc::default(),
            unshared: quick_cache::sync::Cache::new(NOTES),
            range_costs: quick_cache::sync::Cache::new(NOTES),
        }
    }

    pub async fn lookup(&self, query: &Query) -> Lookup {
        let miss = |why: &'static str, stale: Option<Arc<Stored>>, variant: Selector| Miss {
            why,
            stale,
            variant,
            departure: self.departure(),
        };
        if query.bypass {
            return Lookup::Miss(miss("bypass", None, Selector::default()));
        }
        let stored = match self.store.find(&query.key, &query.request.fields).await {
            Found::Response(stored) => stored,
            Found::OtherVariants(variant) => return Lookup::Miss(miss("vary-miss", None, variant)),
            Found::Nothing => return Lookup::Miss(miss("uri-miss", None, Selector::default())),
        };
        let (now, freshness) = (now(), stored.head.freshness);
        // The origin may well have a different answer for a client that logs in.
        if query.is_authorized() && !freshness.directives.allows_authorized() {
            return Lookup::Miss(miss("request", None, Selector::default()));
        }
        let validate =
            |why: &'static str| miss(why, Some(stored.clone()), stored.head.selector.clone());
        let refresh = match freshness.reuse(&query.asked, now) {
            Reuse::Serve => None,
            Reuse::ServeAndRefresh => Some(Box::new(validate("stale"))),
            Reuse::Validate(why) => return Lookup::Miss(validate(why)),
        };
        let ttl = Some(freshness.left(now)).filter(|left| *left <= 0);
        Lookup::Hit(Hit { stored, now, status: CacheStatus { ttl, ..CacheStatus::hit() } }, refresh)
    }

    /// Whether the object is on its way here already.
    pub fn is_arriving(&self, query: &Query, miss: &Miss) -> bool {
        query.takes_copies() && self.flights.has(&query.route(&miss.variant))
    }

    fn departure(&self) -> Departure {
        Departure { time: now(), stamp: self.store.purges.stamp() }
    }
}
