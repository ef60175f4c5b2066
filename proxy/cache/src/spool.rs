//! A body that one task writes while any number of clients read it, each at its own pace.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use offramp_http::Fields;
use parking_lot::Mutex;
use tokio::sync::watch;

use offramp_transport::{Body, BodyFile, Piece};

/// Asks for the same response again.
pub type Refetch = Box<dyn Fn() -> BoxFuture<'static, Option<Body>> + Send + Sync>;

pub struct Spool {
    declared_len: Option<u64>,
    /// A reader of the whole body does not stop at the declared length, but waits for the end.
    may_have_trailers: bool,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    /// Each with its offset. Empty once the body is in `file`.
    chunks: Vec<(u64, Bytes)>,
    file: Option<Arc<BodyFile>>,
    available: u64,
    /// When `available` was last set.
    grown_at: Option<Instant>,
    end: Option<End>,
    /// For those who read it as it arrives. They are not stored.
    trailers: Option<Box<Fields>>,
}

#[derive(Clone)]
pub enum End {
    Whole,
    Cut,
    /// There is no room for the rest, or nobody wanted it. So each reader must get that by itself.
    Overflow(Arc<Overflow>),
}

pub struct Overflow {
    /// The rest of the response, for the first reader that gets this far.
    pub rest: Mutex<Option<Body>>,
    pub refetch: Refetch,
    /// Of the bytes so far. A refetched body must start with the same ones.
    pub checksum: u32,
}

impl Spool {
    pub fn new(declared_len: Option<u64>) -> Arc<Self> {
        Self::create(declared_len, false)
    }

    /// For a whole response as it arrives.
    pub fn with_trailers(declared_len: Option<u64>) -> Arc<Self> {
        Self::create(declared_len, true)
    }

    fn create(declared_len: Option<u64>, may_have_trailers: bool) -> Arc<Self> {
        let state = State { grown_at: Some(Instant::now()), ..State::default() };
        Arc::new(Self { declared_len, may_have_trailers, state: watch::Sender::new(state) })
    }

    pub fn len(&self) -> Option<u64> {
        let state = self.state.borrow();
        self.declared_len.or(matches!(state.end, Some(End::Whole)).then_some(state.available))
    }

    pub fn available(&self) -> u64 {
        self.state.borrow().available
    }

    pub fn has_stalled(&self, patience: Duration) -> bool {
        let state = self.state.borrow();
        match state.end {
            None => state.grown_at.is_some_and(|grown_at| grown_at.elapsed() > patience),
            Some(End::Cut) => true,
            Some(_) => false,
        }
    }

    pub async fn ended(&self) {
        // It fails only without a sender, and this is that.
        let _ = self.state.subscribe().wait_for(|state| state.end.is_some()).await;
    }

    /// Completes once nobody has read it for `patience`.
    pub async fn unread_for(&self, patience: Duration) {
        loop {
            self.state.closed().await;
            tokio::time::sleep(patience).await;
            if !self.has_readers() {
                return;
            }
        }
    }

    pub fn has_readers(&self) -> bool {
        self.state.receiver_count() > 0
    }

    /// What is held in memory.
    pub fn chunks(&self) -> Vec<Bytes> {
        self.state.borrow().chunks.iter().map(|(_, chunk)| chunk.clone()).collect()
    }

    pub fn push(&self, chunk: Bytes) {
        self.state.send_modify(|state| {
            let offset = state.available;
            state.available += chunk.len() as u64;
            state.chunks.push((offset, chunk));
            state.grown_at = Some(Instant::now());
        });
    }

    /// The first `available` bytes are now in `file`.
    pub fn advance_in(&self, file: Arc<BodyFile>, available: u64) {
        self.state.send_modify(|state| {
            let grown_at = Some(Instant::now());
            *state = State { file: Some(file), available, grown_at, ..State::default() }
        });
    }

    pub fn set_trailers(&self, trailers: Box<Fields>) {
        self.state.send_modify(|state| state.trailers = Some(trailers));
    }

    pub fn finish(&self, end: End) {
        self.state.send_modify(|state| state.end = state.end.take().or(Some(end)));
    }

    /// The bytes from `start` up to `end`, or up to the body's end.
    pub fn read(self: &Arc<Self>, start: u64, end: Option<u64>) -> Body {
        let len = end.map(|end| end - start);
        let end = end.filter(|_| !(self.may_have_trailers && len == self.declared_len));
        let reader = (self.clone(), self.state.subscribe(), start);
        let bodies = stream::unfold(Some(reader), move |reader| async move {
            let (spool, mut changes, at) = reader.filter(|(_, _, at)| Some(*at) != end)?;
            let has_news = |state: &State| state.available > at || state.end.is_some();
            let next = changes.wait_for(has_news).await.ok()?.next(at, end);
            let rest = match next {
                Ok(piece) => {
                    let reader = (spool, changes, at + piece.length());
                    return Some((stream::iter([Ok(piece)]).left_stream(), Some(reader)));
                }
                Err(End::Whole) => {
                    let trailers = changes.borrow().trailers.clone()?;
                    return Some((Body::of_trailers(Some(trailers)).right_stream(), None));
                }
                Err(End::Cut) => Err(ErrorKind::UnexpectedEof.into()),
                Err(End::Overflow(overflow)) => {
                    overflow.resume(spool.available(), spool.declared_len).await
                }
            };
            let skip = at - spool.available();
            let rest =
                rest.map_or_else(Body::failed, |rest| rest.slice(skip, end.map(|end| end - at)));
            Some((rest.right_stream(), None))
        });
        Body::Stream { len, pieces: bodies.flatten().boxed() }
    }
}

impl State {
    /// The piece that starts at `at`, or why there is none.
    fn next(&self, at: u64, end: Option<u64>) -> Result<Piece, End> {
        let until = end.map_or(self.available, |end| end.min(self.available));
        if at >= until {
            return Err(self.end.clone().unwrap_or(End::Cut));
        }
        if let Some(file) = &self.file {
            return Ok(Piece::File(file.clone(), at..until));
        }
        let (offset, chunk) =
            &self.chunks[self.chunks.partition_point(|(offset, _)| *offset <= at) - 1];
        let part = (at - offset) as usize..chunk.len().min((until - offset) as usize);
        Ok(Piece::Bytes(chunk.slice(part)))
    }
}

impl Overflow {
    /// The body from `offset`, where the spool ends, on.
    async fn resume(&self, offset: u64, declared_len: Option<u64>) -> io::Result<Body> {
        if let Some(rest) = self.rest.lock().take() {
            return Ok(rest);
        }
        let changed = || io::Error::other("the object has changed");
        let has_same_len = |body: &Body| declared_len.is_none() || body.length() == declared_len;
        let mut body = (self.refetch)().await.filter(has_same_len).ok_or_else(changed)?;
        let (mut checksum, mut left, mut over) = (crc32fast::Hasher::new(), offset, Bytes::new());
        while left > 0 {
            over = body.next_bytes().await.ok_or_else(changed)??;
            let skipped = over.split_to(left.min(over.len() as u64) as usize);
            checksum.update(&skipped);
            left -= skipped.len() as u64;
        }
        (checksum.finalize() == self.checksum).then(|| body.after(over)).ok_or_else(changed)
    }
}
