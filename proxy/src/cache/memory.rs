//! The memory tier: short bodies, and the heads and open files of long ones.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use offramp_policy::{Holdings, ObjectId};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};

use super::rules::Millis;
use super::stored::{Content, Slot, Stored};

/// What an open file is charged, which bounds their number: 4,096 with the default memory.
const FILE_WEIGHT: usize = 64 << 10;

/// Keeps an object in this node's summary for as long as it lives.
struct Listing {
    object: ObjectId,
    holdings: Arc<Mutex<Holdings>>,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.holdings.lock().remove(self.object);
    }
}

#[derive(Clone)]
struct Resident {
    stored: Arc<Stored>,
    listing: Arc<Mutex<Option<Listing>>>,
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Slot, Resident> for Footprint {
    fn weight(&self, _: &Slot, Resident { stored, .. }: &Resident) -> u64 {
        let head = &stored.head;
        let fields: usize = head
            .headers
            .iter()
            .map(|(name, value)| 200 + 2 * (name.as_str().len() + value.len()))
            .sum();
        let content = match &stored.content {
            Content::File(_) => FILE_WEIGHT as u64,
            content => content.len().unwrap_or(0),
        };
        (2 * size_of::<Stored>() + head.key.url().len() + head.selector.to_bytes().len() + fields)
            as u64
            + content
    }
}

pub struct Memory {
    residents: Cache<Slot, Resident, Footprint>,
    holdings: Arc<Mutex<Holdings>>,
    capacity: AtomicU64,
    /// Bytes held by fills under way. The residents make room for them.
    reserved: Mutex<u64>,
}

/// Memory that a fill holds until this is dropped.
pub struct Reservation {
    memory: Arc<Memory>,
    bytes: u64,
}

impl Memory {
    pub fn new(capacity: u64, holdings: Arc<Mutex<Holdings>>) -> io::Result<Self> {
        // One shard, because an object must fit in its shard.
        let options = OptionsBuilder::new()
            .shards(1)
            .weight_capacity(capacity)
            .estimated_items_capacity((capacity / 16_384).clamp(64, 1 << 20) as usize)
            .build()
            .map_err(io::Error::other)?;
        let residents =
            Cache::with_options(options, Footprint, Default::default(), Default::default());
        Ok(Self { residents, holdings, capacity: capacity.into(), reserved: Mutex::new(0) })
    }

    pub fn resize(&self, capacity: u64) {
        let reserved = self.reserved.lock();
        self.capacity.store(capacity, Relaxed);
        self.residents.set_capacity(capacity.saturating_sub(*reserved));
    }

    pub fn get(&self, slot: Slot) -> Option<Arc<Stored>> {
        self.residents.get(&slot).map(|resident| resident.stored)
    }

    /// Callers that miss the same slot at once wait for one `load`.
    pub async fn get_or_load(
        &self,
        slot: Slot,
        load: impl Future<Output = Option<Arc<Stored>>>,
    ) -> Option<Arc<Stored>> {
        // The disk tier lists it already.
        let load = async {
            load.await.map(|stored| Resident { stored, listing: Arc::default() }).ok_or(())
        };
        self.residents.get_or_insert_async(&slot, load).await.ok().map(|resident| resident.stored)
    }

    pub fn insert(&self, stored: Arc<Stored>, now: Millis) {
        let head = &stored.head;
        let listing = (!head.is_variant && head.freshness.left(now) > 0).then(|| {
            self.holdings.lock().add(head.key.id());
            Listing { object: head.key.id(), holdings: self.holdings.clone() }
        });
        self.residents
            .insert(head.slot(), Resident { stored, listing: Arc::new(Mutex::new(listing)) });
    }

    pub fn remove(&self, slot: Slot) {
        self.residents.remove(&slot);
    }

    pub fn remove_if(&self, slot: Slot, is_doomed: impl FnOnce(&Arc<Stored>) -> bool) {
        self.residents.remove_if(&slot, |resident| is_doomed(&resident.stored));
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Stored>> {
        self.residents.iter().map(|(_, resident)| resident.stored)
    }

    /// Takes what is stale out of the summary. It stays, since it may be validated.
    pub fn unlist_stale(&self, now: Millis) {
        let stale = self
            .residents
            .iter()
            .filter(|(_, resident)| resident.stored.head.freshness.left(now) <= 0);
        stale.for_each(|(_, resident)| drop(resident.listing.lock().take()));
    }

    /// The number of responses, and the bytes that they and the fills take.
    pub fn usage(&self) -> (usize, u64) {
        let reserved = self.reserved.lock();
        (self.residents.len(), self.residents.weight() + *reserved)
    }

    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { memory: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    /// Grows to `bytes`, unless fills would then hold more than half of the memory.
    pub fn grow_to(&mut self, bytes: u64) -> bool {
        bytes <= self.bytes || self.resize(bytes)
    }

    pub fn release(&mut self) {
        if self.bytes > 0 {
            self.resize(0);
        }
    }

    fn resize(&mut self, bytes: u64) -> bool {
        let mut reserved = self.memory.reserved.lock();
        let total = (*reserved - self.bytes).saturating_add(bytes);
        let capacity = self.memory.capacity.load(Relaxed);
        let fits = bytes <= self.bytes || total <= capacity / 2;
        if fits {
            (*reserved, self.bytes) = (total, bytes);
            self.memory.residents.set_capacity(capacity.saturating_sub(total));
        }
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release();
    }
}
