//! The purges that a node knows of, with no I/O.
//!
//! A purge does not hunt for its objects. Each response carries the stamp of the last purge known
//! when it was asked for, and is dead if a later one matches it. That covers a fill under way, and
//! a file that nobody has opened yet, without comparing two nodes' clocks.

use std::collections::{BTreeMap, HashMap, VecDeque};

use offramp_policy::ObjectId;
use serde::{Deserialize, Serialize};

use crate::stored::Head;

/// How many purges are kept at least, for peers that were away. Twice as many start a compaction.
pub const KEPT: usize = 100_000;

/// Orders the purges as one node learned them.
pub type Stamp = u64;
/// For each issuer, the number of its last purge. All before that one are known too.
pub type Known = BTreeMap<u64, u64>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// One URL, by the hash of its normal form.
    Object(u64),
    Prefix(String),
    Tag(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    /// Random, and new at each start of a node.
    pub issuer: u64,
    /// From 1.
    pub number: u64,
    pub scope: Scope,
}

/// A change to the log. The order of variants and fields is the file's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Purge(Stamp, Purge),
    /// Every response with a stamp below `floor` is dead, and these purges count as known.
    Checkpoint {
        floor: Stamp,
        known: Known,
    },
}

#[derive(Default)]
pub struct Log {
    entries: VecDeque<(Stamp, Purge)>,
    known: Known,
    floor: Stamp,
    last: Stamp,
    /// The stamp of the last entry that has been dropped.
    dropped: Stamp,
    objects: HashMap<u64, Stamp>,
    tags: HashMap<Vec<u8>, Stamp>,
    prefixes: HashMap<String, Stamp>,
}

impl Log {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Purge(stamp, purge) => {
                match &purge.scope {
                    Scope::Object(object) => self.objects.insert(*object, stamp),
                    Scope::Prefix(prefix) => self.prefixes.insert(prefix.clone(), stamp),
                    Scope::Tag(tag) => self.tags.insert(tag.clone().into_bytes(), stamp),
                };
                self.note(purge.issuer, purge.number);
                self.entries.push_back((stamp, purge));
                self.last = self.last.max(stamp);
            }
            Record::Checkpoint { floor, known } => {
                known.into_iter().for_each(|(issuer, number)| self.note(issuer, number));
                self.floor = self.floor.max(floor);
                self.last = self.last.max(floor);
            }
        }
    }

    fn note(&mut self, issuer: u64, number: u64) {
        let known = self.known.entry(issuer).or_default();
        *known = number.max(*known);
    }

    pub fn kills(&self, head: &Head, since: Stamp) -> bool {
        let is_later = |stamp: &Stamp| *stamp > since;
        let (url, normal) = (head.key.url(), head.key.normal_url());
        let is_purged = |object: ObjectId| self.objects.get(&object.0).is_some_and(is_later);
        // A purge removes only the normal spelling at once, so another must not outlive the record.
        let may_be_forgotten = || {
            self.entries.len() >= KEPT
                && self.entries.front().is_some_and(|(first, _)| is_later(first))
        };
        let has_prefix = |prefix: &str| normal.starts_with(prefix) || url.starts_with(prefix);
        since < self.floor
            || is_purged(head.key.id())
            || (normal != url && (is_purged(head.key.normal_id()) || may_be_forgotten()))
            || head.tags().any(|tag| self.tags.get(tag).is_some_and(is_later))
            || self.prefixes.iter().any(|(prefix, stamp)| is_later(stamp) && has_prefix(prefix))
    }

    /// Whether every purge since `stamp` is still here.
    pub fn reaches_back_to(&self, stamp: Stamp) -> bool {
        stamp >= self.dropped
    }

    pub fn last(&self) -> Stamp {
        self.last
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn known(&self) -> &Known {
        &self.known
    }

    pub fn number_of(&self, issuer: u64) -> u64 {
        self.known.get(&issuer).copied().unwrap_or(0)
    }

    /// Those that are still here, of the purges that a node which knows `theirs` lacks.
    pub fn missing_from(&self, theirs: &Known) -> Vec<Purge> {
        let is_missing = |purge: &&Purge| purge.number > *theirs.get(&purge.issuer).unwrap_or(&0);
        self.entries.iter().map(|(_, purge)| purge).filter(is_missing).cloned().collect()
    }

    /// Keeps the last `keep` entries, and returns the records that make up what is left.
    /// A URL's purge removed its object at once, and a sweep has done so for all up to `swept`.
    /// Dropping any other raises the floor, so nothing that it matched comes back to life.
    pub fn compact(&mut self, keep: usize, swept: Stamp) -> Vec<Record> {
        let mut old = std::mem::take(self);
        let mut dropped = old.dropped;
        for (stamp, purge) in old.entries.drain(..old.entries.len().saturating_sub(keep)) {
            dropped = stamp;
            if stamp > swept && !matches!(purge.scope, Scope::Object(_)) {
                old.floor = old.floor.max(stamp);
            }
        }
        let mut records = vec![Record::Checkpoint { floor: old.floor, known: old.known }];
        records.extend(old.entries.into_iter().map(|(stamp, purge)| Record::Purge(stamp, purge)));
        records.iter().cloned().for_each(|record| self.apply(record));
        (self.last, self.dropped) = (old.last, dropped);
        records
    }
}
