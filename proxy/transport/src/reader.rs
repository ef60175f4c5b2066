//! Gives any body as bytes, and reads no more of a file than is asked for.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use offramp_http::Fields;

use crate::{Body, BodyFile, Piece};

/// The most that is read from a file at once.
const READ_SIZE: usize = 128 << 10;

pub struct Reader {
    /// In this order: the bytes in hand, those that the disk is asked for, the rest of their file.
    in_hand: Bytes,
    reading: Option<BoxFuture<'static, io::Result<Bytes>>>,
    file: Option<(Arc<BodyFile>, Range<u64>)>,
    rest: Body,
    /// Set once the body has ended, if it has any.
    pub trailers: Option<Box<Fields>>,
}

impl Reader {
    #[inline]
    pub fn new(body: Body) -> Self {
        Self { in_hand: Bytes::new(), reading: None, file: None, rest: body, trailers: None }
    }

    /// `bytes` were the last that it gave, and it gives them again.
    pub fn put_back(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.in_hand = [bytes, std::mem::take(&mut self.in_hand)].concat().into();
        }
    }

    /// What is left, which has this length.
    pub fn into_body(mut self, len: Option<u64>) -> Body {
        let pieces = stream::poll_fn(move |cx| {
            self.poll_next(cx, usize::MAX).map(|next| match next {
                Some(bytes) => Some(bytes.map(Piece::Bytes)),
                None => self.trailers.take().map(|fields| Ok(Piece::Trailers(fields))),
            })
        });
        Body::Stream { len, pieces: pieces.boxed() }
    }

    /// Up to `most` bytes. They are none only if that is 0, which tells whether the body has ended.
    /// An end or a failure is given again at each call.
    pub fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<Option<io::Result<Bytes>>> {
        while self.in_hand.is_empty() {
            if let Some(reading) = &mut self.reading {
                let read = ready!(reading.poll_unpin(cx));
                self.reading = None;
                match read {
                    Ok(bytes) => self.in_hand = bytes,
                    Err(error) => return self.fail(error),
                }
            } else if let Some((file, range)) =
                self.file.as_mut().filter(|(_, range)| !range.is_empty())
            {
                if most == 0 {
                    break;
                }
                let part = |len: usize| range.start..range.end.min(range.start + len as u64);
                if let Some(bytes) = file.read_at_once(part(most.min(READ_SIZE))) {
                    range.start += bytes.len() as u64;
                    self.in_hand = bytes;
                } else {
                    let (file, part) = (file.clone(), part(READ_SIZE));
                    range.start = part.end;
                    self.reading = Some(async move { file.read(part).await }.boxed());
                }
            } else {
                match ready!(self.rest.poll_next_unpin(cx)) {
                    Some(Ok(Piece::Bytes(bytes))) => self.in_hand = bytes,
                    Some(Ok(Piece::File(file, range))) => self.file = Some((file, range)),
                    Some(Ok(Piece::Trailers(fields))) => self.trailers = Some(fields),
                    Some(Err(error)) => return self.fail(error),
                    None => {
                        self.rest = Body::EMPTY;
                        return Poll::Ready(None);
                    }
                }
            }
        }
        Poll::Ready(Some(Ok(self.in_hand.split_to(most.min(self.in_hand.len())))))
    }

    fn fail(&mut self, error: io::Error) -> Poll<Option<io::Result<Bytes>>> {
        self.file = None;
        self.rest = Body::failed(error.kind().into());
        Poll::Ready(Some(Err(error)))
    }
}
