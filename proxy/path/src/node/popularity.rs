//! The objects that are asked for most. Each worker counts its own requests.

use std::collections::HashMap;

use offramp_cache::Key;
use offramp_transport::workers::PerWorker;
use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use serde::Serialize;

/// Objects that keep being asked for stay among these, and the others pass through.
const WATCHED: usize = 1024;

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Hot {
    pub url: String,
    pub requests: u64,
}

pub struct Popularity(PerWorker<Mutex<Cache<Key, u64>>>);

impl Default for Popularity {
    fn default() -> Self {
        Self(PerWorker::new(|| Cache::new(WATCHED).into()))
    }
}

impl Popularity {
    pub(crate) fn note(&self, key: &Key) {
        let mut watched = self.0.own().lock();
        if watched.get_mut(key).map(|mut requests| *requests += 1).is_none() {
            watched.insert(key.clone(), 1);
        }
    }

    /// Most requests first.
    pub fn hottest(&self) -> Vec<Hot> {
        let mut totals: HashMap<Key, u64> = HashMap::new();
        for watched in self.0.iter() {
            for (key, requests) in watched.lock().iter() {
                *totals.entry(key.clone()).or_default() += requests;
            }
        }
        let hot = |(key, requests): (Key, u64)| Hot { url: key.url().into(), requests };
        let mut objects = Vec::from_iter(totals.into_iter().map(hot));
        objects.sort_by(|a, b| (b.requests, &a.url).cmp(&(a.requests, &b.url)));
        objects
    }
}
