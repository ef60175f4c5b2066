//! Purges: the log of them, kept on disk and brought into line with peers'.

mod doubt;
pub mod journal;
mod log;

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;
use tokio::sync::Notify;
use tracing::warn;

use super::now;
use super::stored::{Head, Stored};
pub use doubt::Doubt;
use journal::{Depth, Journal};
use log::{KEPT, Log, Record};
pub use log::{Known, Purge, Scope, Stamp};

/// Where purges are kept for the next process.
pub enum Keeping<'a> {
    Journal(&'a Path),
    /// No object outlives this process.
    Needless,
    /// A later process may find objects on a disk that this one does not use.
    OutOfReach,
}

pub struct Purges {
    log: RwLock<Log>,
    /// The log's last stamp, so that a hit need not take its lock.
    last: AtomicU64,
    journal: Option<Journal>,
    is_disk_out_of_reach: bool,
    /// Another process writes the journal. It changes only under the log's lock.
    is_released: AtomicBool,
    issuer: u64,
    pub doubt: Doubt,
    /// Up to this stamp, every purge's objects have been removed.
    pub(super) swept: AtomicU64,
    /// A purge by prefix or tag has left dead objects to remove.
    pub(super) needs_sweep: Notify,
}

impl Purges {
    pub fn open(keeping: Keeping<'_>) -> io::Result<Self> {
        let (mut journal, mut log, mut is_whole) = (None, Log::default(), true);
        if let Keeping::Journal(file) = keeping {
            let (opened, records, was_whole) = Journal::open(file)?;
            records.into_iter().for_each(|record| log.apply(record));
            (journal, is_whole) = (Some(opened), was_whole);
        }
        let purges = Self {
            last: AtomicU64::new(log.last()),
            log: RwLock::new(log),
            journal,
            is_disk_out_of_reach: matches!(keeping, Keeping::OutOfReach),
            is_released: AtomicBool::new(false),
            issuer: getrandom::u64()?,
            doubt: Doubt::default(),
            swept: AtomicU64::new(0),
            needs_sweep: Notify::new(),
        };
        if !is_whole {
            warn!("the record of purges is damaged, so every stored object counts as purged");
            let mut log = purges.log.write();
            purges.kill_all(&mut log, Known::new());
            purges.compact(&mut log);
        }
        Ok(purges)
    }

    /// What a response that is asked for now must carry.
    pub fn stamp(&self) -> Stamp {
        self.last.load(Acquire)
    }

    pub fn has_killed(&self, stored: &Stored) -> bool {
        let (checked, last) = (stored.checked.load(Relaxed), self.stamp());
        let is_dead = checked < last && self.log.read().kills(&stored.head, checked);
        if checked < last && !is_dead {
            stored.checked.store(last, Relaxed);
        }
        is_dead
    }

    pub fn kills(&self, head: &Head) -> bool {
        self.log.read().kills(head, head.stamp)
    }

    /// Whether a response that has just arrived may still be stored.
    pub fn spares(&self, head: &Head) -> bool {
        let log = self.log.read();
        log.reaches_back_to(head.stamp) && !log.kills(head, head.stamp)
    }

    pub(super) fn issue(&self, scope: Scope) -> Purge {
        let mut log = self.log.write();
        let purge = Purge { issuer: self.issuer, number: log.number_of(self.issuer) + 1, scope };
        self.add(&mut log, purge.clone());
        purge
    }

    /// Takes a peer's purge if it is its issuer's next. Returns whether it did.
    pub(super) fn learn(&self, purge: &Purge) -> bool {
        let mut log = self.log.write();
        let is_next = purge.number == log.number_of(purge.issuer) + 1;
        if is_next {
            self.add(&mut log, purge.clone());
        }
        is_next
    }

    /// A peer has sent all that it still has of `theirs`. Whatever is missing even so could have
    /// matched anything.
    pub fn catch_up_with(&self, theirs: &Known) {
        let mut log = self.log.write();
        if theirs.iter().any(|(issuer, number)| *number > log.number_of(*issuer)) {
            warn!(
                "this node has missed more purges than its peers keep, so every stored object counts as purged"
            );
            self.kill_all(&mut log, theirs.clone());
        }
    }

    pub fn knows(&self, purge: &Purge) -> bool {
        purge.number <= self.log.read().number_of(purge.issuer)
    }

    pub fn known(&self) -> Known {
        self.log.read().known().clone()
    }

    /// What a node that knows `theirs` lacks, and what it will know once it has that.
    pub fn missing_from(&self, theirs: &Known) -> (Vec<Purge>, Known) {
        let log = self.log.read();
        (log.missing_from(theirs), log.known().clone())
    }

    /// Waits until every purge so far would survive a power cut. False if the disk does not have them.
    pub async fn are_durable(&self) -> bool {
        match self.journal() {
            Some(journal) => journal.confirm(Depth::Disk).await,
            // A process that has released its journal cannot tell what its successor has written.
            None => self.journal.is_none() && !self.is_disk_out_of_reach,
        }
    }

    /// Waits until they would survive the death of this process, which takes far less time.
    pub async fn until_written(&self) {
        if let Some(journal) = self.journal() {
            journal.confirm(Depth::Kernel).await;
        }
    }

    fn journal(&self) -> Option<&Journal> {
        self.journal.as_ref().filter(|_| !self.is_released.load(Relaxed))
    }

    /// Lets another process have the journal.
    pub(super) async fn release(&self) {
        {
            let _held = self.log.write();
            self.is_released.store(true, Relaxed);
        }
        if let Some(journal) = &self.journal {
            journal.confirm(Depth::Disk).await;
        }
    }

    /// That process may have added to it, so it is written anew.
    pub(super) fn reclaim(&self) {
        let mut log = self.log.write();
        self.is_released.store(false, Relaxed);
        self.compact(&mut log);
    }

    fn add(&self, log: &mut Log, purge: Purge) {
        let is_broad = !matches!(purge.scope, Scope::Object(_));
        self.record(log, Record::Purge(Self::next_stamp(log), purge));
        if is_broad {
            self.needs_sweep.notify_one();
        }
        if log.len() >= 2 * KEPT {
            self.compact(log);
        }
    }

    fn kill_all(&self, log: &mut Log, known: Known) {
        self.record(log, Record::Checkpoint { floor: Self::next_stamp(log), known });
        self.needs_sweep.notify_one();
    }

    fn compact(&self, log: &mut Log) {
        let records = log.compact(KEPT, self.swept.load(Relaxed));
        if let Some(journal) = self.journal() {
            journal.replace(records);
        }
    }

    /// From the clock, so that it is above those of purges that a crash kept off the disk.
    fn next_stamp(log: &Log) -> Stamp {
        (log.last() + 1).max(now() as u64 * 1000)
    }

    fn record(&self, log: &mut Log, record: Record) {
        if let Some(journal) = self.journal() {
            journal.append(record.clone());
        }
        log.apply(record);
        self.last.store(log.last(), Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;
    use crate::rules::{Basis, Directives, Freshness, Lifetime, Selector};
    use offramp_http::{Template, fields};

    fn head(url: &str, stamp: Stamp) -> Head {
        Head {
            key: Key::of_url(url),
            status: http::StatusCode::OK,
            template: Template::new(&fields::from_lines(
                "cache-tag: one, two\nSurrogate-Key: three four",
            )),
            selector: Selector::default(),
            freshness: Freshness {
                born: 0,
                asked: 0,
                lifetime: Lifetime { seconds: 0, basis: Basis::Stated },
                directives: Directives::default(),
            },
            family: 0,
            is_variant: false,
            stamp,
            part: crate::stored::Part::Whole,
        }
    }

    #[test]
    fn purge_kills_what_it_matches_and_was_asked_for_before_it() {
        let cases = [
            (Scope::Object(Key::of_url("http://a/b/c").id().0), true),
            (Scope::Object(Key::of_url("http://a/b").id().0), false),
            (Scope::Prefix("http://a/b/".into()), true),
            (Scope::Prefix("http://a/c".into()), false),
            (Scope::Tag("two".into()), true),
            (Scope::Tag("four".into()), true),
            (Scope::Tag("on".into()), false),
        ];
        for (scope, expected) in cases {
            let purges = Purges::open(Keeping::Needless).unwrap();
            let before = head("http://a/b/c", purges.stamp());
            purges.issue(scope.clone());
            assert_eq!(purges.kills(&before), expected, "{scope:?}");
            assert!(!purges.kills(&head("http://a/b/c", purges.stamp())));
        }
    }

    #[tokio::test]
    async fn purge_is_not_durable_while_another_process_has_the_journal() {
        let folder = tempfile::tempdir().unwrap();
        let purges = Purges::open(Keeping::Journal(&folder.path().join("purges"))).unwrap();
        purges.release().await;
        purges.issue(Scope::Object(1));
        assert!(!purges.are_durable().await);
        purges.reclaim();
        assert!(purges.are_durable().await);
    }

    #[test]
    fn odd_spelling_stays_purged_when_the_log_forgets() {
        let (purges, odd) = (Purges::open(Keeping::Needless).unwrap(), head("http://a/%62", 0));
        purges.issue(Scope::Object(Key::of_url("http://a/b").id().0));
        assert!(purges.kills(&odd));
        (0..2 * KEPT as u64).for_each(|object| drop(purges.issue(Scope::Object(object))));
        assert!(purges.kills(&odd) && !purges.kills(&head("http://a/c", 0)));
    }

    #[test]
    fn nothing_comes_back_to_life_when_the_log_forgets() {
        let (issuer, away) =
            (Purges::open(Keeping::Needless).unwrap(), Purges::open(Keeping::Needless).unwrap());
        let old = head("http://a/", 0);
        issuer.issue(Scope::Tag("one".into()));
        (0..2 * KEPT as u64).for_each(|object| drop(issuer.issue(Scope::Object(object))));
        assert!(issuer.kills(&old));

        let (missing, known) = issuer.missing_from(&away.known());
        assert!(missing.len() <= KEPT + 1 && !missing.iter().any(|purge| away.learn(purge)));
        away.catch_up_with(&known);
        assert!(away.kills(&old) && away.known() == known);
    }
}
