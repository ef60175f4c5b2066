//! A message's content: in hand, in a file, or still arriving.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::{Duration, Instant, timeout, timeout_at};

use super::BodyFile;
use super::upstream::Download;

/// How much of a file is read at once where it cannot be sent directly.
const READ_SIZE: u64 = 128 << 10;

pub enum Piece {
    Bytes(Bytes),
    File(Arc<BodyFile>, Range<u64>),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    /// `part` must lie within it.
    fn slice(self, part: Range<u64>) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes.slice(part.start as usize..part.end as usize)),
            Self::File(file, range) => {
                Self::File(file, range.start + part.start..range.start + part.end)
            }
        }
    }
}

pub enum Body {
    Full(Bytes),
    /// From an origin.
    Download(Box<Download>),
    /// An error ends the stream, and means that the body was cut.
    Stream {
        len: Option<u64>,
        pieces: BoxStream<'static, io::Result<Piece>>,
    },
}

impl Body {
    pub const EMPTY: Self = Self::Full(Bytes::new());

    /// A body from hyper, which fails if nothing arrives for `patience`.
    pub fn incoming(body: hyper::body::Incoming, patience: Duration) -> Self {
        let len = http_body::Body::size_hint(&body).exact();
        if len == Some(0) {
            return Self::EMPTY;
        }
        let pieces = stream::try_unfold(body.into_data_stream(), move |mut chunks| async move {
            let chunk = timeout(patience, chunks.try_next()).await?.map_err(io::Error::other)?;
            Ok(chunk.map(|chunk| (Piece::Bytes(chunk), chunks)))
        });
        Self::Stream { len, pieces: pieces.fuse().boxed() }
    }

    pub fn failed(error: io::Error) -> Self {
        Self::Stream { len: None, pieces: stream::iter([Err(error)]).boxed() }
    }

    pub fn len(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Download(download) => download.len,
            Self::Stream { len, .. } => *len,
        }
    }

    /// `first` and then what is left of this body, with no length.
    pub fn after(self, first: Bytes) -> Self {
        Self::Stream { len: None, pieces: Self::Full(first).chain(self).boxed() }
    }

    /// Leaves out `skip` bytes, and ends after `len` more if that is given.
    pub fn slice(self, skip: u64, len: Option<u64>) -> Self {
        let end = len.map_or(u64::MAX, |len| skip + len);
        let pieces = stream::try_unfold((self, 0), move |(mut body, at): (Self, u64)| async move {
            let Some(piece) = (if at < end { body.try_next().await? } else { None }) else {
                return Ok(None);
            };
            let within = |offset: u64| offset.saturating_sub(at).min(piece.len());
            let (part, next) = (within(skip)..within(end), at + piece.len());
            Ok(Some((piece.slice(part), (body, next))))
        });
        Self::Stream { len, pieces: pieces.boxed() }
    }

    /// The same content, with what lies in files read out.
    pub fn in_memory(self) -> Self {
        let Self::Stream { len, pieces } = self else { return self };
        let read = |piece: Piece| match piece {
            Piece::Bytes(_) => stream::iter([Ok(piece)]).left_stream(),
            Piece::File(file, range) => {
                let read = move |start: u64| {
                    let file = file.clone();
                    async move {
                        file.read(start..range.end.min(start + READ_SIZE)).await.map(Piece::Bytes)
                    }
                };
                stream::iter(range.clone().step_by(READ_SIZE as usize)).then(read).right_stream()
            }
        };
        Self::Stream { len, pieces: pieces.map_ok(read).try_flatten().boxed() }
    }

    /// For a body from the network, or one that is [`Self::in_memory`].
    pub async fn next_bytes(&mut self) -> Option<io::Result<Bytes>> {
        std::future::poll_fn(|cx| self.poll_bytes(cx)).await
    }

    fn poll_bytes(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let bytes = |piece: Piece| match piece {
            Piece::Bytes(bytes) => Ok(bytes),
            Piece::File(..) => Err(io::Error::other("a file's content was not read out")),
        };
        self.poll_next_unpin(cx).map(|piece| Some(piece?.and_then(bytes)))
    }

    /// Reads ahead until `enough` bytes are in hand, the body ends, or `deadline` passes.
    /// Returns the same body, `Full` if it ended, and the number of bytes in hand.
    pub async fn read_ahead(self, enough: u64, deadline: Instant) -> (Self, u64) {
        if let (Self::Full(_), Some(len)) = (&self, self.len()) {
            return (self, len);
        }
        let (len, mut rest, mut start) = (self.len(), self.in_memory(), BytesMut::new());
        while (start.len() as u64) < enough {
            match timeout_at(deadline, rest.next_bytes()).await {
                Ok(Some(Ok(chunk))) => start.extend_from_slice(&chunk),
                Ok(Some(Err(cut))) => {
                    rest = Self::failed(cut);
                    break;
                }
                Ok(None) => {
                    let len = start.len() as u64;
                    return (Self::Full(start.freeze()), len);
                }
                Err(_) => break,
            }
        }
        let in_hand = start.len() as u64;
        (Self::Stream { len, pieces: Box::pin(rest.after(start.freeze())) }, in_hand)
    }
}

impl Stream for Body {
    type Item = io::Result<Piece>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.get_mut() {
            Self::Full(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Piece::Bytes(std::mem::take(bytes)))))
            }
            Self::Download(download) => download.poll_next(cx).map_ok(Piece::Bytes),
            Self::Stream { pieces, .. } => pieces.poll_next_unpin(cx),
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.get_mut().poll_bytes(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Full(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        self.len().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
