//! The bodies of one connection's requests. Each waits in a buffer that its stream's window bounds,
//! so one that stalls takes no room from the others.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use futures_util::{StreamExt, stream};
use offramp_http::Fields;
use offramp_http::http2::{ErrorCode, StreamId};
use offramp_transport::{Body, Piece};
use parking_lot::Mutex;

use super::Wire;

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Whole,
    Cut,
}

struct Buffer {
    data: BytesMut,
    has_begun: bool,
    end: Option<End>,
    trailers: Option<Box<Fields>>,
    /// Bytes that have been read, for which the window has not been reopened.
    taken: usize,
    /// When bytes last came or went.
    moved_at: Instant,
    reader: Option<Waker>,
    driver: Option<Waker>,
}

impl Buffer {
    fn wake_reader(&mut self) {
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn cut(&mut self) {
        self.end = self.end.or(Some(End::Cut));
        self.wake_reader();
    }
}

/// The reading end of one body.
pub struct Upload(Arc<Mutex<Buffer>>);

impl Upload {
    pub fn has_begun(&self) -> bool {
        self.0.lock().has_begun
    }

    pub fn has_trailers(&self) -> bool {
        self.0.lock().trailers.is_some()
    }

    /// Waits for its first bytes, or its end.
    pub fn is_empty(&self) -> impl Future<Output = bool> {
        poll_fn(|cx| {
            let mut buffer = self.0.lock();
            if buffer.has_begun || buffer.end.is_some() {
                let is_bare = !buffer.has_begun && buffer.trailers.is_none();
                return Poll::Ready(is_bare && buffer.end == Some(End::Whole));
            }
            buffer.reader = Some(cx.waker().clone());
            Poll::Pending
        })
    }

    pub fn into_body(self, len: Option<u64>) -> Body {
        let pieces = stream::poll_fn(move |cx| {
            let mut buffer = self.0.lock();
            if !buffer.data.is_empty() {
                let data = std::mem::take(&mut buffer.data).freeze();
                buffer.taken += data.len();
                buffer.moved_at = Instant::now();
                buffer.driver.take().into_iter().for_each(Waker::wake);
                return Poll::Ready(Some(Ok(Piece::Bytes(data))));
            }
            buffer.reader = Some(cx.waker().clone());
            match buffer.end {
                None => Poll::Pending,
                Some(End::Whole) => {
                    Poll::Ready(buffer.trailers.take().map(|fields| Ok(Piece::Trailers(fields))))
                }
                Some(End::Cut) => Poll::Ready(Some(Err(ErrorKind::UnexpectedEof.into()))),
            }
        });
        Body::Stream { len, pieces: pieces.boxed() }
    }
}

#[derive(Default)]
pub struct Uploads(Vec<(StreamId, Arc<Mutex<Buffer>>)>);

impl Uploads {
    fn get(&self, stream: StreamId) -> Option<&Arc<Mutex<Buffer>>> {
        self.0.iter().find(|(other, _)| *other == stream).map(|(_, buffer)| buffer)
    }

    pub fn open(&mut self, stream: StreamId) {
        let buffer = Buffer {
            data: BytesMut::new(),
            has_begun: false,
            end: None,
            trailers: None,
            taken: 0,
            moved_at: Instant::now(),
            reader: None,
            driver: None,
        };
        self.0.push((stream, Arc::new(buffer.into())));
    }

    /// It must be taken before the next [`Self::release`].
    pub fn take(&self, stream: StreamId) -> Option<Upload> {
        self.get(stream).cloned().map(Upload)
    }

    pub fn push(&mut self, stream: StreamId, data: &[u8], is_last: bool) {
        let Some(mut buffer) = self.get(stream).map(|buffer| buffer.lock()) else { return };
        if buffer.end.is_none() {
            buffer.data.extend_from_slice(data);
            buffer.has_begun |= !data.is_empty();
            buffer.end = is_last.then_some(End::Whole);
            buffer.moved_at = Instant::now();
            buffer.wake_reader();
        }
    }

    pub fn end_with(&mut self, stream: StreamId, trailers: Option<Box<Fields>>) {
        if let Some(buffer) = self.get(stream) {
            buffer.lock().trailers = trailers;
        }
        self.push(stream, &[], true);
    }

    pub fn cut(&mut self, stream: StreamId) {
        let doomed = self.0.extract_if(.., |(other, _)| *other == stream);
        doomed.for_each(|(_, buffer)| buffer.lock().cut());
    }

    pub fn cut_all(&mut self) {
        self.0.drain(..).for_each(|(_, buffer)| buffer.lock().cut());
    }

    /// Whether the client has more to send of any.
    pub fn is_under_way(&self) -> bool {
        self.0.iter().any(|(_, buffer)| buffer.lock().end.is_none())
    }

    /// For a connection that is elsewhere. Those that are whole need no window.
    pub fn forget_ended(&mut self) {
        self.0.retain(|(_, buffer)| buffer.lock().end != Some(End::Whole));
    }

    /// Reopens the windows for what has been read, and lets go of the bodies that have ended.
    pub fn release(&mut self, cx: &mut Context<'_>, Wire { machine, batch }: &mut Wire) {
        self.0.retain(|(stream, buffer)| {
            let mut buffer = buffer.lock();
            machine.release(&mut batch.frames, *stream, std::mem::take(&mut buffer.taken));
            let is_unread = !buffer.data.is_empty() && machine.is_sending(*stream);
            if !machine.is_receiving(*stream) && !is_unread {
                buffer.cut();
                return false;
            }
            buffer.driver.get_or_insert_with(|| cx.waker().clone());
            true
        });
    }

    /// Cuts a body of which nothing has come for `patience`, and tells the client to stop sending one
    /// that nobody reads, once it has its response (RFC 9113, 8.1).
    pub fn check(&mut self, wire: &mut Wire, patience: Duration) {
        for (stream, shared) in &self.0 {
            let mut buffer = shared.lock();
            if buffer.data.is_empty() && buffer.moved_at.elapsed() >= patience {
                buffer.cut();
            }
            if Arc::strong_count(shared) == 1 && !wire.machine.is_sending(*stream) {
                wire.machine.reset(&mut wire.batch.frames, *stream, ErrorCode::NoError);
            }
        }
    }
}
