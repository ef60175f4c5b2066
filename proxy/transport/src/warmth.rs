//! What a sender has proven of the path to a client, for the next sender to start from. No I/O.
//! docs/architecture.md has the rules.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::sys::tcp::Counters;

/// On a shorter path a cold start costs next to nothing, and rates cannot be measured.
const MIN_RTT: Duration = Duration::from_millis(2);
const HALF_LIFE: Duration = Duration::from_secs(10);
/// By how much BBR's startup outruns the rate that it has seen.
const STARTUP_GAIN: u64 = 3;
/// A probe for a lost tail may repeat this many segments on a sound path.
pub(crate) const STRAY_RETRANSMISSIONS: u32 = 2;
/// A restored socket's own window.
const COLD_SEGMENTS: u32 = 10;
const MAX_WINDOW: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warmth {
    /// In bytes.
    pub window: u32,
    /// In bytes a second.
    pub pace: u64,
    /// The path takes no more than that pace.
    pub is_full: bool,
}

impl Warmth {
    /// `rate` is what congestion control takes the path to deliver. `inherited` is what this sender
    /// has started from, as it has aged.
    pub(crate) fn after(counters: &Counters, rate: u64, inherited: Option<Self>) -> Option<Self> {
        let rtt = counters.min_rtt();
        if rtt.is_zero() || rate == 0 {
            return inherited;
        }
        if rtt < MIN_RTT {
            return None;
        }
        let has_lost = counters.lost() > STRAY_RETRANSMISSIONS;
        let has_queued = counters.rtt_micros > counters.min_rtt_micros / 8 * 9;
        let is_full = counters.has_left_slow_start || has_lost;
        let flight = |pace: u64| (pace as f64 * rtt.as_secs_f64()) as u64;
        let share = u64::from(counters.window) * 7 / 8;
        let start = |pace: u64, window: u64, is_full: bool| Self {
            window: window.min(MAX_WINDOW) as u32,
            pace,
            is_full,
        };
        let own = match inherited.filter(|inherited| inherited.is_full) {
            // It has been held to the pace that it was given, and can tell only whether that was too much.
            Some(held) if rate <= held.pace + held.pace / 8 => {
                let is_proven = rate >= held.pace - held.pace / 8;
                let pace = match (has_lost, has_queued) {
                    (true, _) => rate.clamp(held.pace / 2, held.pace - held.pace / 16),
                    (false, true) => held.pace - held.pace / 32,
                    (false, false) if is_proven => held.pace + held.pace / 32,
                    (false, false) => held.pace,
                };
                start(pace, share.min(2 * flight(pace)), true)
            }
            _ if is_full => start(rate - rate / 16, share.min(2 * flight(rate)), true),
            _ => start(STARTUP_GAIN * rate, share.min(flight(STARTUP_GAIN * rate)), false),
        };
        let own = own.aged(Duration::from_millis(counters.idle_millis.into()));
        // A few small responses say nothing against what an earlier sender has proven.
        Some(inherited.filter(|old| !own.is_full && old.pace > own.pace).unwrap_or(own))
    }

    /// A limit is forgotten as its window is, since the pace would hold back a path that has improved.
    pub(crate) fn aged(self, idle: Duration) -> Self {
        let share = 0.5_f64.powf(idle.as_secs_f64() / HALF_LIFE.as_secs_f64());
        let is_full = self.is_full && idle < HALF_LIFE;
        let pace = if is_full { self.pace } else { (self.pace as f64 * share) as u64 };
        Self { window: (f64::from(self.window) * share) as u32, pace, is_full }
    }

    /// `None` if the kernel's own window is as large.
    pub(crate) fn segments(self, mss: u32) -> Option<u32> {
        Some(self.window / mss.max(1)).filter(|segments| *segments > COLD_SEGMENTS)
    }
}

/// The round trips that a cold socket takes to reach this window, in bytes.
pub fn cold_rounds(window: u32) -> u32 {
    (window / (COLD_SEGMENTS * 1448)).max(1).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEGABYTE: u64 = 1_000_000;

    fn path() -> Counters {
        Counters {
            min_rtt_micros: 40_000,
            rtt_micros: 41_000,
            window: 800_000,
            ..Counters::default()
        }
    }

    #[test]
    fn next_sender_gets_no_more_than_the_last_would_have_sent() {
        let open = Warmth::after(&path(), 10 * MEGABYTE, None).unwrap();
        assert_eq!(open, Warmth { window: 700_000, pace: 30 * MEGABYTE, is_full: false });
        let narrow = Counters { has_left_slow_start: true, ..path() };
        let full = Warmth::after(&narrow, 1_600_000, None).unwrap();
        assert_eq!(full, Warmth { window: 128_000, pace: 1_500_000, is_full: true });
    }

    #[test]
    fn small_response_keeps_what_was_proven_and_a_loss_does_not() {
        let proven = Warmth::after(&path(), 10 * MEGABYTE, None);
        assert_eq!(Warmth::after(&path(), 50_000, proven), proven);
        assert_eq!(Warmth::after(&Counters::default(), 0, proven), proven);
        let lossy = Warmth::after(&Counters { retransmitted: 30, ..path() }, MEGABYTE, proven);
        assert!(lossy.is_some_and(|lossy| lossy.is_full && lossy.pace < MEGABYTE));
    }

    #[test]
    fn reordering_sets_no_limit() {
        let reordered = Counters { retransmitted: 30, needless: 30, ..path() };
        let after = |counters| Warmth::after(&counters, 10 * MEGABYTE, None);
        assert_eq!(after(reordered), after(path()));
    }

    #[test]
    fn held_pace_creeps_up_until_a_queue_or_a_loss_shows() {
        let held = Some(Warmth { window: 100_000, pace: 3_200_000, is_full: true });
        let pace = |counters| Warmth::after(&counters, 3_200_000, held).unwrap().pace;
        assert_eq!(pace(path()), 3_300_000);
        assert_eq!(pace(Counters { rtt_micros: 50_000, ..path() }), 3_100_000);
        assert_eq!(pace(Counters { retransmitted: 9, ..path() }), 3_000_000);
    }

    #[test]
    fn it_ages_to_a_cold_start() {
        let after = |seconds: u32| {
            Warmth::after(&Counters { idle_millis: seconds * 1000, ..path() }, 10 * MEGABYTE, None)
        };
        assert_eq!(after(10).unwrap().window, 350_000);
        assert_eq!(after(60).unwrap().segments(1448), None);
    }

    #[test]
    fn short_path_starts_cold() {
        let near = Counters { min_rtt_micros: 100, ..path() };
        assert_eq!(Warmth::after(&near, 1000 * MEGABYTE, None), None);
    }
}
