//! Takes a body from its source into a spool, and stores it once it is whole. It runs at the
//! source's pace, whatever the clients do.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::SHORT_BODY;
use super::disk::Draft;
use super::memory::Reservation;
use super::spool::{End, Overflow, Refetch, Spool};
use super::store::{Store, on_disk};
use super::stored::{Content, Head, Stored};
use offramp_transport::Body;

/// The most that is taken from the source for one write.
const BATCH: usize = 512 << 10;
/// A body of unknown length may have no end, so it is given up when nobody reads it for this long.
const UNREAD_PATIENCE: Duration = Duration::from_secs(10);

pub struct Fill {
    store: Arc<Store>,
    pub spool: Arc<Spool>,
    memory: Reservation,
    draft: Option<Draft>,
    checksum: crc32fast::Hasher,
    len: u64,
}

impl Fill {
    /// `None` if there is no room for a body of this length.
    pub async fn begin(store: &Arc<Store>, len: Option<u64>) -> Option<Self> {
        let (spool, memory) = (Spool::new(len), store.memory.reservation());
        let mut fill = Self {
            store: store.clone(),
            spool,
            memory,
            draft: None,
            checksum: crc32fast::Hasher::new(),
            len: 0,
        };
        let len = len.unwrap_or(0);
        if fill.fits_in_memory(len) {
            return Some(fill);
        }
        let disk = store.disk.clone()?;
        let allocate =
            move || Draft::create(&disk).and_then(|mut draft| draft.allocate(len).map(|()| draft));
        fill.draft = Some(on_disk(allocate).await?);
        Some(fill)
    }

    fn fits_in_memory(&mut self, len: u64) -> bool {
        self.draft.is_none()
            && (len <= SHORT_BODY || self.store.disk.is_none())
            && self.memory.grow_to(len)
    }

    /// `flight` is dropped as soon as new clients should no longer join this fill.
    pub async fn run(mut self, head: Head, mut body: Body, refetch: Refetch, flight: impl Send) {
        let (declared, mut last_read) = (body.length(), Instant::now());
        let last = loop {
            let (chunk, ended) = next_batch(&mut body).await;
            let is_last = ended == Some(true) || declared == Some(self.len + chunk.len() as u64);
            if self.spool.has_readers() || declared.is_some() {
                last_read = Instant::now();
            }
            if !self.take(chunk.clone()).await {
                let rest = if ended == Some(false) {
                    Body::failed(std::io::ErrorKind::UnexpectedEof.into())
                } else if is_last {
                    Body::EMPTY
                } else {
                    body
                };
                let (rest, checksum) =
                    (Mutex::new(Some(rest.after(chunk))), self.checksum.clone().finalize());
                drop(flight);
                return self.spool.finish(End::Overflow(Arc::new(Overflow {
                    rest,
                    refetch,
                    checksum,
                })));
            }
            if is_last {
                break chunk;
            }
            self.publish(chunk);
            if ended.is_some() || last_read.elapsed() > UNREAD_PATIENCE {
                return drop(flight);
            }
        };
        if declared.is_some_and(|declared| declared != self.len) {
            return;
        }

        // The last bytes go out only once the object can be found, so the next request is a hit.
        let file = self.draft.as_ref().map(|draft| draft.file.clone());
        let stored = self.commit(head, &last).await;
        drop(flight);
        match file {
            Some(file) => self.spool.advance_in(file, self.len),
            None => self.publish(last),
        }
        self.spool.finish(End::Whole);
        if let Some(stored) = stored {
            self.store.persist(stored).await;
        }
    }

    /// Finds room for a chunk. Readers do not see it yet.
    async fn take(&mut self, chunk: Bytes) -> bool {
        let len = self.len + chunk.len() as u64;
        if !self.fits_in_memory(len) {
            let Some(disk) = self.store.disk.clone() else { return false };
            let (draft, mut chunks) = (self.draft.take(), self.spool.chunks());
            chunks.push(chunk.clone());
            let write = move || {
                let mut draft = draft.map_or_else(|| Draft::create(&disk), Ok)?;
                draft.append(&chunks).map(|()| draft)
            };
            self.draft = on_disk(write).await;
            if self.draft.is_none() {
                return false;
            }
            self.memory.release();
        }
        self.checksum.update(&chunk);
        self.len = len;
        true
    }

    fn publish(&self, chunk: Bytes) {
        match &self.draft {
            Some(draft) => self.spool.advance_in(draft.file.clone(), self.len),
            None if chunk.is_empty() => {}
            None => self.spool.push(chunk),
        }
    }

    async fn commit(&mut self, mut head: Head, last: &Bytes) -> Option<Arc<Stored>> {
        if !self.store.purges.spares(&head) {
            return None;
        }
        self.store.place(&mut head).await;
        let content = match self.draft.take() {
            Some(draft) => {
                let (head, checksum) = (head.clone(), self.checksum.clone().finalize());
                Content::File(on_disk(move || draft.commit(&head, checksum)).await?)
            }
            None if self.len <= SHORT_BODY => {
                Content::Bytes([self.spool.chunks(), vec![last.clone()]].concat().concat().into())
            }
            None => {
                let whole = Spool::new(Some(self.len));
                self.spool
                    .chunks()
                    .into_iter()
                    .chain([last.clone()])
                    .filter(|chunk| !chunk.is_empty())
                    .for_each(|chunk| whole.push(chunk));
                whole.finish(End::Whole);
                self.memory.release();
                Content::Spool(whole)
            }
        };
        let stored = Stored::new(head, content);
        self.store.insert(stored.clone());
        Some(stored)
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        // Unless it has ended already.
        self.spool.finish(End::Cut);
        if let (Some(draft), Ok(_)) = (self.draft.take(), tokio::runtime::Handle::try_current()) {
            spawn_blocking(|| drop(draft));
        }
    }
}

/// All that has arrived, waiting only for the first of it, as one chunk that keeps no read buffer
/// alive. With it comes `Some(true)` if the body has ended, or `Some(false)` if it was cut.
async fn next_batch(body: &mut Body) -> (Bytes, Option<bool>) {
    let (mut chunks, mut len) = (Vec::new(), 0);
    let mut next = Some(body.next_bytes().await);
    let ended = loop {
        match next {
            Some(Some(Ok(chunk))) => {
                len += chunk.len();
                chunks.push(chunk);
            }
            Some(Some(Err(_))) => break Some(false),
            Some(None) => break Some(true),
            None => break None,
        }
        next = (len < BATCH).then(|| body.next_bytes().now_or_never()).flatten();
    };
    (chunks.concat().into(), ended)
}
