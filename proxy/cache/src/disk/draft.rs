//! A file that is being written. Nothing can find it until it is committed.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::format::Digest;
use super::index::shard_of;
use super::{BLOCK, Disk, StoredFile};
use crate::stored::Head;
use offramp_transport::BodyFile;

/// Dropping it blocks too.
pub struct Draft {
    disk: Arc<Disk>,
    path: Option<PathBuf>,
    pub file: Arc<BodyFile>,
    len: u64,
    reserved: u64,
}

/// Runs `work` again after making the folder of `path`, if that was missing.
fn in_folder<T>(path: &Path, work: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match (work(), path.parent()) {
        (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => {
            fs::create_dir_all(folder).and_then(|()| work())
        }
        (result, _) => result,
    }
}

impl Draft {
    pub fn create(disk: &Arc<Disk>) -> io::Result<Self> {
        disk.may_write()?;
        let number = disk.next_draft.fetch_add(1, Relaxed);
        let path = disk.folder.join(format!("drafts/{}{number}", disk.run));
        let create =
            || File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = BodyFile::new(disk.with_room(|| in_folder(&path, create))?);
        Ok(Self { disk: disk.clone(), path: Some(path), file, len: 0, reserved: 0 })
    }

    /// Claims the blocks for a body of `len` bytes, so that a full disk shows before any is sent.
    pub fn allocate(&mut self, len: u64) -> io::Result<()> {
        self.reserve(len)?;
        let mode = FallocateFlags::FALLOC_FL_KEEP_SIZE;
        self.disk.with_room(|| match fallocate(&**self.file, mode, 0, (len + BLOCK) as i64) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
            Err(error) => Err(error.into()),
        })
    }

    fn reserve(&mut self, len: u64) -> io::Result<()> {
        let more = (len + 1).next_multiple_of(BLOCK).saturating_sub(self.reserved);
        if more > 0 {
            let mut reserved = self.disk.reserved.lock();
            let capacity = self.disk.capacity(*reserved);
            if len > capacity / 2 {
                return Err(ErrorKind::FileTooLarge.into());
            }
            if *reserved + more > capacity {
                return Err(ErrorKind::QuotaExceeded.into());
            }
            (*reserved, self.reserved) = (*reserved + more, self.reserved + more);
            self.disk.make_room(*reserved, capacity);
        }
        Ok(())
    }

    pub fn append(&mut self, chunks: &[bytes::Bytes]) -> io::Result<()> {
        self.reserve(self.len + chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>())?;
        for chunk in chunks {
            self.disk.with_room(|| self.file.write_all_at(chunk, self.len))?;
            self.len += chunk.len() as u64;
        }
        Ok(())
    }

    /// There is no `fsync`: what a power cut damages fails its checksum, and is a miss.
    pub fn commit(mut self, head: &Head, checksum: u32) -> io::Result<StoredFile> {
        let (disk, slot) = (self.disk.clone(), head.slot());
        disk.with_room(|| Disk::seal(&self.file, head, Digest { len: self.len, checksum }))?;
        let (from, to) = (self.path.clone().ok_or(ErrorKind::NotFound)?, disk.path(slot));
        if let Some(folder) = to.parent().filter(|folder| !folder.exists()) {
            disk.with_room(|| fs::create_dir_all(folder))?;
        }
        let _held = disk.shard_locks[shard_of(slot)].lock();
        disk.may_write()?;
        fs::rename(&from, &to)?;
        self.path = None;
        let fingerprint = disk.register(slot, &self.file)?;
        Ok(StoredFile { file: self.file.clone(), len: self.len, checksum, fingerprint })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
        *self.disk.reserved.lock() -= self.reserved;
    }
}
