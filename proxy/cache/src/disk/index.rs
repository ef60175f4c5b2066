//! What is on the disk, in a few words for each object. No lock here is held across I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use offramp_policy::ObjectId;
use parking_lot::Mutex;

use crate::rules::Millis;
use crate::slices::Catalog;
use crate::stored::Slot;

/// One for each folder of objects.
pub const SHARDS: usize = 256;

#[derive(Clone, Copy)]
pub struct Entry {
    pub bytes: u64,
    /// Microseconds since 1970.
    pub used: u64,
    /// Until when peers are told of it. 0 once they are not.
    pub listed_until: Millis,
    /// The fingerprint that the file had when its body was last known to be right.
    pub verified: u64,
}

#[derive(Default)]
struct Shard {
    entries: HashMap<Slot, Entry>,
    is_complete: bool,
}

pub struct Index {
    shards: Vec<Mutex<Shard>>,
    bytes: AtomicU64,
    pub catalog: Arc<Catalog>,
}

pub fn shard_of(slot: Slot) -> usize {
    (slot.hash >> 56) as usize
}

impl Index {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self { shards, bytes: AtomicU64::new(0), catalog }
    }

    pub fn get(&self, slot: Slot) -> Option<Entry> {
        self.shards[shard_of(slot)].lock().entries.get(&slot).copied()
    }

    /// Until its folder has been scanned, any object may be there.
    pub fn may_have(&self, slot: Slot) -> bool {
        let shard = self.shards[shard_of(slot)].lock();
        !shard.is_complete || shard.entries.contains_key(&slot)
    }

    pub fn touch(&self, slot: Slot, used: u64) {
        if let Some(entry) = self.shards[shard_of(slot)].lock().entries.get_mut(&slot) {
            entry.used = entry.used.max(used);
        }
    }

    pub fn insert(&self, slot: Slot, entry: Entry) {
        let mut shard = self.shards[shard_of(slot)].lock();
        self.bytes.fetch_add(entry.bytes, Relaxed);
        if entry.listed_until != 0 {
            self.catalog.holdings.lock().add(ObjectId(slot.hash));
        }
        match shard.entries.insert(slot, entry) {
            Some(old) => self.discount(slot, old),
            None => self.catalog.add(slot),
        }
    }

    pub fn remove(&self, slot: Slot) {
        if let Some(old) = self.shards[shard_of(slot)].lock().entries.remove(&slot) {
            self.catalog.remove(slot);
            self.discount(slot, old);
        }
    }

    fn discount(&self, slot: Slot, old: Entry) {
        self.bytes.fetch_sub(old.bytes, Relaxed);
        if old.listed_until != 0 {
            self.catalog.holdings.lock().remove(ObjectId(slot.hash));
        }
    }

    pub fn mark_complete(&self, shard: usize) {
        self.shards[shard].lock().is_complete = true;
    }

    pub fn is_shard_complete(&self, shard: usize) -> bool {
        self.shards[shard].lock().is_complete
    }

    pub fn is_complete(&self) -> bool {
        (0..SHARDS).all(|shard| self.is_shard_complete(shard))
    }

    pub fn unlist_stale(&self, now: Millis) {
        for shard in &self.shards {
            for (slot, entry) in &mut shard.lock().entries {
                if (1..=now).contains(&entry.listed_until) {
                    entry.listed_until = 0;
                    self.catalog.holdings.lock().remove(ObjectId(slot.hash));
                }
            }
        }
    }

    /// Every entry, copied out one shard at a time.
    pub fn iter(&self) -> impl Iterator<Item = (Slot, Entry)> {
        self.shards.iter().flat_map(|shard| {
            shard.lock().entries.iter().map(|(slot, entry)| (*slot, *entry)).collect::<Vec<_>>()
        })
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().entries.len()).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }
}
