//! The shared cache. `rules` says what HTTP allows, `store` keeps responses in `memory` and on
//! `disk`, `fetch` gets what is missing, `admission` takes it in, and
//! `purge` takes it away again.

mod admission;
mod disk;
mod fetch;
mod fill;
mod flights;
mod memory;
pub mod purge;
mod query;
mod rules;
mod spool;
mod store;
mod stored;

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use http::HeaderMap;
use offramp_policy::ObjectId;

pub use admission::{FromPeer, is_current_at_client};
pub use query::{Key, Query};
pub use rules::conditional;
pub use store::{Store, Usage};

use crate::http::{CacheStatus, Encoded, Piece, Request, Response};
use crate::origin::OriginError;
use flights::Flights;
use purge::Stamp;
use rules::{Millis, Reuse, Selector, Timing};
use store::Found;
use stored::{Content, Slot, Stored};

/// Bodies up to this long are kept in memory as well. Longer ones are sent from their files.
const SHORT_BODY: u64 = 256 << 10;
/// How many URLs each of the cache's two notebooks remembers.
const NOTES: usize = 65_536;
/// How long one response that cannot be shared keeps its URL's requests from waiting for each other.
const UNSHARED_FOR: Millis = 120_000;

fn now() -> Millis {
    Timing::millis(SystemTime::now())
}

/// Sends a request on, to an origin or a peer.
pub type Source =
    Arc<dyn Fn(Request) -> BoxFuture<'static, Result<Response, OriginError>> + Send + Sync>;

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

/// A fresh response whose body is in memory or in an open file, as a plain GET gets it.
pub struct Ready {
    pub fields: Encoded,
    pub age: i64,
    pub body: Piece,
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
    pub fn validators(&self) -> HeaderMap {
        self.stale
            .as_ref()
            .map(|stale| conditional::validators(&stale.head.headers))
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
        let stored = match self.store.find(&query.key, &query.request.headers).await {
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
        Lookup::Hit(Hit { stored, now, status: CacheStatus { ttl, ..CacheStatus::HIT } }, refresh)
    }

    /// What [`Self::lookup`] would find for a plain GET, if that needs no further thought.
    pub fn ready(&self, key: &Key) -> Option<Ready> {
        let (slot, now) = (Slot::first(key.id()), now());
        let stored = self.store.memory.get(slot).filter(|stored| stored.head.key == *key)?;
        let (fields, freshness) = (stored.encoded()?, &stored.head.freshness);
        if freshness.left(now) <= 0 || self.store.purges.has_killed(&stored) {
            return None;
        }
        let body = match &stored.content {
            Content::Bytes(bytes) => Piece::Bytes(bytes.clone()),
            Content::File(stored) if stored.is_untouched() => {
                Piece::File(stored.file.clone(), 0..stored.len)
            }
            Content::File(_) | Content::Spool(_) => return None,
        };
        self.store.disk.iter().for_each(|disk| disk.touch(slot));
        Some(Ready { fields: fields.clone(), age: freshness.age(now), body })
    }

    /// Whether a plain GET may go past the cache: nothing is stored for it, and a recent response
    /// could not be shared. In the second half of that note's life, a fetch must renew it.
    pub fn may_pass(&self, key: &Key) -> bool {
        let slot = Slot::first(key.id());
        self.unshared.get(&key.id()).is_some_and(|until| until - now() > UNSHARED_FOR / 2)
            && self.store.memory.get(slot).is_none()
            && !self.store.disk.as_ref().is_some_and(|disk| disk.may_have(slot))
    }

    /// Makes the next request a fetch, which can store its response.
    pub fn stop_passing(&self, key: &Key) {
        let _ = self.unshared.replace(key.id(), now() + UNSHARED_FOR / 2, true);
    }

    /// Whether the object is on its way here already.
    pub fn is_arriving(&self, query: &Query, miss: &Miss) -> bool {
        query.takes_copies() && self.flights.has(&query.route(&miss.variant))
    }

    fn departure(&self) -> Departure {
        Departure { time: now(), stamp: self.store.purges.stamp() }
    }
}

/// Whether the rules let a 200 with these fields be stored.
#[cfg(any(test, fuzzing))]
pub fn may_be_stored(headers: &HeaderMap) -> bool {
    rules::may_store(http::StatusCode::OK, headers, &rules::Directives::of_response(headers), false)
}

/// What a fuzzer drives: every parser of fields and files that the cache has.
#[cfg(any(test, fuzzing))]
pub fn parse_everything(request: &Request, file: &[u8]) {
    let mut site = offramp_config::Site::default();
    site.query = offramp_config::QueryString::Sort;
    let site = Arc::new(offramp_config::CompiledSite::new(site.into()));
    let (query, headers) = (Query::new(request.clone(), site), &request.headers);
    let timing = Timing { asked: 1 << 40, answered: 1 << 40 };
    if let Some(freshness) = query.storable(http::StatusCode::OK, headers, timing) {
        freshness.reuse(&query.asked, timing.answered);
        let selector = Selector::new(headers, headers);
        assert!(selector.matches(headers));
        let (key, status, headers) = (query.key.clone(), http::StatusCode::OK, headers.clone());
        let head = stored::Head {
            key,
            status,
            headers,
            selector,
            freshness,
            family: 0,
            is_variant: false,
            stamp: 0,
        };
        Stored::new(head, Content::Bytes(request.raw.clone())).answer(request, timing.answered);
    }
    for range in rules::range::requested(headers, 100).into_iter().flatten() {
        assert!(range.start < range.end && range.end <= 100);
    }
    rules::range::delivered(headers);
    purge::journal::decode(file);
    disk::format::read_whole(file);
}
