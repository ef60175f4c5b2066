//! What a node counts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::time::Duration;

use offramp_policy::FetchReason;
use parking_lot::Mutex;

/// In seconds.
pub const WAIT_BOUNDS: [f64; 8] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

/// How a request was answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Served {
    Hit,
    /// From the cache, though no longer fresh.
    Stale,
    /// From the cache, once the origin or a peer had confirmed it.
    Revalidated,
    Fetch,
    /// From another request's fetch.
    Collapsed,
    Direct,
    /// This node was the entry, and a target answered.
    Handoff,
    /// This node was the target.
    ForEntry,
    Refusal,
}

const SERVED_NAMES: [&str; 9] = [
    "hit",
    "stale",
    "revalidated",
    "fetch",
    "collapsed",
    "direct",
    "handoff",
    "for_entry",
    "refusal",
];

impl Served {
    pub fn name(self) -> &'static str {
        SERVED_NAMES[self as usize]
    }
}

#[derive(Default)]
pub struct Metrics {
    /// The client connections whose entry this is, wherever they are now.
    pub connections: Level,
    /// Those past `limits.connections`, while they are told so.
    pub turned_away: Level,
    /// The visits whose target this is.
    pub guests: Level,
    served: [AtomicU64; SERVED_NAMES.len()],
    peer_requests: AtomicU64,
    /// How many responses began within each of [`WAIT_BOUNDS`] and not the one before, and how many later.
    pub waits: [AtomicU64; WAIT_BOUNDS.len() + 1],
    pub wait_micros: AtomicU64,
    /// What handoffs have kept off the backbone, less what they have put on it.
    pub saved_byte_hops: AtomicI64,
    fetches: Mutex<BTreeMap<&'static str, u64>>,
}

impl Metrics {
    /// `reason` is why a miss was not handed off.
    pub fn served(&self, how: Served, reason: Option<FetchReason>, took: Duration) {
        self.waits[WAIT_BOUNDS.partition_point(|bound| *bound < took.as_secs_f64())]
            .fetch_add(1, Relaxed);
        self.wait_micros.fetch_add(took.as_micros() as u64, Relaxed);
        self.served[how as usize].fetch_add(1, Relaxed);
        if let Some(reason) = reason {
            *self.fetches.lock().entry(reason.name()).or_default() += 1;
        }
    }

    /// An offer or a request has gone to a peer.
    pub fn asked(&self) {
        self.peer_requests.fetch_add(1, Relaxed);
    }

    pub fn peer_requests(&self) -> u64 {
        self.peer_requests.load(Relaxed)
    }

    pub fn requests(&self) -> BTreeMap<&'static str, u64> {
        SERVED_NAMES.into_iter().zip(self.served.iter().map(|count| count.load(Relaxed))).collect()
    }

    pub fn fetches(&self) -> BTreeMap<&'static str, u64> {
        self.fetches.lock().clone()
    }
}

/// How many of something there are now.
#[derive(Default)]
pub struct Level(Arc<AtomicUsize>);

/// Counts as one until it is dropped.
pub struct Counted(Arc<AtomicUsize>);

impl Level {
    pub fn enter(&self) -> Counted {
        self.0.fetch_add(1, Relaxed);
        Counted(self.0.clone())
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
