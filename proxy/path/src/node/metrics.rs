//! What a node counts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use http::StatusCode;
use offramp_http::{CacheStatus, Request};
use offramp_policy::FetchReason;
use offramp_session::Cause;
use offramp_transport::OriginError;
use offramp_transport::workers::PerWorker;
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

#[derive(Clone, Copy)]
pub struct Account {
    pub status: CacheStatus,
    pub served: Served,
    /// Why a miss was not handed off.
    pub reason: Option<FetchReason>,
    /// Set if the response is this node's page about that.
    pub failure: Option<OriginError>,
    /// The start and the end of a 206's one range, and the length of the whole.
    pub part: Option<[u64; 3]>,
}

impl Account {
    #[inline]
    pub fn new(status: CacheStatus, served: Served) -> Self {
        Self { status, served, reason: None, failure: None, part: None }
    }
}

/// One request, and what has become of it.
pub struct Record<'a> {
    pub id: u64,
    pub client: IpAddr,
    /// `None` if it could not be parsed.
    pub request: Option<&'a Request>,
    pub request_bytes: u64,
    pub status: StatusCode,
    /// Of the body.
    pub bytes: u64,
    pub account: &'a Account,
    /// Why the response is not whole, if it is not.
    pub failure: Option<Cause>,
    pub entry: &'a str,
    pub served_by: &'a str,
    pub started: Instant,
    /// Until the response began.
    pub waited: Duration,
}

/// The outcome of a response that has not failed.
pub const COMPLETE: &str = "complete";

#[derive(Default)]
pub struct Metrics {
    /// The client connections whose entry this is, wherever they are now.
    pub connections: Level,
    /// Those past `limits.connections`, while they are told so.
    pub turned_away: Level,
    /// The visits whose target this is.
    pub guests: Level,
    /// The connections at targets that would lose a response if this process ended.
    pub dependents: Level,
    /// How often a connection has gone to a target, or has come back.
    pub moves: AtomicU64,
    /// The bodies of HTTP/2 streams that have crossed the backbone to reach their connection.
    pub carried_bytes: AtomicU64,
    /// The part of those that were hits here.
    pub carried_of_hits: AtomicU64,
    /// The client connections that have ended badly.
    drops: [AtomicU64; Cause::NAMES.len()],
    peer_requests: AtomicU64,
    counts: PerWorker<Mutex<Counts>>,
}

#[derive(Default)]
struct Counts {
    served: [u64; SERVED_NAMES.len()],
    bytes: [u64; SERVED_NAMES.len()],
    complete: u64,
    failures: [u64; Cause::NAMES.len()],
    waits: Waits,
    fetches: BTreeMap<&'static str, u64>,
}

/// The times until responses began.
#[derive(Default)]
pub struct Waits {
    /// How many were within each of [`WAIT_BOUNDS`] and not the one before, and how many were longer.
    pub within: [u64; WAIT_BOUNDS.len() + 1],
    pub micros: u64,
}

impl Metrics {
    pub(crate) fn count(&self, Record { account, bytes, failure, waited, .. }: &Record<'_>) {
        let mut counts = self.counts.own().lock();
        let seconds = waited.as_secs_f64();
        counts.waits.within[WAIT_BOUNDS.partition_point(|bound| *bound < seconds)] += 1;
        counts.waits.micros += waited.as_micros() as u64;
        counts.served[account.served as usize] += 1;
        counts.bytes[account.served as usize] += bytes;
        match failure {
            _ if account.served == Served::ForEntry => {}
            Some(cause) => counts.failures[*cause as usize] += 1,
            None => counts.complete += 1,
        }
        if let Some(reason) = account.reason {
            *counts.fetches.entry(reason.name()).or_default() += 1;
        }
    }

    pub(crate) fn count_drop(&self, cause: Cause) {
        self.drops[cause as usize].fetch_add(1, Relaxed);
    }

    pub fn drops(&self) -> BTreeMap<&'static str, u64> {
        Cause::NAMES.into_iter().zip(self.drops.iter().map(|count| count.load(Relaxed))).collect()
    }

    /// An offer or a request has gone to a peer.
    pub(crate) fn asked(&self) {
        self.peer_requests.fetch_add(1, Relaxed);
    }

    pub fn peer_requests(&self) -> u64 {
        self.peer_requests.load(Relaxed)
    }

    fn sum(&self, count: impl Fn(&Counts) -> u64) -> u64 {
        self.counts.iter().map(|counts| count(&counts.lock())).sum()
    }

    pub fn requests(&self) -> BTreeMap<&'static str, u64> {
        let totals = (0..).map(|index: usize| self.sum(|counts| counts.served[index]));
        SERVED_NAMES.into_iter().zip(totals).collect()
    }

    pub fn bytes(&self) -> BTreeMap<&'static str, u64> {
        let totals = (0..).map(|index: usize| self.sum(|counts| counts.bytes[index]));
        SERVED_NAMES.into_iter().zip(totals).collect()
    }

    /// An outcome that no request has had is left out.
    pub fn outcomes(&self) -> BTreeMap<&'static str, u64> {
        let totals = (0..).map(|index: usize| self.sum(|counts| counts.failures[index]));
        let failures = Cause::NAMES.into_iter().zip(totals).filter(|(_, count)| *count > 0);
        failures.chain([(COMPLETE, self.sum(|counts| counts.complete))]).collect()
    }

    pub fn waits(&self) -> Waits {
        Waits {
            within: std::array::from_fn(|index| self.sum(|counts| counts.waits.within[index])),
            micros: self.sum(|counts| counts.waits.micros),
        }
    }

    pub fn fetches(&self) -> BTreeMap<&'static str, u64> {
        let mut totals = BTreeMap::new();
        for counts in self.counts.iter() {
            for (reason, count) in &counts.lock().fetches {
                *totals.entry(*reason).or_default() += count;
            }
        }
        totals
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
