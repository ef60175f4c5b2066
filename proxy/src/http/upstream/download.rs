//! A response's body on its way in.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::Interest;
use tokio::time::{Sleep, sleep, timeout};

use super::Link;
use crate::http::Body;
use crate::http::chunked::{Decoded, Decoder};
use crate::http::pipe::Pipe;
use crate::http::request::Framing;

const READ_SIZE: u64 = 128 << 10;
/// Less is cheaper to copy.
const MIN_SPLICE: u64 = 16 << 10;

pub struct Download {
    /// `None` once the body has ended or failed. The function takes it back in the first case.
    link: Option<(Link, Box<dyn FnOnce(Link) + Send>)>,
    /// `None` if the body ends when the connection does.
    decoder: Option<Decoder>,
    pub len: Option<u64>,
    patience: Duration,
    /// Runs only while the server is waited for.
    stall: Option<Pin<Box<Sleep>>>,
}

impl Download {
    pub(super) fn body(
        mut link: Link,
        framing: Option<Framing>,
        patience: Duration,
        release: impl FnOnce(Link) + Send + 'static,
    ) -> Body {
        let len = framing.and_then(Framing::len);
        if let Some(len) = len.filter(|len| *len <= link.unread.len() as u64) {
            let whole = link.unread.split_to(len as usize).freeze();
            release(link);
            return Body::Full(whole);
        }
        let (link, decoder) =
            (Some((link, Box::new(release) as Box<_>)), framing.map(Decoder::new));
        Body::Download(Box::new(Self { link, decoder, len, patience, stall: None }))
    }

    fn finish(&mut self) {
        self.link.take().into_iter().for_each(|(link, release)| release(link));
    }

    /// Whoever knows the length may never ask for what follows the last byte.
    fn finish_if_whole(&mut self) {
        if let Some(Decoder::Length { left: 0 }) = self.decoder {
            self.finish();
        }
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let next = ready!(self.poll_data(cx));
        self.stall = None;
        if next.is_err() {
            self.link = None;
        }
        self.finish_if_whole();
        Poll::Ready(next.transpose())
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        while let Some((link, _)) = &mut self.link {
            let decoded = match &mut self.decoder {
                Some(decoder) => {
                    decoder.take_padded(&mut link.unread).map_err(|_| ErrorKind::InvalidData)?
                }
                None if link.unread.is_empty() => Decoded::Pending,
                None => Decoded::Data(link.unread.split().freeze()),
            };
            let room = self.len.unwrap_or(READ_SIZE / 2).min(READ_SIZE) as usize;
            match decoded {
                Decoded::Data(data) => return Poll::Ready(Ok(Some(data))),
                Decoded::End => self.finish(),
                Decoded::Pending => match link.poll_fill(cx, room)? {
                    Poll::Ready(0) if self.decoder.is_some() => {
                        return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
                    }
                    Poll::Ready(0) => self.finish(),
                    Poll::Ready(_) => self.stall = None,
                    Poll::Pending => {
                        let stall =
                            self.stall.get_or_insert_with(|| Box::pin(sleep(self.patience)));
                        return stall.as_mut().poll(cx).map(|()| Err(ErrorKind::TimedOut.into()));
                    }
                },
            }
        }
        Poll::Ready(Ok(None))
    }

    /// The next bytes, without their leaving the kernel. `None` if they must be read instead.
    pub async fn splice(&mut self) -> io::Result<Option<Pipe>> {
        let (Some((link, _)), Some(Decoder::Length { left: left @ MIN_SPLICE.. })) =
            (&self.link, &mut self.decoder)
        else {
            return Ok(None);
        };
        while link.unread.is_empty() && link.wire.is_plain() {
            timeout(self.patience, poll_fn(|cx| link.wire.with_tcp(|tcp| tcp.poll_read_ready(cx))))
                .await??;
            let Some(mut pipe) = Pipe::take() else { break };
            match link.wire.with_tcp(|tcp| tcp.try_io(Interest::READABLE, || pipe.fill(tcp, *left)))
            {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => *left -= len as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(error) => return Err(error),
            }
            self.stall = None;
            self.finish_if_whole();
            return Ok(Some(pipe));
        }
        Ok(None)
    }
}
