//! A response's body on its way in.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use offramp_http::Framing;
use offramp_http::http1::{Decoded, Decoder};
use offramp_transport::sys::tcp;
use offramp_transport::{Body, Download, Piece, Pipe};
use tokio::io::Interest;
use tokio::time::{Sleep, sleep};

use crate::exchange::Release;
use crate::link::Link;

const READ_SIZE: u64 = 128 << 10;
/// Less is cheaper to copy.
const MIN_SPLICE: u64 = 16 << 10;

struct Arriving {
    /// `None` once the body has ended or failed.
    link: Option<(Box<Link>, Release)>,
    /// `None` if the body ends when the connection does.
    decoder: Option<Decoder>,
    len: Option<u64>,
    patience: Duration,
    /// Runs only while the server is waited for.
    stall: Option<Pin<Box<Sleep>>>,
    /// Its socket's buffer can no longer grow, so it is not used again.
    is_limited: bool,
}

pub fn body(
    mut link: Box<Link>,
    framing: Option<Framing>,
    patience: Duration,
    release: Release,
) -> Body {
    let len = framing.and_then(Framing::length);
    if let Some(len) = len.filter(|len| *len <= link.unread.len() as u64) {
        let whole = link.unread.split_to(len as usize).freeze();
        release.release(link);
        return Body::Full(whole);
    }
    let (link, decoder) = (Some((link, release)), framing.map(Decoder::lenient));
    let arriving = Arriving { link, decoder, len, patience, stall: None, is_limited: false };
    Body::Download(Box::new(arriving))
}

impl Arriving {
    fn finish(&mut self) {
        let is_sound = self.decoder.as_ref().is_none_or(|decoder| !decoder.has_mended());
        if let Some((link, release)) = self.link.take().filter(|_| is_sound && !self.is_limited) {
            release.release(link);
        }
    }

    fn poll_stall<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let stall = self.stall.get_or_insert_with(|| Box::pin(sleep(self.patience)));
        stall.as_mut().poll(cx).map(|()| Err(ErrorKind::TimedOut.into()))
    }

    /// Whoever knows the length may never ask for what follows the last byte.
    fn finish_if_whole(&mut self) {
        if let Some(0) = self.decoder.as_mut().and_then(Decoder::left) {
            self.finish();
        }
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Piece>>> {
        while let Some((link, _)) = &mut self.link {
            let decoded = match &mut self.decoder {
                Some(decoder) => {
                    decoder.take(&mut link.unread).map_err(|_| ErrorKind::InvalidData)?
                }
                None if link.unread.is_empty() => Decoded::Pending,
                None => Decoded::Data(link.unread.split().freeze()),
            };
            let room = self.len.unwrap_or(READ_SIZE / 2).min(READ_SIZE) as usize;
            match decoded {
                Decoded::Data(data) => return Poll::Ready(Ok(Some(Piece::Bytes(data)))),
                Decoded::End => {
                    self.finish();
                    let trailers = self.decoder.as_mut().and_then(Decoder::take_trailers);
                    return Poll::Ready(Ok(trailers.map(Piece::Trailers)));
                }
                Decoded::Pending => match link.poll_fill(cx, room)? {
                    Poll::Ready(0) if self.decoder.is_some() => {
                        return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
                    }
                    Poll::Ready(0) => self.finish(),
                    Poll::Ready(_) => self.stall = None,
                    Poll::Pending => return self.poll_stall(cx),
                },
            }
        }
        Poll::Ready(Ok(None))
    }
}

impl Download for Arriving {
    fn length(&self) -> Option<u64> {
        self.len
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Piece>>> {
        let next = ready!(self.poll_data(cx));
        self.stall = None;
        if next.is_err() {
            self.link = None;
        }
        self.finish_if_whole();
        Poll::Ready(next.transpose())
    }

    fn limit_lead(&mut self, bytes: usize) {
        if let Some((link, _)) = &self.link {
            self.is_limited =
                link.wire.with_tcp(|socket| tcp::fix_receive_buffer(socket.as_fd(), bytes)).is_ok();
        }
    }

    fn poll_splice(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Pipe>>> {
        let (Some((link, _)), Some(left @ MIN_SPLICE..)) =
            (&self.link, self.decoder.as_mut().and_then(Decoder::left))
        else {
            return Poll::Ready(Ok(None));
        };
        while link.unread.is_empty() && link.wire.is_plain() {
            if link.wire.with_tcp(|tcp| tcp.poll_read_ready(cx))?.is_pending() {
                return self.poll_stall(cx);
            }
            let Some(mut pipe) = Pipe::take() else { break };
            match link.wire.with_tcp(|tcp| tcp.try_io(Interest::READABLE, || pipe.fill(tcp, *left)))
            {
                Ok(0) => return Poll::Ready(Err(ErrorKind::UnexpectedEof.into())),
                Ok(len) => *left -= len as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(error) => return Poll::Ready(Err(error)),
            }
            self.stall = None;
            self.finish_if_whole();
            return Poll::Ready(Ok(Some(pipe)));
        }
        Poll::Ready(Ok(None))
    }
}
