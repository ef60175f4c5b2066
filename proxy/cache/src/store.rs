//! The two tiers as one store of responses.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use offramp_http::Fields;
use offramp_policy::{Holdings, ObjectId};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::task::spawn_blocking;
use tracing::warn;

use super::disk::Disk;
use super::memory::Memory;
use super::purge::{Keeping, Purge, Purges, Scope};
use super::rules::{Reading, Selector};
use super::slices::Catalog;
use super::stored::{Content, Head, Slot, Stored};
use super::{Key, clock, now};
use offramp_config::problem::warn_rarely;
use offramp_config::{self as config, Problem};

/// How often what has gone stale is taken out of the summary.
const UNLIST_INTERVAL: Duration = Duration::from_secs(10);
/// How often all hits are taken into the order of eviction, and how many a request takes in before it evicts.
const SETTLE_INTERVAL: Duration = Duration::from_secs(2);
const SETTLED_AT_ONCE: usize = 256;

pub struct Store {
    pub(crate) memory: Arc<Memory>,
    pub(crate) disk: Option<Arc<Disk>>,
    pub(crate) catalog: Arc<Catalog>,
    pub purges: Purges,
}

pub enum Found {
    Response(Arc<Stored>),
    /// The URL has responses, but none for a request like this one.
    OtherVariants(Selector),
    Nothing,
}

/// Its fields are public as JSON.
#[derive(Debug, Serialize)]
pub struct Usage {
    /// In the tier that has more.
    pub objects: usize,
    pub slices: u64,
    pub memory_bytes: u64,
    pub disk_objects: usize,
    pub disk_bytes: u64,
    /// False while the disk is still being scanned after a start.
    pub indexed: bool,
    /// The node may have missed a purge, so it validates fresh copies too.
    pub in_doubt: bool,
}

impl Store {
    pub fn open(
        settings: &config::Cache,
        folder: &Path,
        holdings: Arc<Mutex<Holdings>>,
    ) -> Result<Self, Problem> {
        let failed = |error: io::Error| Problem::new(format!("could not open the cache: {error}"));

        let catalog = Arc::new(Catalog::new(holdings));
        let memory = Memory::new(settings.memory, catalog.clone()).map_err(failed)?;
        let memory = Arc::new(memory);
        let open_disk = || Disk::open(folder, settings, catalog.clone(), memory.clone());
        let disk = match (settings.disk > 0).then(open_disk).transpose() {
            Ok(disk) => disk.map(Arc::new),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return Err(Problem::new(format!("another process is using {}", folder.display()))
                    .help("stop it, or give this node another node.state_dir"));
            }
            Err(error) => {
                warn!(
                    "caching in memory only, because {} cannot be used: {error}; set node.state_dir to a writable folder, or cache.disk to 0",
                    folder.display()
                );
                None
            }
        };
        disk.iter().for_each(|disk| disk.save_clock());
        let journal = folder.join("purges");
        let keeping = match disk {
            Some(_) => Keeping::Journal(&journal),
            None if settings.disk > 0 || folder.join("objects").exists() => Keeping::OutOfReach,
            None => Keeping::Needless,
        };
        let purges = Purges::open(keeping).map_err(failed)?;
        Ok(Self { memory, disk, catalog, purges })
    }

    /// It blocks while it evicts.
    pub fn resize(&self, settings: &config::Cache) {
        self.memory.resize(settings.memory);
        self.disk.iter().for_each(|disk| disk.resize(settings));
    }

    /// Indexes the disk, and from then on clears out what is stale or purged.
    pub async fn run_housekeeping(self: Arc<Self>) {
        let in_pool = async |work: fn(&Self)| {
            let store = self.clone();
            let _ = spawn_blocking(move || work(&store)).await;
        };
        let unlist = async {
            loop {
                tokio::time::sleep(UNLIST_INTERVAL).await;
                in_pool(|store| {
                    clock::follow_wall();
                    store.disk.iter().for_each(|disk| disk.save_clock());
                    store.memory.unlist_stale(now());
                    store.catalog.unlist_stale(now());
                    store.disk.iter().for_each(|disk| disk.index.unlist_stale(now()));
                })
                .await;
            }
        };
        let sweep = async {
            in_pool(Self::scan).await;
            loop {
                self.purges.needs_sweep.notified().await;
                let started = tokio::time::Instant::now();
                in_pool(Self::sweep).await;
                // A stream of purges must not keep the disk busy.
                tokio::time::sleep(started.elapsed() * 9).await;
            }
        };
        let settle = async {
            loop {
                tokio::time::sleep(SETTLE_INTERVAL).await;
                in_pool(|store| store.settle_uses(store.memory.usage().0.max(SETTLED_AT_ONCE) * 2))
                    .await;
            }
        };
        tokio::join!(unlist, sweep, settle);
    }

    fn scan(&self) {
        let Some(disk) = &self.disk else { return };
        disk.scan();
        for slot in self.catalog.undescribed() {
            match self.memory.get(slot).or_else(|| disk.load(slot)) {
                Some(found) if found.head.layout().is_some() && !self.purges.has_killed(&found) => {
                    self.catalog.describe(&found.head, now())
                }
                _ => self.remove_slices(slot),
            }
        }
    }

    fn sweep(&self) {
        let up_to = self.purges.stamp();
        for stored in self.memory.iter().filter(|stored| self.purges.has_killed(stored)) {
            self.memory.remove_if(stored.head.slot(), |resident| Arc::ptr_eq(resident, &stored));
        }
        self.disk.iter().for_each(|disk| disk.remove_where(|head| self.purges.kills(head)));
        self.purges.swept.store(up_to, Relaxed);
    }

    pub(crate) async fn find(&self, key: &Key, request: &Fields) -> Found {
        let Some(first) = self.get(Slot::first(key.id()), key).await else { return Found::Nothing };
        if first.head.selector.matches(request) {
            return Found::Response(first);
        }
        let selector = &first.head.selector;
        let suits = |other: &Selector| other.has_same_fields(selector) && other.matches(request);
        for reading in Reading::ALL {
            let slot = first.head.variant_slot(&selector.bytes_for(request, reading));
            let found = self.get(slot, key).await;
            if let Some(variant) = found.filter(|found| suits(&found.head.selector)) {
                return Found::Response(variant);
            }
        }
        Found::OtherVariants(selector.for_request(request))
    }

    pub(crate) async fn get(&self, slot: Slot, key: &Key) -> Option<Arc<Stored>> {
        let mut resident = self.memory.get(slot);
        if let Some(touched) = resident.take_if(
            |stored| matches!(&stored.content, Content::File(file) if !file.is_untouched()),
        ) {
            self.memory.remove_if(slot, |resident| Arc::ptr_eq(resident, &touched));
        }
        let stored = match (resident, &self.disk) {
            (Some(stored), _) => stored,
            (None, Some(disk)) if disk.index.may_have(slot) => {
                self.settle_uses(SETTLED_AT_ONCE);
                let load = async {
                    if let Some(stored) = disk.load_at_once(slot) {
                        return Some(stored);
                    }
                    let disk = disk.clone();
                    spawn_blocking(move || disk.load(slot)).await.ok()?
                };
                Box::pin(self.memory.get_or_load(slot, load)).await?
            }
            _ => return None,
        };
        if self.purges.has_killed(&stored) {
            self.remove(slot);
            return None;
        }
        (stored.head.key == *key).then_some(stored)
    }

    /// What is in the slot of `head`, if that is the same part of the same edition.
    pub(crate) async fn get_same_part(&self, head: &Head) -> Option<Arc<Stored>> {
        self.get(head.slot(), &head.key).await.filter(|found| found.head.part == head.part)
    }

    /// Settles whether a new response is its URL's first, or a variant beside that.
    pub(crate) async fn place(&self, head: &mut Head) {
        let first = self.get(Slot::first(head.key.id()), &head.key).await;
        (head.family, head.is_variant) =
            match first.filter(|first| first.head.selector.has_same_fields(&head.selector)) {
                Some(first) => (first.head.family, first.head.selector != head.selector),
                None => (getrandom::u64().unwrap_or(head.freshness.born as u64), false),
            };
    }

    /// Puts a response in memory, and whatever the disk had in its place out of reach.
    /// One that is in a file there already keeps that file.
    pub(crate) fn insert(&self, stored: Arc<Stored>) {
        self.remove_slices(stored.head.slot());
        if !matches!(stored.content, Content::File(_)) {
            self.remove_from_disk(stored.head.slot());
        }
        self.settle_uses(SETTLED_AT_ONCE);
        self.memory.insert(stored, now());
    }

    /// Gives a response a new head. An outline keeps its slices.
    pub(crate) fn renew(&self, stored: Arc<Stored>) {
        self.catalog.describe(&stored.head, now());
        self.memory.insert(stored, now());
    }

    fn settle_uses(&self, most: usize) {
        let note =
            |slot: Slot, used: u64| self.disk.iter().for_each(|disk| disk.index.touch(slot, used));
        self.memory.settle_uses(most, note);
    }

    /// Writes a short response to the disk.
    pub(crate) async fn persist(self: Arc<Self>, stored: Arc<Stored>) {
        let (Some(disk), Content::Bytes(body)) = (self.disk.clone(), stored.content.clone()) else {
            return;
        };
        let write = move || {
            disk.write(&stored.head, std::slice::from_ref(&body), crc32fast::hash(&body)).map(drop)
        };
        on_disk(write).await;
    }

    pub(crate) fn remove(&self, slot: Slot) {
        self.memory.remove(slot);
        self.remove_from_disk(slot);
        self.remove_slices(slot);
    }

    fn remove_slices(&self, outline: Slot) {
        let mut slots = self.catalog.slots(outline);
        slots.iter().for_each(|slot| self.memory.remove(*slot));
        if let Some(disk) = self.disk.clone().filter(|_| !slots.is_empty()) {
            slots.retain(|slot| disk.forget(*slot));
            spawn_blocking(move || slots.into_iter().for_each(|slot| disk.remove_forgotten(slot)));
        }
    }

    /// Gives an object up here alone, with all its variants.
    pub fn evict(&self, object: ObjectId) {
        self.remove(Slot::first(object));
    }

    fn remove_from_disk(&self, slot: Slot) {
        if let Some(disk) = self.disk.clone().filter(|disk| disk.forget(slot)) {
            spawn_blocking(move || disk.remove_forgotten(slot));
        }
    }

    /// Purges here, and returns what peers must be told.
    pub fn purge(&self, scope: Scope) -> Purge {
        let purge = self.purges.issue(scope);
        self.carry_out(&purge);
        purge
    }

    /// Returns false if the purge is known already, or an earlier one is missing.
    pub fn learn(&self, purge: &Purge) -> bool {
        let is_new = self.purges.learn(purge);
        if is_new {
            self.carry_out(purge);
        }
        is_new
    }

    fn carry_out(&self, purge: &Purge) {
        if let Scope::Object(object) = purge.scope {
            self.evict(ObjectId(object));
        }
    }

    pub fn usage(&self) -> Usage {
        let (in_memory, memory_bytes) = self.memory.usage();
        let (disk_objects, disk_bytes) =
            self.disk.as_ref().map_or((0, 0), |disk| (disk.index.len(), disk.index.bytes()));
        let indexed = self.disk.as_ref().is_none_or(|disk| disk.index.is_complete());
        let slices = self.catalog.slices();
        let disk_objects = disk_objects.saturating_sub(slices as usize);
        Usage {
            objects: in_memory.saturating_sub(slices as usize).max(disk_objects),
            slices,
            memory_bytes,
            disk_objects,
            disk_bytes,
            indexed,
            in_doubt: self.purges.doubt.is_any(),
        }
    }
}

/// Runs a write in the blocking pool. If it fails, the response is simply not stored there.
pub async fn on_disk<T: Send + 'static>(
    write: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Option<T> {
    match spawn_blocking(write).await.ok()? {
        Ok(written) => return Some(written),
        // These are the cache's own limits, and a file that was evicted meanwhile.
        Err(error) if error.raw_os_error().is_none() => {}
        Err(error) => warn_rarely(format!("could not write to the disk cache: {error}")),
    }
    None
}
