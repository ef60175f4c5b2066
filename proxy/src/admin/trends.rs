//! What the console shows over time: the last hour's counts.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use offramp_path::Node;

const STEP_SECONDS: i64 = 5;
const POINTS: usize = 720;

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

#[derive(Default)]
pub struct Trends {
    points: Mutex<VecDeque<Point>>,
}

impl Trends {
    pub fn since(&self, time: i64) -> Vec<Point> {
        self.points.lock().iter().filter(|point| point.time > time).copied().collect()
    }

    fn add(&self, point: Point) {
        let kept = point.time - STEP_SECONDS * POINTS as i64..point.time;
        let mut points = self.points.lock();
        points.retain(|old| kept.contains(&old.time));
        points.push_back(point);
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
                saved_byte_hops: node.array.saved_byte_hops.load(Relaxed),
                responses,
                wait_micros: node.metrics.waits().micros,
            };
            self.add(point);
            let until_next = (point.time + STEP_SECONDS) * 1000 - now;
            tokio::time::sleep(Duration::from_millis(until_next as u64 + 1)).await;
        }
    }
}
