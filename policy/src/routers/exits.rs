//! How well an exit has delivered to one client prefix, reduced to the time that 1 MB would take.

use std::time::Duration;

use crate::Delivery;

const REFERENCE_BYTES: f64 = 1e6;
/// The round trips that a new connection takes for that much.
const REFERENCE_ROUNDS: f64 = 7.0;
/// What losing every segment would add, in seconds. Timers make a loss dearer than its bytes.
const LOSS_COST: f64 = 3.0;
/// A shorter body shows the round trip, but neither rate nor loss.
const MIN_TELLING_BYTES: u64 = 64 << 10;
const INITIAL_WINDOW: f64 = 14_000.0;
/// The kernel counts busy time in ticks, of this many seconds at most.
const TICK: f64 = 0.004;

/// The last three values of a figure in which higher is worse.
#[derive(Clone, Copy, Default)]
pub struct Recent([Option<f32>; 3]);

impl Recent {
    /// After a pause, one better value takes the place of those from before it. It is settled at once:
    /// a figure that is unknown counts as good, and this one may be only a little better.
    pub fn push(&mut self, value: f64, follows_pause: bool) {
        if follows_pause && self.settled().is_some_and(|settled| value < settled) {
            self.0 = [Some(value as f32), None, None];
        }
        self.0 = [Some(value as f32), self.0[0], self.0[1]];
    }

    pub fn latest(&self) -> Option<f64> {
        self.0[0].map(f64::from)
    }

    /// The best of three, for a step that is costly.
    pub fn lasting(&self) -> Option<f64> {
        Some(self.0[0]?.min(self.0[1]?).min(self.0[2]?).into())
    }

    /// The second worst, so that bad news must come twice and one hiccup moves nothing.
    pub fn settled(&self) -> Option<f64> {
        let (a, b) = (self.0[0]?, self.0[1]?);
        Some(self.0[2].map_or(a.min(b), |c| c.clamp(a.min(b), a.max(b))).into())
    }
}

#[derive(Clone, Copy, Default)]
pub struct Exit {
    /// In seconds.
    pub rtt: Recent,
    pub loss: Recent,
    /// Seconds for each byte, beyond the round trips.
    pub pace: Recent,
    /// The least delay that it has shown.
    pub best: Option<f64>,
    pub heard_at: Duration,
    /// The prefix's turn at which it was last chosen.
    pub chosen_on: u32,
    /// It was passed over for a while before that.
    pub was_paused: bool,
}

impl Exit {
    pub fn observe(&mut self, delivery: &Delivery, now: Duration) {
        let (rtt, bytes) = (f64::from(delivery.rtt_micros) / 1e6, delivery.bytes as f64);
        self.rtt.push(rtt, self.was_paused);
        if delivery.bytes >= MIN_TELLING_BYTES || delivery.retransmitted > 1 {
            let rounds = (bytes / INITIAL_WINDOW + 1.0).log2().ceil();
            let beyond = (delivery.busy_micros as f64 / 1e6 - rounds * rtt - TICK).max(0.0);
            self.pace.push(beyond / bytes.max(MIN_TELLING_BYTES as f64), self.was_paused);
            let loss = f64::from(delivery.retransmitted) / f64::from(delivery.segments.max(1));
            self.loss.push(loss, self.was_paused);
            self.was_paused = false;
        }
        self.heard_at = now;
        self.best = self.best.into_iter().chain(self.delay(Recent::settled)).reduce(f64::min);
    }

    /// The last that was seen, for an operator.
    pub fn figures(&self) -> Vec<(&'static str, f64)> {
        let rate = self.pace.latest().filter(|pace| *pace > 0.0).map(|pace| 8e-6 / pace);
        let figures = [
            ("rtt_ms", self.rtt.latest().map(|rtt| rtt * 1e3)),
            ("loss", self.loss.latest()),
            ("mbit_per_s", rate),
        ];
        figures.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// In seconds, by one reading of each figure.
    pub fn delay(&self, read: fn(&Recent) -> Option<f64>) -> Option<f64> {
        let [pace, loss] = [&self.pace, &self.loss].map(|figure| read(figure).unwrap_or(0.0));
        Some(REFERENCE_ROUNDS * read(&self.rtt)? + REFERENCE_BYTES * pace + LOSS_COST * loss)
    }
}
