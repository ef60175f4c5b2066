//! How loaded this node is, in percent: the highest of its share of `limits.connections`, the
//! share of time that its workers are busy, and how late its timers fire.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::node::Node;

const TICK: Duration = Duration::from_millis(100);
/// Timers that are this late mean full load. They show a host that other programs keep busy.
const FULL_LAG: Duration = Duration::from_millis(50);
/// The weight of one tick, so that about the last second counts.
const GAIN: f64 = 0.15;
/// No router acts on a lower load, so peers are not told of one.
const NOTABLE: u8 = 70;

#[derive(Default)]
pub struct Load {
    percent: AtomicU8,
}

impl Load {
    pub fn percent(&self) -> u8 {
        self.percent.load(Ordering::Relaxed)
    }

    pub async fn watch(&self, node: &Node) {
        let workers = node.workers.all();
        let busy_time = || {
            let each = workers.iter().map(|worker| worker.metrics().worker_total_busy_duration(0));
            each.sum::<Duration>() / workers.len() as u32
        };
        let mut strain = 0.0;
        loop {
            let (started, busy_before) = (Instant::now(), busy_time());
            sleep(TICK).await;
            let busy = busy_time().saturating_sub(busy_before).div_duration_f64(started.elapsed());
            let lag = started.elapsed().saturating_sub(TICK).div_duration_f64(FULL_LAG);
            strain += GAIN * (busy.min(1.0).max(lag.min(2.0)) - strain);
            // The policy hears of hits even if nothing misses.
            node.consult(|_| ());
            let clients = node.metrics.connections.get() + node.metrics.guests.get();
            let share = clients as f64 / node.config.load().limits.connections as f64;
            let load = if node.is_leaving() { 1.0 } else { share.max(strain).min(1.0) };
            let percent = (load * 100.0).round() as u8;
            self.percent.store(percent, Ordering::Relaxed);
            let step = if percent < NOTABLE { 0 } else { percent / 10 * 10 };
            // Peers are told in steps.
            node.array.load.send_if_modified(|told| std::mem::replace(told, step) != step);
        }
    }
}
