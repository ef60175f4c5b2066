//! What one client may take of a border: requests in a time, and connections at once.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use offramp_config::Compiled;
use offramp_config::route::{Rate, RateLimit};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

/// How many counts are kept. Those that are seldom used go first, so a flood of new clients frees no busy one.
const COUNTS: usize = 200_000;

/// What has turned a request or a connection away.
#[derive(Clone, Copy)]
pub enum Guard {
    Rate,
    Connections,
    Signature,
}

const GUARDS: [&str; 3] = ["rate", "connections", "signature"];

#[derive(Default)]
pub struct Limits {
    /// By the limit's id and the client's prefix. It is made for the first.
    counts: OnceLock<Cache<(u64, IpAddr), Arc<DefaultDirectRateLimiter>>>,
    /// It has only clients that are connected.
    connections: Arc<Mutex<HashMap<IpAddr, u32>>>,
    refused: [AtomicU64; GUARDS.len()],
}

/// One connection's place in its client's count.
pub struct Seat(Arc<Mutex<HashMap<IpAddr, u32>>>, IpAddr);

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.lock().entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

impl Limits {
    /// The error is how long the client must wait.
    pub(crate) fn admit_request(
        &self,
        config: &Compiled,
        limits: &[RateLimit],
        client: IpAddr,
    ) -> Result<(), Duration> {
        if limits.is_empty() || config.exempt.contains(client) {
            return Ok(());
        }
        let (counts, prefix) =
            (self.counts.get_or_init(|| Cache::new(COUNTS)), config.per_client.prefix_of(client));
        for RateLimit { id, rate: Rate { interval, burst } } in limits {
            let Some(quota) = Quota::with_period(*interval) else { continue };
            let new = || Ok::<_, ()>(Arc::new(RateLimiter::direct(quota.allow_burst(*burst))));
            let Ok(count) = counts.get_or_insert_with(&(*id, prefix), new) else { continue };
            if let Err(refusal) = count.check() {
                self.count(Guard::Rate);
                return Err(refusal.wait_time_from(count.clock().now()));
            }
        }
        Ok(())
    }

    /// A trusted proxy speaks for many clients, so its connections are not counted.
    pub(crate) fn admit_connection(
        &self,
        config: &Compiled,
        client: IpAddr,
    ) -> Result<Option<Seat>, Guard> {
        let is_counted =
            |_: &u32| !config.exempt.contains(client) && !config.trusted_proxies.contains(client);
        let Some(most) = config.per_client.connections.filter(is_counted) else { return Ok(None) };
        let (prefix, mut connections) =
            (config.per_client.prefix_of(client), self.connections.lock());
        let count = connections.entry(prefix).or_default();
        if *count >= most {
            self.count(Guard::Connections);
            return Err(Guard::Connections);
        }
        *count += 1;
        Ok(Some(Seat(self.connections.clone(), prefix)))
    }

    pub(crate) fn count(&self, guard: Guard) {
        self.refused[guard as usize].fetch_add(1, Relaxed);
    }

    pub fn refused(&self) -> BTreeMap<&'static str, u64> {
        GUARDS.into_iter().zip(self.refused.iter().map(|count| count.load(Relaxed))).collect()
    }

    pub fn counted_clients(&self) -> usize {
        self.counts.get().map_or(0, Cache::len)
    }
}
