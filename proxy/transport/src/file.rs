//! A file that holds a body, used so that the event loop never waits for the disk.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use crate::sys;

/// `None` only while it is dropped.
pub struct BodyFile(Option<File>);

impl BodyFile {
    pub fn new(file: File) -> Arc<Self> {
        Arc::new(Self(Some(file)))
    }

    /// All of `range`, if that takes no wait for the disk.
    pub fn read_at_once(&self, range: Range<u64>) -> Option<Bytes> {
        let len = (range.end - range.start) as usize;
        match sys::read_cached(self.as_fd(), range.start, len) {
            Some(bytes) => (bytes.len() == len).then(|| bytes.into()),
            None if sys::is_in_page_cache(self.as_fd(), &range) => self.read_blocking(range).ok(),
            None => None,
        }
    }

    fn read_blocking(&self, range: Range<u64>) -> io::Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
    }

    /// Fails if the file ends before `range` does.
    pub async fn read(self: &Arc<Self>, range: Range<u64>) -> io::Result<Bytes> {
        if let Some(bytes) = self.read_at_once(range.clone()) {
            return Ok(bytes);
        }
        let file = self.clone();
        spawn_blocking(move || file.read_blocking(range)).await?
    }

    /// Gets `range` into the page cache, where sendfile finds it without waiting.
    pub async fn bring_in(self: &Arc<Self>, range: Range<u64>) -> io::Result<()> {
        if !sys::is_in_page_cache(self.as_fd(), &range) {
            self.read(range).await?;
        }
        Ok(())
    }
}

impl Deref for BodyFile {
    type Target = File;

    fn deref(&self) -> &File {
        self.0.as_ref().expect("the file is taken only on drop")
    }
}

impl Drop for BodyFile {
    /// The last close of a removed file frees all its blocks, so it happens in the blocking pool.
    fn drop(&mut self) {
        if let (Some(file), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(|| drop(file));
        }
    }
}
