//! A message's content: in hand, in a file, or still arriving.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use offramp_http::Fields;
use tokio::time::{Instant, timeout_at};

use crate::{BodyFile, Pipe, Reader};

/// A body that is arriving on a socket.
pub trait Download: Send {
    fn length(&self) -> Option<u64>;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Piece>>>;

    /// From now on the sender may get only about this far ahead of the reader. It takes `CAP_NET_ADMIN`,
    /// which any node that hands off has.
    fn limit_lead(&mut self, bytes: usize);

    /// The next bytes, without their leaving the kernel. `None` if they must be read instead.
    fn poll_splice(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Pipe>>>;
}

pub enum Piece {
    Bytes(Bytes),
    File(Arc<BodyFile>, Range<u64>),
    /// They come last, also after a stated length. HTTP/1.1 has them only after chunks.
    Trailers(Box<Fields>),
}

impl Piece {
    pub fn length(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
            Self::Trailers(_) => 0,
        }
    }

    /// `part` must lie within it.
    fn slice(self, part: Range<u64>) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes.slice(part.start as usize..part.end as usize)),
            Self::File(file, range) => {
                Self::File(file, range.start + part.start..range.start + part.end)
            }
            Self::Trailers(_) => self,
        }
    }
}

pub enum Body {
    Full(Bytes),
    File(Arc<BodyFile>, Range<u64>),
    Download(Box<dyn Download>),
    /// An error ends the stream, and means that the body was cut.
    Stream {
        len: Option<u64>,
        pieces: BoxStream<'static, io::Result<Piece>>,
    },
}

impl Body {
    pub const EMPTY: Self = Self::Full(Bytes::new());

    pub fn failed(error: io::Error) -> Self {
        Self::Stream { len: None, pieces: stream::iter([Err(error)]).boxed() }
    }

    /// A body that has nothing left but these.
    pub fn of_trailers(trailers: Option<Box<Fields>>) -> Self {
        let pieces = stream::iter(trailers.map(|fields| Ok(Piece::Trailers(fields))));
        Self::Stream { len: None, pieces: pieces.boxed() }
    }

    #[inline]
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::File(_, range) => Some(range.end - range.start),
            Self::Download(download) => download.length(),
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
            let within = |offset: u64| offset.saturating_sub(at).min(piece.length());
            let (part, next) = (within(skip)..within(end), at + piece.length());
            Ok(Some((piece.slice(part), (body, next))))
        });
        Self::Stream { len, pieces: pieces.boxed() }
    }

    /// The same content, with what lies in files read out.
    pub fn in_memory(self) -> Self {
        if let Self::Full(_) | Self::Download(_) = self {
            return self;
        }
        let len = self.length();
        Reader::new(self).into_body(len)
    }

    /// For a body from the network, or one that is [`Self::in_memory`]. It leaves trailers out.
    pub async fn next_bytes(&mut self) -> Option<io::Result<Bytes>> {
        match self.next().await? {
            Ok(Piece::Bytes(bytes)) => Some(Ok(bytes)),
            Ok(Piece::File(..)) => Some(Err(io::Error::other("a file's content was not read out"))),
            Ok(Piece::Trailers(_)) => None,
            Err(error) => Some(Err(error)),
        }
    }

    /// Reads ahead until `enough` bytes are in hand, the body ends, or `deadline` passes.
    /// Returns the same body, `Full` if it ended, and the number of bytes in hand.
    pub async fn read_ahead(self, enough: u64, deadline: Instant) -> (Self, u64) {
        if let (Self::Full(_), Some(len)) = (&self, self.length()) {
            return (self, len);
        }
        let (len, mut rest, mut start) = (self.length(), self.in_memory(), BytesMut::new());
        while (start.len() as u64) < enough {
            match timeout_at(deadline, rest.next()).await {
                Ok(Some(Ok(Piece::Bytes(chunk)))) => start.extend_from_slice(&chunk),
                Ok(Some(Ok(other))) => {
                    let pieces = stream::iter([Ok(other)]).chain(rest).boxed();
                    rest = Self::Stream { len: None, pieces };
                    break;
                }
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
            Self::File(file, range) => {
                let range = std::mem::take(range);
                Poll::Ready((!range.is_empty()).then(|| Ok(Piece::File(file.clone(), range))))
            }
            Self::Download(download) => download.poll_next(cx),
            Self::Stream { pieces, .. } => pieces.poll_next_unpin(cx),
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::EMPTY
    }
}
