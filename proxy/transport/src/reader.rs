//! Gives any body as bytes, and reads no more of a file than is asked for.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};

use crate::{Body, BodyFile, Piece};

/// The most that is read from a file at once.
const READ_SIZE: usize = 128 << 10;

pub struct Reader {
    /// In this order: the bytes in hand, those that the disk is asked for, the rest of their file.
    in_hand: Bytes,
    reading: Option<BoxFuture<'static, io::Result<Bytes>>>,
    file: Option<(Arc<BodyFile>, Range<u64>)>,
    rest: Body,
}

impl Reader {
    #[inline]
    pub fn new(body: Body) -> Self {
        Self { in_hand: Bytes::new(), reading: None, file: None, rest: body }
    }

    /// Up to `most` bytes. They are none only if that is 0, which tells whether the body has ended.
    pub fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<Option<io::Result<Bytes>>> {
        while self.in_hand.is_empty() {
            if let Some(reading) = &mut self.reading {
                let read = ready!(reading.poll_unpin(cx));
                self.reading = None;
                self.in_hand = read?;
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
                match ready!(self.rest.poll_next_unpin(cx)?) {
                    Some(Piece::Bytes(bytes)) => self.in_hand = bytes,
                    Some(Piece::File(file, range)) => self.file = Some((file, range)),
                    None => return Poll::Ready(None),
                }
            }
        }
        Poll::Ready(Some(Ok(self.in_hand.split_to(most.min(self.in_hand.len())))))
    }
}
