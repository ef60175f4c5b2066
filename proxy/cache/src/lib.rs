//! The shared cache. `rules` says what HTTP allows, `store` keeps responses in `memory` and on
//! `disk`, `fetch` gets what is missing, `admission` takes it in, and
//! `purge` takes it away again. Large objects are kept in `slices`.

mod admission;
mod anonymous;
mod clock;
mod collapse;
mod compression;
mod disk;
mod fetch;
mod fill;
mod handover;
mod key;
mod lock;
mod memory;
mod parts;
#[doc(hidden)]
pub mod properties;
pub mod purge;
mod query;
mod rules;
mod slices;
mod spool;
mod store;
mod stored;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use offramp_http::{CacheOutcome, CacheStatus, Fields, Name, Request};
use offramp_policy::ObjectId;

pub use admission::is_current_at_client;
pub use compression::Plain;
pub use key::Key;
pub use query::Query;
pub use rules::{Span, conditional, range};
pub use slices::{Failure, Outline};
pub use store::{Store, Usage};

use clock::now;
use lock::CacheLock;
use offramp_transport::{OriginError, Response};
use purge::Stamp;
use rules::{Basis, Freshness, Millis, Reuse, Selector, Timing};
use slices::{Arrivals, Digests};
use store::Found;
use stored::Stored;

/// Bodies up to this long are kept in memory as well. Longer ones are sent from their files.
const SHORT_BODY: u64 = 256 << 10;
/// How many URLs each of the cache's notebooks remembers.
const NOTES: usize = 65_536;
const REMOVED: usize = 256;
/// How long one response that cannot be shared keeps its URL's requests from waiting for each other.
const UNSHARED_FOR: Millis = 120_000;
/// How long copies that are in doubt are served unvalidated, once their origin has failed to answer.
const SILENT_FOR: Millis = 5000;

/// For a response whose head has just come.
fn timing_since(asked: Millis) -> Timing {
    Timing { asked, answered: now(), wall: clock::wall() }
}

fn micros() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// Sends a request on, to an origin or a peer.
pub trait Source: Send + Sync {
    fn ask<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Result<Response, OriginError>>;

    /// For a range from `offset` on, of an object whose outline is here. The response may have less.
    fn ask_slices<'a>(
        &'a self,
        query: &'a Query,
        offset: u64,
    ) -> BoxFuture<'a, Result<Response, OriginError>>;

    /// Goes straight to the origin. `server` is the number of the one to try first, if that is up.
    fn ask_server<'a>(
        &'a self,
        request: &'a Request,
        server: usize,
    ) -> BoxFuture<'a, Result<Response, OriginError>>;

    /// How far these missing bytes are to be fetched. The rest is left to another sender.
    fn takes_until(&self, missing: Range<u64>) -> u64;

    /// A slice has been fetched.
    fn note_stored(&self, bytes: Range<u64>);
}

pub struct Cache {
    pub store: Arc<Store>,
    /// 0 if only whole objects are stored.
    slice: AtomicU64,
    locks: Arc<CacheLock>,
    arrivals: Arc<Arrivals>,
    /// Until when a URL's ranges are passed on as they are, since it could not be sliced.
    unsliced: quick_cache::sync::Cache<ObjectId, Millis>,
    /// Until when requests for a URL do not wait for each other, since its last response was not shared.
    unshared: quick_cache::sync::Cache<ObjectId, Millis>,
    /// Until when a URL is not asked for again without credentials.
    asked_anonymously: quick_cache::sync::Cache<ObjectId, Millis>,
    /// The paths, with any query, whose slow responses have been for all who waited.
    slow_and_shared: quick_cache::sync::Cache<ObjectId, ()>,
    /// By an outline's edition, the server that has its version, if others have been seen not to.
    servers: quick_cache::sync::Cache<u64, usize>,
    /// The sites whose origins do not answer.
    silent: quick_cache::sync::Cache<u64, Silence>,
    /// By their edition, the slices of the last outlines that were removed because their object changed.
    removed: quick_cache::sync::Cache<u64, Arc<Digests>>,
    /// What the ranges of an object that is not stored have cost so far.
    range_costs: quick_cache::sync::Cache<ObjectId, u64>,
}

#[derive(Clone, Copy)]
struct Silence {
    until: Millis,
    /// The address of the request that finds out whether the origin is back, or 0.
    probe: usize,
}

pub enum Lookup {
    /// The last field is set if the response is stale, and must be fetched again meanwhile.
    Hit(Hit, Option<Box<Miss>>),
    /// The same, for an object of which any number of slices may be here.
    Sliced(Outline, Option<Box<Miss>>),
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
#[derive(Clone)]
pub struct Miss {
    /// Why the request goes on, as `Cache-Status` words it.
    why: &'static str,
    is_first_sight: bool,
    stale: Option<Arc<Stored>>,
    /// The stale copy may have been made for another user.
    is_personal: bool,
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
    /// Whether nothing is stored for it, not even a stale copy.
    pub fn is_first_sight(&self) -> bool {
        self.is_first_sight
    }

    /// Whether a stale copy here is only an outline.
    pub fn is_sliced(&self) -> bool {
        self.stale.as_ref().is_some_and(|stale| stale.head.layout().is_some())
    }

    /// The conditions under which a stale copy here would do. Empty if there is none.
    pub fn validators(&self) -> Fields {
        let of_stale = |stale: &Arc<Stored>| conditional::validators(stale.head.fields());
        let mut validators = self.stale.as_ref().map(of_stale).unwrap_or_default();
        if self.is_personal {
            validators.remove(Name::IfModifiedSince);
        }
        validators
    }
}

impl Cache {
    pub fn new(store: Store, slice: u64) -> Self {
        Self {
            store: Arc::new(store),
            slice: slice.into(),
            locks: Arc::default(),
            arrivals: Arc::default(),
            unsliced: quick_cache::sync::Cache::new(NOTES),
            unshared: quick_cache::sync::Cache::new(NOTES),
            asked_anonymously: quick_cache::sync::Cache::new(NOTES),
            slow_and_shared: quick_cache::sync::Cache::new(NOTES),
            servers: quick_cache::sync::Cache::new(NOTES),
            silent: quick_cache::sync::Cache::new(NOTES),
            removed: quick_cache::sync::Cache::new(REMOVED),
            range_costs: quick_cache::sync::Cache::new(NOTES),
        }
    }

    pub fn slice(&self) -> u64 {
        self.slice.load(Relaxed)
    }

    /// Objects that are here keep their own.
    pub fn set_slice(&self, slice: u64) {
        self.slice.store(slice, Relaxed);
    }

    /// Whether its object may be sliced, for all that is known.
    pub fn may_slice(&self, query: &Query) -> bool {
        let is_unsliced = || self.unsliced.get(&query.key.id()).is_some_and(|until| now() < until);
        self.slice() > 0 && query.is_for_everyone() && !is_unsliced()
    }

    fn note_unsliced(&self, query: &Query) {
        self.unsliced.insert(query.key.id(), now() + UNSHARED_FOR);
    }

    /// Whether its URL's last response could not be shared.
    pub fn is_unshared(&self, query: &Query) -> bool {
        self.unshared.get(&query.key.id()).is_some_and(|until| now() < until)
    }

    fn miss(&self, why: &'static str, variant: Selector) -> Miss {
        let departure = self.departure();
        Miss { why, is_first_sight: false, stale: None, is_personal: false, variant, departure }
    }

    pub async fn lookup(self: &Arc<Self>, query: &Query) -> Lookup {
        let miss = |why| Lookup::Miss(self.miss(why, Selector::default()));
        let first_sight =
            |why, variant| Lookup::Miss(Miss { is_first_sight: true, ..self.miss(why, variant) });
        if query.bypass {
            return miss("bypass");
        }
        let mut found = self.store.find(&query.key, &query.request.fields).await;
        if let Found::Nothing = found
            && let Some(key) = Key::of_earlier_formats(&query.site, &query.request)
        {
            found = Box::pin(self.store.find(&key, &query.request.fields)).await;
        }
        let stored = match found {
            Found::Response(stored) => stored,
            Found::OtherVariants(variant) => return first_sight("vary-miss", variant),
            Found::Nothing => return first_sight("uri-miss", Selector::default()),
        };
        // It was stored before the route had these in its key.
        if !stored.head.selector.has_all(&query.site.treatment.key) {
            return first_sight("vary-miss", query.selector(&Fields::default()));
        }
        let freshness = stored.head.freshness.under(&query.site);
        // A rule has shared it and is gone. No validation can show that a dated copy is this user's too.
        let is_beyond_proof = |freshness: &Freshness| {
            freshness.is_personal()
                && stored.head.freshness.lifetime.basis != Basis::Unrecorded
                && stored.head.fields().has(Name::LastModified)
        };
        let (now, Some(freshness)) = (now(), freshness.filter(|it| !is_beyond_proof(it))) else {
            self.store.remove(stored.head.slot());
            return first_sight("uri-miss", Selector::default());
        };
        // The origin may well have a different answer for a client that logs in.
        if query.is_authorized() && !freshness.directives.allows_authorized() {
            return miss("request");
        }
        if let Some(version) = query.version
            && let Some(outline) = Outline::of(self, &stored, CacheStatus::hit())
        {
            if outline.extent().version != version {
                return Lookup::Miss(outline.miss());
            }
            return Lookup::Sliced(outline, None);
        }
        // Its own answer is for anybody, and is stored in that one's place.
        let is_personal = stored.head.freshness.is_personal();
        if is_personal && !query.has_credentials() && query.is_for_everyone() {
            return first_sight("uri-miss", stored.head.selector.clone());
        }
        let validate = |why: &'static str| Miss {
            is_personal: freshness.is_personal(),
            stale: Some(stored.clone()),
            ..self.miss(why, stored.head.selector.clone())
        };
        // The clock has gone back while no process ran, so the age is not known.
        if freshness.asked > now {
            return Lookup::Miss(validate("stale"));
        }
        let is_in_doubt = self.store.purges.doubt.covers(freshness.asked, now);
        if is_in_doubt && !self.is_origin_silent(query, now) {
            return Lookup::Miss(validate("stale"));
        }
        let refresh = match freshness.reuse(&query.asked, now) {
            Reuse::Serve => None,
            Reuse::ServeAndRefresh => Some(Box::new(validate("stale"))),
            Reuse::Validate(why) => return Lookup::Miss(validate(why)),
        };
        let mut status = CacheStatus::hit();
        if let ttl @ ..=0 = freshness.left(now) {
            (status.outcome, status.ttl) = (CacheOutcome::Stale, Some(ttl));
        }
        match Outline::of(self, &stored, status) {
            Some(outline) => Lookup::Sliced(outline, refresh),
            None => Lookup::Hit(Hit { stored, now, status }, refresh),
        }
    }

    /// While it is, a fresh copy is served despite any doubt, or each hit would wait for a time-out. Now and
    /// then this is false for one request, in each of its lookups, so that it tries the origin.
    fn is_origin_silent(&self, query: &Query, now: Millis) -> bool {
        let (site, request) = (query.site.health_id, Arc::as_ptr(&query.request).addr());
        let Some(Silence { until, probe }) = self.silent.get(&site) else { return false };
        // An older failure says nothing of the present.
        if (until..until + SILENT_FOR).contains(&now) {
            self.silent.insert(site, Silence { until: now + SILENT_FOR, probe: request });
        }
        now < until && request != probe
    }

    fn note_origin(&self, query: &Query, has_answered: bool) {
        if !has_answered {
            self.silent
                .insert(query.site.health_id, Silence { until: now() + SILENT_FOR, probe: 0 });
        } else if !self.silent.is_empty() {
            self.silent.remove(&query.site.health_id);
        }
    }

    /// Whether the object is on its way here already.
    pub fn is_arriving(&self, query: &Query, miss: &Miss) -> bool {
        query.takes_copies() && self.locks.has(&query.lock_key(&miss.variant))
    }

    /// How many requests wait for another's fetch.
    pub fn waiting(&self) -> usize {
        self.locks.followers()
    }

    fn departure(&self) -> Departure {
        Departure { time: now(), stamp: self.store.purges.stamp() }
    }
}
