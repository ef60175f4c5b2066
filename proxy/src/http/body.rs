//! A message's content: in hand, or still arriving.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::{Duration, Instant, timeout, timeout_at};

pub enum Body {
    Full(Bytes),
    /// An error ends the stream, and means that the body was cut.
    Stream {
        len: Option<u64>,
        chunks: BoxStream<'static, io::Result<Bytes>>,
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
        let chunks = stream::try_unfold(body.into_data_stream(), move |mut chunks| async move {
            let chunk = timeout(patience, chunks.try_next()).await?.map_err(io::Error::other)?;
            Ok(chunk.map(|chunk| (chunk, chunks)))
        });
        Self::Stream { len, chunks: chunks.boxed() }
    }

    pub fn len(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Stream { len, .. } => *len,
        }
    }

    /// Reads ahead until `enough` bytes are in hand, the body ends, or `deadline` passes.
    /// Returns the same body, `Full` if it ended, and the number of bytes in hand.
    pub async fn read_ahead(self, enough: u64, deadline: Instant) -> (Self, u64) {
        let Self::Stream { len, mut chunks } = self else {
            let len = self.len().unwrap_or(0);
            return (self, len);
        };
        let mut start = BytesMut::new();
        while (start.len() as u64) < enough {
            match timeout_at(deadline, chunks.next()).await {
                Ok(Some(Ok(chunk))) => start.extend_from_slice(&chunk),
                Ok(Some(Err(cut))) => {
                    chunks = stream::iter([Err(cut)]).boxed();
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
        (
            Self::Stream { len, chunks: stream::iter([Ok(start.freeze())]).chain(chunks).boxed() },
            in_hand,
        )
    }
}

impl Stream for Body {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.get_mut() {
            Self::Full(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes))))
            }
            Self::Stream { chunks, .. } => chunks.poll_next_unpin(cx),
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
        self.poll_next(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Full(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        self.len().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
