//! The miss count of each object, in bounded memory.

use std::time::Duration;

use quick_cache::unsync::Cache;

use crate::{Facts, ObjectId};

#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    pub count: u32,
    /// The last response could not be stored, so a fetch would buy nothing.
    pub unstorable: bool,
    pub size: Option<u64>,
    /// What its handoffs have cost, in bytes x hops.
    pub spent: f64,
    /// The hops of those that were offered while the size was unknown.
    pub unpriced_hops: u32,
    version: Option<u64>,
    /// In seconds.
    expires: Option<u64>,
}

impl Record {
    /// The record of an object's first miss.
    pub fn first() -> Self {
        Self { count: 1, ..Self::default() }
    }
}

/// When it is full, the objects that miss least are forgotten first.
pub(crate) struct Misses(Cache<ObjectId, Record>);

impl Misses {
    pub fn new(capacity: usize) -> Self {
        Self(Cache::new(capacity))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The record as one more miss would leave it.
    pub fn next(&self, object: ObjectId, now: Duration) -> Record {
        let is_current =
            |record: &Record| record.expires.is_none_or(|expires| now.as_secs() < expires);
        let record = self.0.get(&object).copied().filter(is_current).unwrap_or_default();
        Record { count: record.count.saturating_add(1), ..record }
    }

    pub fn put(&mut self, object: ObjectId, record: Record) {
        self.0.insert(object, record);
    }

    pub fn observe(&mut self, object: ObjectId, facts: Facts, now: Duration) {
        let Some(mut record) = self.0.peek_mut(&object) else { return };
        let changed = record.version.is_some_and(|version| version != facts.version);
        if changed || record.unstorable {
            // The miss that showed the change is the new version's first.
            *record = Record::first();
        }
        record.version = Some(facts.version);
        record.size = facts.size;
        record.unstorable = facts.fresh_for.is_none();
        // An origin grants a full lifetime with each response. The count lasts for the first.
        record.expires =
            record.expires.or(facts.fresh_for.map(|left| now.as_secs().saturating_add(left)));
    }

    pub fn forget(&mut self, object: ObjectId) {
        self.0.remove(&object);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
