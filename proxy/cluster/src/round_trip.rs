//! The round trip to a peer, by its answers to pings.

use std::time::{Duration, Instant};

pub struct RoundTrip {
    pinged_at: Option<Instant>,
    /// The newest first.
    samples: [Duration; 2],
}

impl RoundTrip {
    /// With what the kernel has measured while the link was made. No pause of a process is in that,
    /// and the first ping meets a node that is busy starting.
    pub fn new(on_the_wire: Duration) -> Self {
        Self { pinged_at: None, samples: [on_the_wire; 2] }
    }

    pub fn ping(&mut self, now: Instant) {
        self.pinged_at.get_or_insert(now);
    }

    pub fn pong(&mut self, now: Instant) {
        if let Some(pinged_at) = self.pinged_at.take() {
            self.samples = [now - pinged_at, self.samples[0]];
        }
    }

    /// The lesser of the last two, so that one pause of a process does not count.
    pub fn get(&self) -> Duration {
        self.samples[0].min(self.samples[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a link of 2 ms is taken for after each of these pings.
    fn seen<const N: usize>(pings: [u64; N]) -> [u128; N] {
        let (mut trip, now) = (RoundTrip::new(Duration::from_millis(2)), Instant::now());
        pings.map(|millis| {
            trip.ping(now);
            trip.pong(now + Duration::from_millis(millis));
            trip.get().as_millis()
        })
    }

    #[test]
    fn longer_trip_counts_once_it_has_been_seen_twice() {
        assert_eq!(seen([1, 30, 10, 10]), [1, 1, 10, 10]);
    }

    #[test]
    fn first_ping_is_no_exception() {
        assert_eq!(seen([450, 3, 4]), [2, 3, 3]);
    }
}
