//! What a node counts.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use offramp_policy::FetchReason;
use parking_lot::Mutex;

/// How a request was answered.
#[derive(Clone, Copy)]
pub enum Served {
    Hit,
    Fetch,
    /// This node was the entry, and a target answered.
    Handoff,
    /// This node was the target.
    ForEntry,
    Refusal,
}

const SERVED_NAMES: [&str; 5] = ["hit", "fetch", "handoff", "for_entry", "refusal"];

#[derive(Default)]
pub struct Metrics {
    /// The client connections whose entry this is, wherever they are now.
    pub connections: Level,
    /// The visits whose target this is.
    pub guests: Level,
    served: [AtomicU64; SERVED_NAMES.len()],
    fetches: Mutex<BTreeMap<&'static str, u64>>,
}

impl Metrics {
    pub fn served(&self, how: Served) {
        self.served[how as usize].fetch_add(1, Relaxed);
    }

    pub fn fetched(&self, reason: FetchReason) {
        self.served(Served::Fetch);
        *self.fetches.lock().entry(reason.name()).or_default() += 1;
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
pub struct Level(AtomicUsize);

/// Counts as one until it is dropped.
pub struct Counted<'a>(&'a Level);

impl Level {
    pub fn enter(&self) -> Counted<'_> {
        self.0.fetch_add(1, Relaxed);
        Counted(self)
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
