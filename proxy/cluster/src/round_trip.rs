//! The round trip to a peer, by its answers to pings.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct RoundTrip {
    pinged_at: Option<Instant>,
    /// The newest first.
    samples: [Option<Duration>; 2],
}

impl RoundTrip {
    pub fn ping(&mut self, now: Instant) {
        self.pinged_at.get_or_insert(now);
    }

    pub fn pong(&mut self, now: Instant) {
        if let Some(pinged_at) = self.pinged_at.take() {
            self.samples = [Some(now - pinged_at), self.samples[0]];
        }
    }

    /// The lesser of the last two, so that one pause of a process does not count.
    pub fn get(&self) -> Duration {
        self.samples.into_iter().flatten().min().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longer_trip_counts_once_it_has_been_seen_twice() {
        let (mut trip, now) = (RoundTrip::default(), Instant::now());
        let seen = [1, 30, 10, 10].map(|millis| {
            trip.ping(now);
            trip.pong(now + Duration::from_millis(millis));
            trip.get().as_millis()
        });
        assert_eq!(seen, [1, 1, 10, 10]);
    }
}
