//! Takes a body from its source into a spool, and stores it once it is whole. It runs at the
//! source's pace, for as long as anyone wants it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use offramp_http::Fields;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::SHORT_BODY;
use super::disk::Draft;
use super::memory::Reservation;
use super::spool::{End, Overflow, Refetch, Spool};
use super::store::{Store, on_disk};
use super::stored::{Content, Head, Stored};
use offramp_transport::{Body, Piece};

/// The most that is taken from the source for one write.
const BATCH: usize = 512 << 10;
/// A fill that nobody reads goes on for this long, or for this many bytes, in case it ends or is joined.
const UNREAD_TIME: Duration = Duration::from_secs(1);
const UNREAD_BYTES: u64 = 1 << 20;
/// With no more than this left, it goes on for as long as bytes come.
const LITTLE: u64 = 2 << 20;
/// A body of unknown length may have no end, so even one that is for the cache alone stops after this.
const UNREAD_PATIENCE: Duration = Duration::from_secs(10);

pub struct Fill {
    store: Arc<Store>,
    pub spool: Arc<Spool>,
    /// It is wanted whole, though no client reads all of it.
    pub is_for_cache: bool,
    memory: Reservation,
    draft: Option<Draft>,
    checksum: crc32fast::Hasher,
    len: u64,
}

impl Fill {
    /// `None` if there is no room for a body of this length.
    pub async fn begin(store: &Arc<Store>, len: Option<u64>) -> Option<Self> {
        let (spool, memory) = (Spool::with_trailers(len), store.memory.reservation());
        let mut fill = Self {
            store: store.clone(),
            spool,
            is_for_cache: false,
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

    /// `leader` is dropped as soon as new clients should no longer join this fill.
    pub async fn run(mut self, head: Head, mut body: Body, refetch: Refetch, leader: impl Send) {
        let declared = body.length();
        let mut last_read = (Instant::now(), 0);
        let (last, has_ended, mut trailers) = loop {
            let Batch { chunk, is_whole, trailers } = tokio::select! {
                biased;
                batch = next_batch(&mut body) => batch,
                () = self.spool.unread_for(UNREAD_TIME), if !self.is_for_cache => return self.give_up(None, refetch, leader),
            };
            let is_last = is_whole == Some(true) || declared == Some(self.len + chunk.len() as u64);
            if !self.take(chunk.clone()).await {
                let rest = match is_whole {
                    Some(false) => Body::failed(std::io::ErrorKind::UnexpectedEof.into()),
                    Some(true) => Body::of_trailers(trailers),
                    None => body,
                };
                return self.give_up(Some(rest.after(chunk)), refetch, leader);
            }
            if is_last {
                break (chunk, is_whole.is_some(), trailers);
            }
            self.publish(chunk);
            if is_whole.is_some() {
                return drop(leader);
            }
            if self.spool.has_readers() {
                last_read = (Instant::now(), self.len);
            } else if !self.is_worth_going_on(declared, last_read) {
                return self.give_up(None, refetch, leader);
            }
        };
        if declared.is_some_and(|declared| declared != self.len) {
            return;
        }

        // The last bytes go out only once the object can be found, so the next request is a hit.
        let file = self.draft.as_ref().map(|draft| draft.file.clone());
        let stored = self.commit(head, &last).await;
        drop(leader);
        match file {
            Some(file) => self.spool.advance_in(file, self.len),
            None => self.publish(last),
        }
        // Over HTTP/2, trailers may follow a stated length.
        if !has_ended && let Some(Ok(Piece::Trailers(late))) = body.next().await {
            trailers = Some(late);
        }
        if let Some(trailers) = trailers {
            self.spool.set_trailers(trailers);
        }
        self.spool.finish(End::Whole);
        if let Some(stored) = stored {
            self.store.clone().persist(stored).await;
        }
    }

    /// For a fill that was last read at this time and length.
    fn is_worth_going_on(&self, declared: Option<u64>, (time, len): (Instant, u64)) -> bool {
        match declared {
            Some(_) if self.is_for_cache => true,
            Some(declared) if declared.saturating_sub(self.len) <= LITTLE => true,
            None if self.is_for_cache => time.elapsed() < UNREAD_PATIENCE,
            _ => time.elapsed() < UNREAD_TIME && self.len - len < UNREAD_BYTES,
        }
    }

    /// Leaves each reader, and any that comes too late, to get the rest by itself.
    fn give_up(self, rest: Option<Body>, refetch: Refetch, leader: impl Send) {
        drop(leader);
        let checksum = self.checksum.clone().finalize();
        let overflow = Overflow { rest: Mutex::new(rest), refetch, checksum };
        self.spool.finish(End::Overflow(Arc::new(overflow)));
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
                let chunks = self.spool.chunks().into_iter().chain([last.clone()]);
                chunks.filter(|chunk| !chunk.is_empty()).for_each(|chunk| whole.push(chunk));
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

struct Batch {
    /// It keeps no read buffer alive.
    chunk: Bytes,
    /// Set if the body has ended.
    is_whole: Option<bool>,
    trailers: Option<Box<Fields>>,
}

/// All that has arrived, waiting only for the first of it.
async fn next_batch(body: &mut Body) -> Batch {
    let (mut chunks, mut len, mut trailers) = (Vec::new(), 0, None);
    let mut next = Some(body.next().await);
    let is_whole = loop {
        match next {
            Some(Some(Ok(Piece::Bytes(chunk)))) => {
                len += chunk.len();
                chunks.push(chunk);
            }
            Some(Some(Ok(Piece::Trailers(fields)))) => {
                trailers = Some(fields);
                break Some(true);
            }
            Some(Some(_)) => break Some(false),
            Some(None) => break Some(true),
            None => break None,
        }
        next = (len < BATCH).then(|| body.next().now_or_never()).flatten();
    };
    Batch { chunk: chunks.concat().into(), is_whole, trailers }
}
