//! What the ledger says of one certificate, and when its next order is due. It has no I/O and no clock.
//! A time that is a number is in milliseconds since 1970, unless its comment says otherwise.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use offramp_config::{Config, Site};
use offramp_transport::tls::{Ledger, Record, issued};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::limits::{CERTIFICATES, FAILED_ORDERS, FAILED_VALIDATIONS, backoff};
use super::{CLAIM_TIME, DAY, millis};

/// How long a count of failures or an operator's request is kept past the time that it concerns.
const MEMORY: Duration = DAY.saturating_mul(8);
/// In place of a name, for a wait that holds for all.
const EVERY_NAME: &str = "*";

/// What one certificate is ordered for. Other names, or another authority, make another certificate.
#[derive(Clone)]
pub struct Subject {
    pub directory: String,
    /// Sorted.
    pub names: Vec<String>,
    /// A `mailto:` URL.
    pub contact: Option<String>,
}

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Standing {
    /// In seconds since 1970.
    expires: Option<u64>,
    /// Why the last order has failed, if none has succeeded since.
    pub(super) error: Option<String>,
    /// When the next is due, in seconds since 1970.
    next_order: u64,
    /// What decides that time.
    reason: &'static str,
    #[serde(skip)]
    pub(super) due: u64,
    /// When the certificate should be renewed, if nothing stands in the way.
    #[serde(skip)]
    pub(super) renewal: u64,
    /// Changes when an order begins and when it ends, so that the next has a claim of its own.
    #[serde(skip)]
    pub(super) round: u64,
    #[serde(skip)]
    pub(super) failures: u32,
}

/// An order is recorded as failed before it begins, so one that a crash cuts short counts too.
#[derive(Serialize, Deserialize)]
struct FailedOrder {
    count: u32,
    /// Empty while the first is under way.
    error: String,
    #[serde(default)]
    is_under_way: bool,
    #[serde(default)]
    was_unreached: bool,
}

/// What the authority has last said about renewing a certificate (RFC 9773).
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Advice {
    /// The rank of the certificate's record.
    pub issued: u64,
    pub renew_at: Option<u64>,
    pub next_check: u64,
    /// The checks that have failed in a row.
    pub failures: u32,
}

/// How far an order has come with the authority.
#[derive(Default)]
pub struct Progress {
    pub has_account: bool,
    /// The names of a placed order that were not seen to be valid.
    pub unproven: BTreeSet<String>,
}

/// An order that has begun.
pub struct Attempt<'a> {
    subject: &'a Subject,
    rank: u64,
    count: u32,
}

impl Subject {
    pub fn of(config: &Config, site: &Site) -> Self {
        let contact = site.acme.as_ref().and_then(|acme| acme.contact.as_ref());
        Self {
            directory: config.acme.directory.clone(),
            names: issued::names(site),
            contact: contact.map(|address| format!("mailto:{address}")),
        }
    }

    /// The name of its record of that kind.
    pub fn record(&self, kind: &str) -> String {
        format!("{kind} {} {}", self.directory, self.names.join(" "))
    }

    pub fn account(&self) -> String {
        format!("account {} {}", self.directory, self.contact.as_deref().unwrap_or_default())
    }

    fn at_authority(&self, name: &str) -> String {
        format!("{} {name}", self.directory)
    }

    pub fn certificate<'a>(&self, ledger: &'a Ledger, now: SystemTime) -> Option<&'a Record> {
        ledger.get(&Ledger::certificate(&self.directory, &self.names), now)
    }

    fn read<T: DeserializeOwned>(
        &self,
        ledger: &Ledger,
        kind: &str,
        now: SystemTime,
    ) -> Option<(u64, T)> {
        let record = ledger.get(&self.record(kind), now)?;
        Some((record.rank, serde_json::from_str(&record.value).ok()?))
    }

    /// `None` if there is no certificate.
    pub fn advice(&self, ledger: &Ledger, now: SystemTime) -> Option<Advice> {
        let issued = self.certificate(ledger, now)?.rank;
        let stored = self.read::<Advice>(ledger, "advice", now).map(|(_, advice)| advice);
        let current = stored.filter(|advice| advice.issued == issued);
        Some(current.unwrap_or(Advice { issued, ..Advice::default() }))
    }

    pub fn note_advice(&self, ledger: &mut Ledger, advice: Advice, now: SystemTime) {
        let current = self.certificate(ledger, now).filter(|record| record.rank == advice.issued);
        let Some(until) = current.map(|record| record.until) else { return };
        let name = self.record("advice");
        let rank = ledger.get(&name, now).map_or(0, |last| last.rank + 1).max(millis(now));
        let value = serde_json::to_string(&advice).unwrap_or_default();
        ledger.put(name, Record { rank, until, value }, now);
    }

    /// Has the next order skip the schedule and the backoff. The limits and any Retry-After still hold.
    pub fn ask_for_renewal(&self, ledger: &mut Ledger, now: SystemTime) {
        let rank = millis(now).max(self.standing(ledger, now).round + 1);
        let record = Record { rank, until: now + MEMORY, value: String::new() };
        ledger.put(self.record("renewal"), record, now);
    }

    /// Obeys a Retry-After: in any order with one of these names, or with `is_for_all` in every order.
    pub fn hold(&self, ledger: &mut Ledger, until: SystemTime, is_for_all: bool, now: SystemTime) {
        let names = self.names.iter().map(String::as_str);
        for name in names.chain(is_for_all.then_some(EVERY_NAME)) {
            let record = Record { rank: millis(until), until, value: String::new() };
            ledger.put(format!("hold {}", self.at_authority(name)), record, now);
        }
    }

    fn held_until(&self, ledger: &Ledger, name: &str, now: SystemTime) -> u64 {
        ledger.get(&format!("hold {}", self.at_authority(name)), now).map_or(0, |hold| hold.rank)
    }

    /// Until when the authority wants no request at all.
    pub fn authority_held_until(&self, ledger: &Ledger, now: SystemTime) -> u64 {
        self.held_until(ledger, EVERY_NAME, now)
    }

    pub fn standing(&self, ledger: &Ledger, now: SystemTime) -> Standing {
        let life = self.certificate(ledger, now).map(|record| (record.rank, millis(record.until)));
        let (issued, end) = life.unwrap_or_default();
        let usual = issued + end.saturating_sub(issued) / 3 * 2;
        // A window that reaches past the certificate's end must not let it expire.
        let latest = end - end.saturating_sub(issued) / 10;
        let (renewal, why) = match self.advice(ledger, now).map(|advice| advice.renew_at) {
            None => (0, "no certificate"),
            Some(None) => (usual, "two thirds of its life"),
            Some(Some(advised)) => (advised.min(latest), "the authority's renewal window"),
        };
        let failed =
            self.read::<FailedOrder>(ledger, "failure", now).filter(|(at, _)| *at > issued);
        let round = failed.as_ref().map_or(issued, |(at, _)| *at);
        let asked = ledger.get(&self.record("renewal"), now).filter(|asked| asked.rank > round);
        let wanted = match (asked, &failed) {
            (Some(asked), _) => (asked.rank.min(millis(now)), "an operator's request"),
            (None, Some((at, failure))) => {
                let wait = backoff(failure.count, !failure.was_unreached);
                (at + wait.as_millis() as u64, "the wait after a failure")
            }
            (None, None) => (renewal, why),
        };
        let under_way = failed.iter().filter(|(_, failure)| failure.is_under_way);
        let under_way =
            under_way.map(|(at, _)| (at + CLAIM_TIME.as_millis() as u64, "an order is under way"));
        let limits = self.limits(ledger, life.map(|_| usual), now);
        let (due, reason) = under_way
            .chain(limits)
            .fold(wanted, |latest, next| if next.0 > latest.0 { next } else { latest });
        Standing {
            expires: life.map(|_| end / 1000),
            next_order: due.div_ceil(1000),
            reason,
            due,
            renewal,
            round,
            failures: failed.as_ref().map_or(0, |(_, failure)| failure.count),
            error: failed.map(|(_, failure)| failure.error).filter(|error| !error.is_empty()),
        }
    }

    /// The times before which no order may be made. `usual` is when a certificate is ordinarily renewed.
    fn limits(
        &self,
        ledger: &Ledger,
        usual: Option<u64>,
        now: SystemTime,
    ) -> [(u64, &'static str); 3] {
        let held = self.names.iter().map(|name| self.held_until(ledger, name, now));
        let held = held.fold(self.authority_held_until(ledger, now), u64::max);
        let names = self.names.iter().map(|name| self.at_authority(name));
        let validations = names.map(|name| FAILED_VALIDATIONS.free_at(ledger, &name, now));
        let of_kind = match usual {
            // Only early renewals are held back, since a private authority's certificates may last an hour.
            Some(usual) => (
                CERTIFICATES.free_at(ledger, &self.record("names"), now).min(usual),
                "the limit on certificates for these names",
            ),
            // A renewal does not count against the account's orders.
            None => {
                (FAILED_ORDERS.free_at(ledger, &self.account(), now), "the limit on failed orders")
            }
        };
        [
            (held, "the authority's Retry-After"),
            (validations.fold(0, u64::max), "the limit on failed validations"),
            of_kind,
        ]
    }

    /// Counts an order as failed in every way, until [`Attempt::end`] says otherwise.
    pub fn begin(&self, ledger: &mut Ledger, now: SystemTime) -> Attempt<'_> {
        let Standing { round, failures, error, .. } = self.standing(ledger, now);
        let (rank, count) = (millis(now).max(round + 1), failures.saturating_add(1));
        let (attempt, error) = (Attempt { subject: self, rank, count }, error.unwrap_or_default());
        let failure = FailedOrder { count, error, is_under_way: true, was_unreached: false };
        attempt.note(ledger, rank, &failure, now);
        let unproven = self.names.iter().cloned().collect();
        attempt.count_uses(ledger, &Progress { has_account: true, unproven }, true, now);
        attempt
    }
}

impl Attempt<'_> {
    fn id(&self) -> String {
        format!("{} {}", self.rank, self.subject.names.first().map_or("", String::as_str))
    }

    fn note(&self, ledger: &mut Ledger, rank: u64, failure: &FailedOrder, now: SystemTime) {
        let value = serde_json::to_string(failure).unwrap_or_default();
        let record = Record { rank, until: now + DAY + MEMORY, value };
        ledger.put(self.subject.record("failure"), record, now);
    }

    /// Spends what the authority may have counted, and refunds the rest.
    fn count_uses(
        &self,
        ledger: &mut Ledger,
        progress: &Progress,
        has_failed: bool,
        now: SystemTime,
    ) {
        let (subject, id) = (self.subject, self.id());
        let order = (&FAILED_ORDERS, subject.account(), progress.has_account);
        let names = subject.names.iter().map(|name| {
            (&FAILED_VALIDATIONS, subject.at_authority(name), progress.unproven.contains(name))
        });
        for (quota, key, is_counted) in names.chain([order]) {
            quota.mark(ledger, &key, &id, has_failed && is_counted, now);
        }
    }

    /// `result` is the certificate's PEM and its end, or why there is none.
    pub fn end(
        self,
        ledger: &mut Ledger,
        result: Result<(String, SystemTime), String>,
        progress: &Progress,
        now: SystemTime,
    ) {
        let (subject, rank) = (self.subject, millis(now).max(self.rank + 1));
        self.count_uses(ledger, progress, result.is_err(), now);
        match result {
            Ok((value, until)) => {
                CERTIFICATES.mark(ledger, &subject.record("names"), &self.id(), true, now);
                let name = Ledger::certificate(&subject.directory, &subject.names);
                ledger.put(name, Record { rank, until, value }, now);
            }
            Err(error) => {
                let was_unreached = !progress.has_account;
                let failure =
                    FailedOrder { count: self.count, error, is_under_way: false, was_unreached };
                self.note(ledger, rank, &failure, now);
            }
        }
    }
}

#[cfg(test)]
mod tests;
