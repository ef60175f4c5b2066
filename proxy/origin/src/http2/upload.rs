//! A request's body on its way out. A copy of what has gone is kept until the response begins, so
//! that a request which the server refuses unprocessed can be sent again.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use h2::{Reason, SendStream};
use offramp_transport::{Body, Piece};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::messages::headers_of;

/// A server that refuses a stream takes no more of it than its first window, which is seldom over
/// 1 MiB. This is also the largest message that gRPC takes by default.
const MAX_COPY: usize = 4 << 20;
/// Each request may keep this much. Its further bytes count against [`SHARED_ROOM`].
const OWN_ROOM: usize = 64 << 10;
static SHARED_ROOM: Semaphore = Semaphore::const_new(64 << 20);

pub struct Upload {
    stream: SendStream<Bytes>,
    /// The body is, in this order: the copy, the bytes in hand, and the rest.
    copy: Option<SentBytes>,
    in_hand: Bytes,
    rest: Body,
    len: Option<u64>,
    patience: Duration,
}

/// The client has not finished the body.
pub struct CutByClient;

/// They are copied, since a short piece may keep a whole read buffer alive.
#[derive(Default)]
struct SentBytes {
    bytes: Vec<u8>,
    room: Option<SemaphorePermit<'static>>,
}

impl SentBytes {
    /// `None` if there is no room for these.
    fn with(mut self, more: &[u8]) -> Option<Self> {
        let len = Some(self.bytes.len() + more.len()).filter(|len| *len <= MAX_COPY)?;
        if let needed @ 1.. = len.saturating_sub(OWN_ROOM.max(self.bytes.len())) {
            let granted = SHARED_ROOM.try_acquire_many(needed as u32).ok()?;
            match &mut self.room {
                Some(room) => room.merge(granted),
                None => self.room = Some(granted),
            }
        }
        self.bytes.extend_from_slice(more);
        Some(self)
    }
}

impl Upload {
    pub fn new(stream: SendStream<Bytes>, body: Body, patience: Duration) -> Self {
        let (copy, len) = (Some(SentBytes::default()), body.length());
        Self { stream, copy, in_hand: Bytes::new(), rest: body, len, patience }
    }

    /// Sends until the body ends, or the server takes no more of it, which shows in the response.
    /// If it is cancelled, the next call goes on where it has stopped.
    pub async fn send(&mut self) -> Result<(), CutByClient> {
        loop {
            while !self.in_hand.is_empty() {
                self.stream.reserve_capacity(self.in_hand.len());
                let room = timeout(self.patience, poll_fn(|cx| self.stream.poll_capacity(cx)));
                let Ok(Some(Ok(room))) = room.await else { return Ok(()) };
                let data = self.in_hand.split_to(room.min(self.in_hand.len()));
                self.copy = self.copy.take().and_then(|copy| copy.with(&data));
                let _ = self.stream.send_data(data, false);
            }
            let next = tokio::select! {
                next = self.rest.next() => next,
                _ = poll_fn(|cx| self.stream.poll_reset(cx)) => return Ok(()),
            };
            match next {
                Some(Ok(Piece::Bytes(data))) => self.in_hand = data,
                Some(Ok(Piece::Trailers(trailers))) => {
                    let _ = self.stream.send_trailers(headers_of(&trailers));
                    self.rest = Body::of_trailers(Some(trailers));
                    return Ok(());
                }
                None => {
                    let _ = self.stream.send_data(Bytes::new(), true);
                    self.rest = Body::EMPTY;
                    return Ok(());
                }
                Some(_) => {
                    self.stream.send_reset(Reason::CANCEL);
                    return Err(CutByClient);
                }
            }
        }
    }

    /// Sends the rest beside a response that has begun.
    pub async fn finish(mut self) {
        self.copy = None;
        // The server has been told of a cut by the reset.
        let _ = self.send().await;
    }

    /// The whole body again. `None` if too much of it has gone.
    pub fn rewind(self) -> Option<Body> {
        let whole = self.rest.after(self.in_hand).after(self.copy?.bytes.into());
        Some(Body::Stream { len: self.len, pieces: whole.boxed() })
    }
}
