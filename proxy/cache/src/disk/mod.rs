//! The disk tier: one file for each response. Whatever touches the disk here blocks, and is called
//! from the blocking pool.
//!
//! A file is written under `drafts/` and renamed into `objects/` when it is whole. Its name follows
//! from its URL, so it can be served before the index has been rebuilt.

mod draft;
pub mod format;
mod index;
mod scan;

use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use bytes::Bytes;
use nix::sys::statvfs::fstatvfs;
use offramp_policy::ObjectId;
use parking_lot::Mutex;
use tracing::warn;

use super::memory::Memory;
use super::slices::Catalog;
use super::stored::{Content, Head, Part, Slot, Stored};
use super::{SHORT_BODY, clock, micros, now};
pub use draft::Draft;
use format::Digest;
use index::{Entry, Index, SHARDS, shard_of};
use offramp_config as config;
use offramp_transport::{BodyFile, sys};

/// Files are counted in whole blocks of this size.
const BLOCK: u64 = 4096;

/// A body in a file of the cache.
#[derive(Clone)]
pub struct StoredFile {
    pub file: Arc<BodyFile>,
    pub len: u64,
    pub checksum: u32,
    fingerprint: u64,
}

impl StoredFile {
    /// Whether nothing has changed or removed the file since it was checked. An open file's
    /// metadata is in memory, so this does not wait for the disk.
    pub fn is_untouched(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| fingerprint(&metadata) == self.fingerprint)
    }
}

fn fingerprint(metadata: &Metadata) -> u64 {
    let (seconds, nanos) = (metadata.ctime() as u64, metadata.ctime_nsec() as u64);
    let parts = [metadata.ino(), metadata.len(), metadata.nlink(), seconds, nanos];
    ObjectId::of(parts.map(u64::to_le_bytes).as_flattened()).0
}

pub struct Disk {
    folder: PathBuf,
    settings: ArcSwap<config::Cache>,
    /// Its methods do not block.
    pub index: Index,
    /// Held while a file of that shard is opened, replaced or removed.
    shard_locks: Vec<Mutex<()>>,
    /// The bytes that drafts have been promised. Held while room is made.
    reserved: Mutex<u64>,
    /// Starts the names of this process's drafts.
    run: String,
    next_draft: AtomicU64,
    /// An evicted file frees its blocks only once this has closed it.
    memory: Arc<Memory>,
    /// The folder. It is locked for as long as this is open.
    handle: File,
    /// Another process has the folder, so this one only reads.
    is_released: AtomicBool,
}

impl Disk {
    /// Fails with `WouldBlock` if another process has the folder.
    pub fn open(
        folder: &Path,
        settings: &config::Cache,
        catalog: Arc<Catalog>,
        memory: Arc<Memory>,
    ) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::open(folder)?;
        lock.try_lock()?;
        nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK)?;
        clock::restore(&folder.join("clock"));
        Ok(Self {
            folder: folder.into(),
            settings: ArcSwap::from_pointee(settings.clone()),
            index: Index::new(catalog),
            shard_locks: (0..SHARDS).map(|_| Mutex::default()).collect(),
            reserved: Mutex::new(0),
            run: format!("{:x}-", getrandom::u64()?),
            next_draft: AtomicU64::new(0),
            memory,
            handle: lock,
            is_released: AtomicBool::new(false),
        })
    }

    /// Lets another process have the folder. No file changes after this has returned.
    pub fn release(&self) -> io::Result<()> {
        self.is_released.store(true, Relaxed);
        self.shard_locks.iter().for_each(|lock| drop(lock.lock()));
        self.handle.unlock()
    }

    /// False while that process still has it.
    pub fn reclaim(&self) -> bool {
        self.handle.try_lock().map(|()| self.is_released.store(false, Relaxed)).is_ok()
    }

    /// If it fails, as on a full disk, the last reading stays.
    pub fn save_clock(&self) {
        let _ = self.may_write().and_then(|()| clock::save(&self.folder.join("clock")));
    }

    fn may_write(&self) -> io::Result<()> {
        if self.is_released.load(Relaxed) { Err(ErrorKind::ResourceBusy.into()) } else { Ok(()) }
    }

    fn path(&self, slot: Slot) -> PathBuf {
        self.folder.join(Self::name(slot))
    }

    fn name(slot: Slot) -> String {
        let variant = if slot.is_variant { ".v" } else { "" };
        let slice = slot.as_slice().map(|(_, index)| format!("-{index}")).unwrap_or_default();
        format!("objects/{:02x}/{:016x}{variant}{slice}", shard_of(slot), slot.hash)
    }

    /// A file's modification time is set to when it goes stale, so a scan need not open it.
    fn entry(slot: Slot, metadata: &Metadata) -> Entry {
        let expires =
            metadata.mtime().saturating_mul(1000).saturating_add(metadata.mtime_nsec() / 1_000_000);
        Entry {
            bytes: metadata.len().next_multiple_of(BLOCK),
            used: micros(),
            listed_until: if slot.is_variant || expires <= now() { 0 } else { expires },
            verified: fingerprint(metadata),
        }
    }

    /// Reads a response. A file that is damaged or cut is removed.
    pub fn load(&self, slot: Slot) -> Option<Arc<Stored>> {
        let mut inode = None;
        match self.read(slot, &mut inode) {
            Ok(stored) => return Some(stored),
            Err(error) if error.kind() == ErrorKind::NotFound => self.index.remove(slot),
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
                    || error.raw_os_error() == Some(libc::EIO) =>
            {
                warn!("removing {} from the cache: {error}", self.path(slot).display());
                self.remove_inode(slot, inode);
            }
            Err(error) => warn!("could not read {}: {error}", self.path(slot).display()),
        }
        None
    }

    fn open_head(
        &self,
        slot: Slot,
        inode: &mut Option<u64>,
    ) -> io::Result<(File, Metadata, Head, Digest)> {
        let _held = self.shard_locks[shard_of(slot)].lock();
        let file = File::options().read(true).write(true).open(self.path(slot))?;
        let metadata = file.metadata()?;
        *inode = Some(metadata.ino());
        let read_at = |buffer: &mut [u8], offset| file.read_exact_at(buffer, offset);
        let (head, digest) = format::read_trailer(metadata.len(), read_at)?;
        if head.slot() != slot {
            return Err(io::Error::new(ErrorKind::InvalidData, "it holds another object"));
        }
        Ok((file, metadata, head, digest))
    }

    fn read(&self, slot: Slot, inode: &mut Option<u64>) -> io::Result<Arc<Stored>> {
        let (file, metadata, head, digest) = self.open_head(slot, inode)?;
        if self.may_lack_slices(&head) {
            self.scan_slices(slot);
        }
        let entry = Self::entry(slot, &metadata);
        let content = if digest.len <= SHORT_BODY {
            let mut body = Vec::with_capacity(digest.len as usize);
            format::read_body(&file, digest, |block| body.extend_from_slice(block))?;
            Content::Bytes(body.into())
        } else {
            // sendfile shows us no byte, so the whole body is checked before any of it is sent.
            if self.index.get(slot).is_none_or(|known| known.verified != entry.verified) {
                format::read_body(&file, digest, |_| ())?;
            }
            let Digest { len, checksum } = digest;
            let file = BodyFile::new(file);
            Content::File(StoredFile { file, len, checksum, fingerprint: entry.verified })
        };
        let _held = self.shard_locks[shard_of(slot)].lock();
        if self.index.may_have(slot)
            && fs::metadata(self.path(slot)).is_ok_and(|now| fingerprint(&now) == entry.verified)
        {
            self.index.insert(slot, entry);
        }
        Ok(Stored::new(head, content))
    }

    /// Writes a whole file, for a body that is in memory.
    pub fn write(
        self: &Arc<Self>,
        head: &Head,
        chunks: &[Bytes],
        checksum: u32,
    ) -> io::Result<StoredFile> {
        let mut draft = Draft::create(self)?;
        draft.append(chunks)?;
        draft.commit(head, checksum)
    }

    /// Gives a stored file a new head. If this is cut short the file is damaged, and so a miss.
    pub fn rewrite_head(&self, head: &Head, stored: &StoredFile) -> io::Result<StoredFile> {
        let _held = self.shard_locks[shard_of(head.slot())].lock();
        self.may_write()?;
        if !stored.is_untouched() || self.index.get(head.slot()).is_none() {
            return Err(ErrorKind::NotFound.into());
        }
        Self::seal(&stored.file, head, Digest { len: stored.len, checksum: stored.checksum })?;
        Ok(StoredFile { fingerprint: self.register(head.slot(), &stored.file)?, ..stored.clone() })
    }

    fn seal(file: &File, head: &Head, body: Digest) -> io::Result<()> {
        let trailer = format::trailer(head, body)?;
        file.write_all_at(&trailer, body.len)?;
        file.set_len(body.len + trailer.len() as u64)?;
        // Only a whole object is listed by its file.
        let expires = if head.part == Part::Whole { head.freshness.expires().max(0) } else { 0 };
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_millis(expires as u64))
    }

    /// Returns the file's fingerprint.
    fn register(&self, slot: Slot, file: &File) -> io::Result<u64> {
        let entry = Self::entry(slot, &file.metadata()?);
        self.index.insert(slot, entry);
        Ok(entry.verified)
    }

    /// Does not block. The file must then be given to `remove_forgotten`.
    pub fn forget(&self, slot: Slot) -> bool {
        let may_have = self.index.may_have(slot);
        self.index.remove(slot);
        may_have
    }

    pub fn remove_forgotten(&self, slot: Slot) {
        self.remove_if(slot, || self.index.get(slot).is_none());
    }

    /// Removes the slot's file, unless another inode has taken its place.
    fn remove_inode(&self, slot: Slot, inode: Option<u64>) {
        self.remove_if(slot, || fs::metadata(self.path(slot)).ok().map(|file| file.ino()) == inode);
    }

    fn remove_if(&self, slot: Slot, is_doomed: impl FnOnce() -> bool) {
        let _held = self.shard_locks[shard_of(slot)].lock();
        if is_doomed() {
            self.index.remove(slot);
            let _ = self.may_write().and_then(|()| fs::remove_file(self.path(slot)));
            self.memory.remove_if(slot, |stored| matches!(stored.content, Content::File(_)));
        }
    }

    /// Reads every head, and removes the files of those that `is_doomed`.
    pub fn remove_where(&self, is_doomed: impl Fn(&Head) -> bool) {
        for (slot, _) in self.index.iter() {
            if let Ok((_, old, head, _)) = self.open_head(slot, &mut None)
                && is_doomed(&head)
            {
                self.remove_inode(slot, Some(old.ino()));
            }
        }
    }

    pub fn resize(&self, settings: &config::Cache) {
        self.settings.store(settings.clone().into());
        self.keep_within_marks();
    }

    /// `cache.disk`, or less if the file system is full before that. `claimed` is what drafts have.
    fn capacity(&self, claimed: u64) -> u64 {
        let stats = fstatvfs(&self.handle).ok().filter(|stats| stats.blocks() > 0);
        let free =
            stats.map(|stats| stats.blocks_available().saturating_mul(stats.fragment_size()));
        // Until all files are counted, they would pass for someone else's.
        let free = free.filter(|_| self.index.is_complete()).unwrap_or(u64::MAX);
        self.settings.load().disk.min(free.saturating_add(self.index.bytes() + claimed))
    }

    fn keep_within_marks(&self) {
        let reserved = self.reserved.lock();
        self.make_room(*reserved, self.capacity(*reserved));
    }

    /// Past the high water mark, removes the least recently used files down to the low one.
    fn make_room(&self, reserved: u64, capacity: u64) {
        let settings = self.settings.load();
        let mark = |percent: u8| capacity / 100 * u64::from(percent);
        if self.index.bytes() + reserved > mark(settings.high_water) {
            self.evict_down_to(mark(settings.low_water).saturating_sub(reserved));
        }
    }

    fn evict_down_to(&self, bytes: u64) {
        self.memory.settle_uses(usize::MAX, |slot, used| self.index.touch(slot, used));
        let mut by_use: Vec<(u64, Slot)> =
            self.index.iter().map(|(slot, entry)| (entry.used, slot)).collect();
        by_use.sort_unstable_by_key(|(used, _)| *used);
        for (_, slot) in by_use.into_iter().take_while(|_| self.index.bytes() > bytes) {
            // An outline goes after its last slice.
            self.remove_if(slot, || !self.index.catalog.has_slices(slot));
        }
    }

    /// Runs `write` again after evicting a tenth, if it has met a limit that the free blocks do not
    /// show: a quota, or the number of files.
    fn with_room<T>(&self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match write() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) => {
                self.evict_down_to(self.index.bytes() / 10 * 9);
                write()
            }
            result => result,
        }
    }

    /// A short response whose file the kernel has in memory. It does not block. All else, and any doubt, is for [`Self::load`].
    pub fn load_at_once(&self, slot: Slot) -> Option<Arc<Stored>> {
        let entry = self.index.get(slot).filter(|entry| entry.bytes <= SHORT_BODY)?;
        let file =
            sys::read_if_cached(self.handle.as_fd(), &Self::name(slot), entry.bytes as usize)?;
        // The read stops at the first page that is not in memory, and a body can end as a file does.
        ((file.len() as u64).next_multiple_of(BLOCK) == entry.bytes).then_some(())?;
        let (head, body) = format::read_whole(&file)
            .filter(|(head, _)| head.slot() == slot && !self.may_lack_slices(head))?;
        self.index.touch(slot, micros());
        Some(Stored::new(head, Content::Bytes(Bytes::copy_from_slice(body))))
    }
}
