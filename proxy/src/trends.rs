//! What the console shows over time: the last hour's counts, and the objects that are asked for most.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use offramp_policy::ObjectId;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::Serialize;

use crate::cache::Key;
use crate::node::Node;

const STEP_SECONDS: i64 = 5;
const POINTS: usize = 720;
/// Objects that keep being asked for stay among these, and the others pass through.
const WATCHED: usize = 1024;

/// Counts since the node's start. Its fields are public as JSON.
#[derive(Clone, Copy, Serialize)]
pub struct Point {
    /// Seconds since 1970, on a grid that all nodes share.
    pub time: i64,
    /// Of this node's own clients.
    pub requests: u64,
    pub hits: u64,
    pub handoffs: u64,
    pub saved_byte_hops: i64,
    /// All responses, and the time until each began.
    pub responses: u64,
    pub wait_micros: u64,
}

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Hot {
    pub url: String,
    pub requests: u64,
}

pub struct Trends {
    points: Mutex<VecDeque<Point>>,
    objects: Cache<ObjectId, Arc<(Key, AtomicU64)>>,
}

impl Trends {
    pub fn new() -> Self {
        Self { points: Mutex::default(), objects: Cache::new(WATCHED) }
    }

    pub fn note(&self, key: &Key) {
        match self.objects.get(&key.id()) {
            Some(watched) => drop(watched.1.fetch_add(1, Relaxed)),
            None => self.objects.insert(key.id(), Arc::new((key.clone(), AtomicU64::new(1)))),
        }
    }

    /// Most requests first.
    pub fn hottest(&self) -> Vec<Hot> {
        let mut objects: Vec<_> = self
            .objects
            .iter()
            .map(|(_, watched)| Hot {
                url: watched.0.url().into(),
                requests: watched.1.load(Relaxed),
            })
            .collect();
        objects.sort_by(|a, b| (b.requests, &a.url).cmp(&(a.requests, &b.url)));
        objects
    }

    pub fn since(&self, time: i64) -> Vec<Point> {
        self.points.lock().iter().filter(|point| point.time > time).copied().collect()
    }

    pub async fn record(&self, node: &Node) {
        loop {
            let (now, requests) =
                (jiff::Timestamp::now().as_millisecond(), node.metrics.requests());
            let responses: u64 = requests.values().sum();
            let point = Point {
                time: now / 1000 / STEP_SECONDS * STEP_SECONDS,
                requests: responses - requests["for_entry"],
                hits: requests["hit"] + requests["stale"],
                handoffs: requests["handoff"],
                saved_byte_hops: node.metrics.saved_byte_hops.load(Relaxed),
                responses,
                wait_micros: node.metrics.wait_micros.load(Relaxed),
            };
            {
                let mut points = self.points.lock();
                points.retain(|old| {
                    (point.time - STEP_SECONDS * POINTS as i64..point.time).contains(&old.time)
                });
                points.push_back(point);
            }
            tokio::time::sleep(Duration::from_millis(
                ((point.time + STEP_SECONDS) * 1000 - now) as u64 + 1,
            ))
            .await;
        }
    }
}
