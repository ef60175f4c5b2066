//! A multiplexed connection is at one node, its holder, while responses may lie at others. Either the
//! connection goes to them, or they are carried to it. docs/http2.md states the rules.

use std::time::Duration;

use crate::{Trips, WaitPrice};

/// A holder with no more than this left is about to finish.
const LITTLE: u64 = 256 << 10;
/// One with no more than this is given longer to finish, which spares the way back.
const SHORT: u64 = 1 << 20;
/// What scheduling may take on a busy host, however short the path.
const JITTER: Duration = Duration::from_millis(5);
const LEAST_PATIENCE: Duration = Duration::from_millis(25);
const LEAST_TURN: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// A response that could be sent, if the connection were where it lies.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    /// What is left of it.
    pub bytes: u64,
    /// Since it was ready, or since the connection came to its holder.
    pub waited: Duration,
    pub has_begun: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Holder {
    /// What it has yet to send, of responses that the client has room for.
    pub left: u64,
    /// Since it last sent something.
    pub quiet_for: Duration,
    /// The connection cannot move now.
    pub is_pinned: bool,
}

/// A node, other than the holder, at which responses wait.
#[derive(Clone, Copy, Debug)]
pub struct Elsewhere<'a> {
    pub waiting: &'a [Waiting],
    pub trips: Trips,
    pub is_home: bool,
    /// It is working on further responses.
    pub expects_more: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct MoveRules {
    /// What pays for a move and the return, in bytes.
    pub min_size: u64,
    pub price: WaitPrice,
    /// False under a threshold that is a count. Then the wait counts only if a holder is interrupted.
    pub weighs_wait: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    Carry,
    /// The holder gives the connection up when it has nothing to send, or after this at the latest.
    Move {
        within: Duration,
    },
    /// Ask again after this.
    Wait(Duration),
}

/// What is done for the responses at one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remedies {
    pub new: Option<Remedy>,
    pub begun: Option<Remedy>,
}

impl Remedies {
    pub fn of(self, has_begun: bool) -> Option<Remedy> {
        if has_begun { self.begun } else { self.new }
    }
}

impl Trips {
    /// How long a new response waits for another's sake.
    pub fn patience(self) -> Duration {
        (2 * self.client).clamp(LEAST_PATIENCE, LONGEST_WAIT)
    }
}

impl MoveRules {
    pub fn remedies(&self, holder: Holder, elsewhere: Elsewhere<'_>) -> Remedies {
        let remedy = |is_among: fn(&Waiting) -> bool| {
            let group =
                elsewhere.waiting.iter().copied().filter(is_among).reduce(|one, other| Waiting {
                    bytes: one.bytes.saturating_add(other.bytes),
                    waited: one.waited.max(other.waited),
                    has_begun: one.has_begun && other.has_begun,
                });
            group.map(|group| self.remedy(holder, &elsewhere, group))
        };
        if holder.left > LITTLE || holder.is_pinned {
            // A long response waits for its turn, and a new one must not wait with it.
            Remedies { new: remedy(|one| !one.has_begun), begun: remedy(|one| one.has_begun) }
        } else {
            let for_all = remedy(|_| true);
            Remedies { new: for_all, begun: for_all }
        }
    }

    fn remedy(&self, holder: Holder, elsewhere: &Elsewhere<'_>, group: Waiting) -> Remedy {
        let Trips { client, backbone, .. } = elsewhere.trips;
        let is_busy = holder.left > LITTLE;
        let patience = elsewhere.trips.patience();
        let wait_until = |due: Duration| {
            due.checked_sub(group.waited).filter(|left| !left.is_zero()).map(Remedy::Wait)
        };
        if (group.bytes as f64) < self.cost(holder, elsewhere) {
            let is_gathering = elsewhere.expects_more && !is_busy && !holder.is_pinned;
            let gathering = if is_gathering { backbone / 2 } else { Duration::ZERO };
            return wait_until(gathering).unwrap_or(Remedy::Carry);
        }
        if holder.is_pinned {
            let due = self.price.wait_for(group.bytes, LONGEST_WAIT).max(patience);
            return wait_until(due).unwrap_or(Remedy::Carry);
        }
        // Else two slow responses would pass the connection to and fro for each piece.
        if let Some(wait) = wait_until(patience).filter(|_| group.has_begun && holder.left > 0) {
            return wait;
        }
        let due = match group.has_begun {
            _ if holder.left == 0 => backbone / 2 + JITTER,
            _ if holder.left <= SHORT => (2 * patience).min(LONGEST_WAIT),
            false => patience,
            true => (10 * client).clamp(LEAST_TURN, LONGEST_WAIT),
        };
        Remedy::Move { within: due.saturating_sub(group.waited) }
    }

    /// The bytes that a move must keep off the backbone.
    fn cost(&self, holder: Holder, elsewhere: &Elsewhere<'_>) -> f64 {
        let trips = elsewhere.trips;
        let in_transit = trips.backbone + trips.cold_start();
        let min_size = self.min_size as f64;
        // No byte moves, so the client must first acknowledge all that the holder has sent.
        if holder.left > LITTLE {
            return 2.0 * (min_size + self.price.bytes_for(trips.client + in_transit));
        }
        let quiet_for = if holder.left > 0 { Duration::ZERO } else { holder.quiet_for };
        let wait = trips.client.saturating_sub(quiet_for) + in_transit;
        let wait_cost = if self.weighs_wait { self.price.bytes_for(wait) } else { 0.0 };
        // The connection comes home sooner or later.
        wait_cost + if elsewhere.is_home { min_size / 2.0 } else { min_size }
    }

    /// For how long a connection stays at a target that has nothing to send. At home, its next request
    /// is answered sooner. If that is worth a move, it comes once the last bytes are acknowledged.
    pub fn idle_stay(&self, trips: Trips) -> Duration {
        if self.price.bytes_for(trips.backbone) >= self.min_size as f64 && trips.cold_rounds == 0 {
            (trips.client * 5 / 4 + trips.backbone).min(LONGEST_WAIT)
        } else {
            LONGEST_WAIT
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    const RULES: MoveRules =
        MoveRules { min_size: 4096, price: WaitPrice(ms(1000)), weighs_wait: true };
    const TRIPS: Trips = Trips { client: ms(40), backbone: ms(10), cold_rounds: 0 };
    const IDLE: Holder = Holder { left: 0, quiet_for: ms(500), is_pinned: false };
    const BUSY: Holder = Holder { left: 1 << 30, quiet_for: ms(0), is_pinned: false };

    fn new(bytes: u64) -> Waiting {
        Waiting { bytes, waited: ms(0), has_begun: false }
    }

    fn at(waiting: &[Waiting]) -> Elsewhere<'_> {
        Elsewhere { waiting, trips: TRIPS, is_home: false, expects_more: false }
    }

    fn moves(rules: MoveRules, holder: Holder, elsewhere: Elsewhere<'_>) -> bool {
        matches!(rules.remedies(holder, elsewhere).new, Some(Remedy::Move { .. }))
    }

    #[test]
    fn move_must_pay_for_its_wait() {
        let sending = Holder { quiet_for: ms(0), ..IDLE };
        for (holder, least) in [(IDLE, 14_096), (sending, 54_096), (BUSY, 108_192)] {
            assert!(moves(RULES, holder, at(&[new(least + 1)])), "{holder:?}");
            assert_eq!(RULES.remedies(holder, at(&[new(least - 1)])).new, Some(Remedy::Carry));
        }
        assert!(moves(MoveRules { weighs_wait: false, ..RULES }, sending, at(&[new(4096)])));
    }

    #[test]
    fn cold_start_is_priced() {
        let waiting = [new(100_000)];
        let cold = Elsewhere { trips: Trips { cold_rounds: 3, ..TRIPS }, ..at(&waiting) };
        assert!(moves(RULES, IDLE, at(&waiting)) && !moves(RULES, IDLE, cold));
    }

    #[test]
    fn small_responses_pay_for_a_move_together() {
        assert!(moves(RULES, IDLE, at(&[new(5000); 3])));
        let first = [new(5000)];
        let gathering = Elsewhere { expects_more: true, ..at(&first) };
        assert_eq!(RULES.remedies(IDLE, gathering).new, Some(Remedy::Wait(ms(5))));
    }

    #[test]
    fn long_responses_take_turns_and_a_small_one_does_not_wait_for_that() {
        let long = Waiting { bytes: 1 << 30, waited: ms(80), has_begun: true };
        assert_eq!(
            RULES.remedies(BUSY, at(&[long, new(1000)])),
            Remedies { new: Some(Remedy::Carry), begun: Some(Remedy::Move { within: ms(320) }) }
        );
        let remedy = RULES.remedies(BUSY, at(&[new(1 << 30)])).new;
        assert_eq!(remedy, Some(Remedy::Move { within: ms(80) }));
        let remedy = RULES.remedies(Holder { left: 500_000, ..BUSY }, at(&[new(1 << 30)])).new;
        assert_eq!(remedy, Some(Remedy::Move { within: ms(160) }));
    }

    #[test]
    fn pinned_connection_gets_what_is_overdue() {
        let remedy = |bytes: u64, waited: u64| {
            let waiting = [Waiting { waited: ms(waited), ..new(bytes) }];
            RULES.remedies(Holder { is_pinned: true, ..IDLE }, at(&waiting)).new.unwrap()
        };
        assert_eq!([remedy(50_000, 30), remedy(50_000, 80)], [Remedy::Wait(ms(50)), Remedy::Carry]);
        assert_eq!(
            [remedy(1 << 30, 80), remedy(1 << 30, 1000)],
            [Remedy::Wait(ms(920)), Remedy::Carry]
        );
    }

    #[test]
    fn idle_connection_comes_home_early_only_over_a_long_backbone() {
        assert_eq!(RULES.idle_stay(TRIPS), ms(60));
        assert_eq!(RULES.idle_stay(Trips { backbone: ms(1), ..TRIPS }), ms(1000));
    }
}
