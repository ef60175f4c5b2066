//! How full this node's exit is, by the public interfaces' own counters. So all traffic on them counts.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::node::Node;

const TICK: Duration = Duration::from_millis(100);
/// The weight of one tick, so that about the last half second counts.
const GAIN: f64 = 0.25;
/// The share of `exit.capacity` from which no connection is taken.
const NEARLY_FULL: f64 = 0.8;

#[derive(Default)]
pub struct Exit {
    is_full: AtomicBool,
    /// The offers that it has declined for that.
    pub declined: AtomicU64,
}

impl Exit {
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub async fn watch(&self, node: &Node) {
        let (mut last, mut rate) = (None::<(Instant, u64)>, 0.0);
        loop {
            let capacity = node.config.load().exit.capacity;
            let sent = capacity.and_then(|_| node.datapath.as_ref()?.sent_bytes());
            let now = sent.map(|sent| (Instant::now(), sent));
            rate = match (std::mem::replace(&mut last, now), now) {
                (Some((then, before)), Some((now, sent))) => {
                    let latest = sent.saturating_sub(before) as f64 / (now - then).as_secs_f64();
                    rate + GAIN * (latest - rate)
                }
                _ => 0.0,
            };
            let is_full = capacity.is_some_and(|capacity| rate >= NEARLY_FULL * capacity as f64);
            self.is_full.store(is_full, Relaxed);
            sleep(if capacity.is_some() { TICK } else { 10 * TICK }).await;
        }
    }
}
