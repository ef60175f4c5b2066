//! Rebuilds the index from the files' names and metadata, while the node serves.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use tracing::info;

use super::Disk;
use super::index::{Entry, SHARDS, shard_of};
use crate::stored::{Head, Slot};

impl Disk {
    /// Indexes every file, and removes the drafts that a crash has left.
    pub fn scan(&self) {
        let started = Instant::now();
        let is_old = |draft: &fs::DirEntry| {
            !draft.file_name().to_string_lossy().starts_with(&self.run) && self.may_write().is_ok()
        };
        let drafts = fs::read_dir(self.folder.join("drafts")).into_iter().flatten().flatten();
        drafts.filter(is_old).for_each(|draft| drop(fs::remove_file(draft.path())));
        for shard in 0..SHARDS {
            self.scan_shard(shard, |_| true);
            self.index.mark_complete(shard);
        }
        self.keep_within_marks();
        let took = started.elapsed();
        info!("the disk cache holds {} files; indexing them took {took:.1?}", self.index.len());
    }

    /// Whether it is an outline whose slices the scan has yet to come to. It must not be used before
    /// [`Self::scan_slices`], since a slice that the catalog lacks is fetched or handed off.
    pub(super) fn may_lack_slices(&self, head: &Head) -> bool {
        head.layout().is_some() && !self.index.is_shard_complete(shard_of(head.slot()))
    }

    /// Of the other files in the outline's folder, it reads only the names.
    pub(super) fn scan_slices(&self, outline: Slot) {
        let is_its_slice = |slot: Slot| slot.as_slice().is_some_and(|(of, _)| of == outline);
        self.scan_shard(shard_of(outline), is_its_slice);
    }

    fn scan_shard(&self, shard: usize, is_wanted: impl Fn(Slot) -> bool) {
        let folder = self.folder.join(format!("objects/{shard:02x}"));
        for file in fs::read_dir(folder).into_iter().flatten().flatten() {
            let slot = file.file_name().to_str().and_then(slot_named);
            let Some(slot) = slot.filter(|slot| shard_of(*slot) == shard && is_wanted(*slot))
            else {
                continue;
            };
            let _held = self.shard_locks[shard].lock();
            if self.index.get(slot).is_none()
                && let Ok(metadata) = file.metadata()
            {
                let used = (metadata.ctime() * 1_000_000 + metadata.ctime_nsec() / 1000) as u64;
                let entry = Entry { used, verified: 0, ..Self::entry(slot, &metadata) };
                self.index.insert(slot, entry);
            }
        }
    }
}

/// The reverse of [`Disk::name`], for a name without its folder.
fn slot_named(name: &str) -> Option<Slot> {
    let (name, number) = match name.split_once('-') {
        Some((name, index)) => (name, index.parse::<u32>().ok()?.checked_add(1)?),
        None => (name, 0),
    };
    let hash = u64::from_str_radix(name.trim_end_matches(".v"), 16).ok()?;
    Some(Slot { hash, is_variant: name.ends_with(".v"), number })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use offramp_policy::Holdings;
    use parking_lot::Mutex;

    use super::*;
    use crate::Store;
    use crate::disk::format;

    const OUTLINE: &[u8] = include_bytes!("version-2.outline");
    const THIRD_SLICE: &[u8] = include_bytes!("version-2.slice");

    #[tokio::test]
    async fn outline_that_is_found_ahead_of_the_scan_has_its_slices() {
        let (head, _) = format::read_whole(OUTLINE).unwrap();
        let outline = head.slot();
        let neighbour = Slot { hash: outline.hash ^ 1, ..outline };
        for has_met_outline in [false, true] {
            let folder = tempfile::tempdir().unwrap();
            let holdings = Arc::new(Mutex::new(Holdings::default()));
            let store = Store::open(&Default::default(), folder.path(), holdings).unwrap();
            let disk = store.disk.as_ref().unwrap();
            fs::create_dir_all(disk.path(outline).parent().unwrap()).unwrap();
            fs::write(disk.path(outline), OUTLINE).unwrap();
            fs::write(disk.path(outline.slice(2)), THIRD_SLICE).unwrap();
            fs::write(disk.path(neighbour.slice(2)), THIRD_SLICE).unwrap();
            disk.scan_shard(shard_of(outline), |slot| has_met_outline && slot == outline);

            assert!(store.get(outline, &head.key).await.is_some());
            assert_eq!(store.catalog.slots(outline), [outline.slice(2)], "{has_met_outline}");
            assert!(!store.catalog.has_slices(neighbour));
            disk.scan();
            assert_eq!((store.catalog.slices(), disk.index.len()), (2, 3));
        }
    }
}
