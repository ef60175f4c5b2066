//! The miss count of each object, in bounded memory.

use quick_cache::unsync::Cache;

use crate::{Facts, ObjectId};

#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    pub count: u32,
    /// The last response could not be stored, so a fetch would buy nothing.
    pub unstorable: bool,
    version: Option<u64>,
    expires: Option<u64>,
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

    /// Counts one more miss.
    pub fn count(&mut self, object: ObjectId, now: u64) -> Record {
        let is_current = |record: &Record| record.expires.is_none_or(|expires| now < expires);
        let mut record = self.0.get(&object).copied().filter(is_current).unwrap_or_default();
        record.count = record.count.saturating_add(1);
        self.0.insert(object, record);
        record
    }

    pub fn observe(&mut self, object: ObjectId, facts: Facts, now: u64) {
        let Some(mut record) = self.0.peek_mut(&object) else { return };
        let changed = record.version.is_some_and(|version| version != facts.version);
        if changed || record.unstorable {
            // The miss that showed the change is the new version's first.
            *record = Record { count: 1, ..Record::default() };
        }
        record.version = Some(facts.version);
        record.unstorable = facts.fresh_for.is_none();
        // An origin grants a full lifetime with each response. The count lasts for the first.
        record.expires = record.expires.or(facts.fresh_for.map(|left| now.saturating_add(left)));
    }

    pub fn forget(&mut self, object: ObjectId) {
        self.0.remove(&object);
    }
}
