//! What a handoff costs the client in time, and how many bytes that is worth.

use std::time::Duration;

/// The wait that an operator accepts for each megabyte that stays off the backbone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitPrice(pub Duration);

impl Default for WaitPrice {
    fn default() -> Self {
        Self(Duration::from_secs(1))
    }
}

impl WaitPrice {
    /// The bytes that must be saved to make up for `wait`.
    pub fn bytes_for(self, wait: Duration) -> f64 {
        /// More than any body has, and still safe to reckon with.
        const NEVER: f64 = 1e15;
        if wait.is_zero() { 0.0 } else { (1e6 * wait.div_duration_f64(self.0)).min(NEVER) }
    }

    /// The bytes that must be saved to make up for a handoff over these round trips.
    pub fn wait_cost(self, trips: Trips) -> u64 {
        self.bytes_for(trips.handoff_wait()) as u64
    }

    /// The wait that saving `bytes` makes up for, but no more than `most`.
    pub(crate) fn wait_for(self, bytes: u64, most: Duration) -> Duration {
        Duration::from_secs_f64((self.0.as_secs_f64() * bytes as f64 / 1e6).min(most.as_secs_f64()))
    }
}

/// The round trips between a client, its entry and one target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trips {
    pub client: Duration,
    pub backbone: Duration,
    /// The client's round trips that the connection needs to regain its window, if it cannot start warm.
    pub cold_rounds: u32,
}

impl Trips {
    /// By how much a handoff delays its client, beside a fetch from the same node. The state takes half
    /// a trip. The next request takes one to be reported, and one more to bring the connection home.
    pub fn handoff_wait(self) -> Duration {
        self.backbone * 5 / 2 + self.cold_start()
    }

    pub(crate) fn cold_start(self) -> Duration {
        self.client * self.cold_rounds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn price_turns_a_wait_into_bytes() {
        let [none, short, second] = [0, 25, 1000].map(Duration::from_millis);
        assert_eq!(WaitPrice(second).bytes_for(short), 25_000.0);
        assert_eq!(WaitPrice(none).bytes_for(none), 0.0);
        assert_eq!(WaitPrice(none).bytes_for(short), 1e15);
        assert_eq!(WaitPrice(Duration::MAX).wait_for(u64::MAX, second), second);
    }
}
