//! Keeps orders inside Let's Encrypt's published limits (<https://letsencrypt.org/docs/rate-limits/>).
//! The counts are in the ledger, so they hold across restarts and for all borders together.

use std::time::{Duration, SystemTime};

use offramp_transport::tls::{Ledger, Record};

use super::{DAY, HOUR, millis};

const FIRST_RETRY: Duration = Duration::from_secs(15);

/// At most `count` uses in any `period`. Each use is a record of its own, so that no border overwrites another's.
pub struct Quota {
    kind: &'static str,
    count: usize,
    period: Duration,
}

/// For each name, whichever orders it was in.
pub const FAILED_VALIDATIONS: Quota = Quota { kind: "validation", count: 5, period: HOUR };
/// For each account. It may make 300 orders in this time, and the rest is left for those that succeed.
pub const FAILED_ORDERS: Quota =
    Quota { kind: "order", count: 200, period: HOUR.saturating_mul(3) };
/// For each exact set of names.
pub const CERTIFICATES: Quota = Quota { kind: "issue", count: 5, period: DAY.saturating_mul(7) };

const SPENT: u64 = 0;
const REFUNDED: u64 = 1;

impl Quota {
    fn prefix(&self, key: &str) -> String {
        format!("quota {} {key}\n", self.kind)
    }

    /// Spends one use, or refunds it. `id` tells it from others of the same key.
    pub fn mark(&self, ledger: &mut Ledger, key: &str, id: &str, is_spent: bool, now: SystemTime) {
        let rank = if is_spent { SPENT } else { REFUNDED };
        let record = Record { rank, until: now + self.period, value: String::new() };
        ledger.put(self.prefix(key) + id, record, now);
    }

    /// When there is room for another use, in milliseconds since 1970. Zero if there is now.
    pub fn free_at(&self, ledger: &Ledger, key: &str, now: SystemTime) -> u64 {
        let prefix = self.prefix(key);
        let spent = ledger.starting_with(&prefix, now).filter(|(_, record)| record.rank == SPENT);
        let mut ends = Vec::from_iter(spent.map(|(_, record)| millis(record.until)));
        ends.sort_unstable();
        ends.len().checked_sub(self.count).map_or(0, |index| ends[index])
    }
}

/// The wait after this many failures in a row. A name is paused after 1,152 failed validations, and one is
/// forgiven each day, so the wait ends at a day. An authority that was out of reach has counted nothing.
pub fn backoff(failures: u32, was_reached: bool) -> Duration {
    let wait = FIRST_RETRY.saturating_mul(4_u32.saturating_pow(failures.saturating_sub(1)));
    wait.min(if was_reached { DAY } else { HOUR })
}
