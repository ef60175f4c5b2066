//! Notices a target whose packets do not reach clients, as when its upstream filters the borrowed
//! source address, and keeps it out of use between trials.

use std::time::{Duration, Instant};

use offramp_policy::Delivery;

/// Any one client may have vanished.
const SILENT_IN_A_ROW: u32 = 3;
/// Each trial that fails costs a client its connection, so they come ever more rarely, up to this many doublings.
const MAX_DOUBLINGS: u32 = 5;

/// For one target and one family of addresses.
#[derive(Default)]
pub struct ExitWatch {
    silent: u32,
    /// Set while the target is out of use.
    next_trial: Option<Instant>,
    trials: u32,
}

impl ExitWatch {
    pub fn is_black_hole(&self) -> bool {
        self.next_trial.is_some()
    }

    pub fn is_closed(&self, now: Instant) -> bool {
        self.next_trial.is_some_and(|trial| now < trial)
    }

    /// A connection moves there. If that is a trial, no other follows before the next is due.
    pub fn use_at(&mut self, now: Instant, retry: Duration) {
        if self.next_trial.is_some_and(|trial| now >= trial) {
            self.trials += 1;
            self.next_trial = Some(now + retry * (1 << self.trials.min(MAX_DOUBLINGS)));
        }
    }

    /// Returns whether [`Self::is_black_hole`] has changed.
    pub fn observe(&mut self, delivery: &Delivery, now: Instant, retry: Duration) -> bool {
        let before = self.is_black_hole();
        if delivery.bytes > 0 {
            *self = Self::default();
        } else if delivery.retransmitted > 0 {
            self.silent = self.silent.saturating_add(1);
            self.next_trial =
                self.next_trial.or((self.silent >= SILENT_IN_A_ROW).then(|| now + retry));
        }
        self.is_black_hole() != before
    }
}
