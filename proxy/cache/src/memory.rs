//! The memory tier: short bodies, and the heads and open files of long ones.
//!
//! A hit finds its response in a map that has no lock, and leaves word of its use. The order of
//! eviction is kept apart, under a lock, and takes that word in later.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak, mpsc};

use offramp_policy::ObjectId;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use crate::micros;
use crate::rules::Millis;
use crate::slices::Catalog;
use crate::stored::{Content, Part, Slot, Stored};

/// What an open file is charged, which bounds their number: 4,096 with the default memory.
const FILE_WEIGHT: usize = 64 << 10;

/// It frees its own entries late, so it must own no body.
type Directory = papaya::HashMap<Slot, Weak<Stored>, DefaultHashBuilder>;

/// Keeps an object in this node's summary, or a slice in the catalog, for as long as it lives.
struct Listing {
    slot: Slot,
    catalog: Arc<Catalog>,
}

impl Listing {
    fn new(slot: Slot, catalog: &Arc<Catalog>) -> Self {
        match slot.as_slice() {
            Some(_) => catalog.add(slot),
            None => catalog.holdings.lock().add(ObjectId(slot.hash)),
        }
        Self { slot, catalog: catalog.clone() }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        match self.slot.as_slice() {
            Some(_) => self.catalog.remove(self.slot),
            None => self.catalog.holdings.lock().remove(ObjectId(self.slot.hash)),
        }
    }
}

/// It leaves the directory when it is evicted.
struct Resident {
    slot: Slot,
    stored: Arc<Stored>,
    listing: Mutex<Option<Listing>>,
    directory: Arc<Directory>,
}

impl Drop for Resident {
    fn drop(&mut self) {
        let is_own = |_: &Slot, found: &Weak<Stored>| found.as_ptr() == Arc::as_ptr(&self.stored);
        let _ = self.directory.pin().remove_if(&self.slot, is_own);
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Slot, Arc<Resident>> for Footprint {
    fn weight(&self, _: &Slot, resident: &Arc<Resident>) -> u64 {
        let Stored { head, content, .. } = &*resident.stored;
        let content = match content {
            Content::File(_) => FILE_WEIGHT as u64,
            content => content.len().unwrap_or(0),
        };
        let names = head.key.url().len() + head.selector.to_bytes().len();
        (2 * size_of::<Stored>() + names + head.template.footprint()) as u64 + content
    }
}

pub struct Memory {
    directory: Arc<Directory>,
    residents: Cache<Slot, Arc<Resident>, Footprint>,
    /// Held while a slot is changed in both of those, so that they agree.
    changing: Mutex<()>,
    /// Each response that has been used since it was last taken from here.
    used: (mpsc::Sender<Weak<Stored>>, Mutex<mpsc::Receiver<Weak<Stored>>>),
    catalog: Arc<Catalog>,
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
    pub fn new(capacity: u64, catalog: Arc<Catalog>) -> io::Result<Self> {
        // One shard, because an object must fit in its shard.
        let options = OptionsBuilder::new()
            .shards(1)
            .weight_capacity(capacity)
            .estimated_items_capacity((capacity / 16_384).clamp(64, 1 << 20) as usize)
            .build()
            .map_err(io::Error::other)?;
        let residents =
            Cache::with_options(options, Footprint, Default::default(), Default::default());
        let (sender, receiver) = mpsc::channel();
        Ok(Self {
            directory: Arc::default(),
            residents,
            changing: Mutex::default(),
            used: (sender, receiver.into()),
            catalog,
            capacity: capacity.into(),
            reserved: Mutex::new(0),
        })
    }

    pub fn resize(&self, capacity: u64) {
        let reserved = self.reserved.lock();
        self.capacity.store(capacity, Relaxed);
        self.residents.set_capacity(capacity.saturating_sub(*reserved));
    }

    /// It counts as a use.
    pub fn get(&self, slot: Slot) -> Option<Arc<Stored>> {
        let stored = self.directory.pin().get(&slot)?.upgrade()?;
        if stored.used.swap(micros(), Relaxed) == 0 {
            // The receiver lives as long as this does.
            let _ = self.used.0.send(Arc::downgrade(&stored));
        }
        Some(stored)
    }

    /// Lets up to `most` uses bear on what is evicted. `note` gets each, with its time.
    pub fn settle_uses(&self, most: usize, note: impl Fn(Slot, u64)) {
        let next = || self.used.1.lock().try_recv().ok();
        for stored in std::iter::from_fn(next).take(most).filter_map(|stored| stored.upgrade()) {
            let slot = stored.head.slot();
            self.residents.get(&slot);
            note(slot, stored.used.swap(0, Relaxed));
        }
    }

    fn resident(&self, slot: Slot, stored: Arc<Stored>, listing: Option<Listing>) -> Arc<Resident> {
        let directory = self.directory.clone();
        Arc::new(Resident { slot, stored, listing: listing.into(), directory })
    }

    /// Callers that miss the same slot at once wait for one `load`.
    pub async fn get_or_load(
        &self,
        slot: Slot,
        load: impl Future<Output = Option<Arc<Stored>>>,
    ) -> Option<Arc<Stored>> {
        let place = match self.residents.get_value_or_guard_async(&slot).await {
            Ok(resident) => return Some(resident.stored.clone()),
            Err(place) => place,
        };
        // The disk tier lists it already.
        let resident = self.resident(slot, load.await?, None);
        let _held = self.changing.lock();
        if place.insert(resident.clone()).is_ok() {
            self.directory.pin().insert(slot, Arc::downgrade(&resident.stored));
        }
        Some(resident.stored.clone())
    }

    pub fn insert(&self, stored: Arc<Stored>, now: Millis) {
        let (head, slot) = (&stored.head, stored.head.slot());
        let is_listed = match head.part {
            Part::Whole => !head.is_variant && head.freshness.left(now) > 0,
            // The disk lists its own.
            Part::Slice { .. } => !matches!(stored.content, Content::File(_)),
            Part::Outline(_) => false,
        };
        let _held = self.changing.lock();
        if slot.as_slice().is_some() {
            self.residents.remove(&slot);
        }
        let listing = is_listed.then(|| Listing::new(slot, &self.catalog));
        self.directory.pin().insert(slot, Arc::downgrade(&stored));
        self.residents.insert(slot, self.resident(slot, stored, listing));
    }

    pub fn remove(&self, slot: Slot) {
        let _held = self.changing.lock();
        self.directory.pin().remove(&slot);
        self.residents.remove(&slot);
    }

    pub fn remove_if(&self, slot: Slot, is_doomed: impl FnOnce(&Arc<Stored>) -> bool) {
        let _held = self.changing.lock();
        if self.residents.remove_if(&slot, |resident| is_doomed(&resident.stored)).is_some() {
            self.directory.pin().remove(&slot);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Stored>> {
        self.residents.iter().map(|(_, resident)| resident.stored.clone())
    }

    /// Takes what is stale out of the summary. It stays, since it may be validated.
    pub fn unlist_stale(&self, now: Millis) {
        let stale = self.residents.iter().filter(|(slot, resident)| {
            slot.as_slice().is_none() && resident.stored.head.freshness.left(now) <= 0
        });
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
