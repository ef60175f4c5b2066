//! Writes to a client. No body is copied on the way, but into the records that TLS encrypts.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use nix::sys::sendfile::sendfile;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::task::coop::consume_budget;
use tokio::time::Instant;

use super::{Batch, Socket};
use crate::sys::tcp;
use crate::{BodyFile, Pipe};

/// How much plaintext is encrypted before the socket must have taken it.
const TLS_STEP: usize = 128 << 10;

impl Socket {
    /// Encrypts and sends without waiting. What the kernel does not take becomes the backlog.
    pub(super) fn send_encrypted(&self, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let mut session = self.tls.as_ref().ok_or(ErrorKind::Unsupported)?.lock();
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        session.encrypt(parts, |records| {
            // Records are longer than their data, so this is 0 for the last ones at the latest.
            left = left.saturating_sub(records.len());
            let more = if left > 0 { libc::MSG_MORE } else { 0 };
            // The flush of the backlog will find any error again.
            let socket = SockRef::from(&self.stream);
            socket.send_with_flags(records, more | libc::MSG_NOSIGNAL).unwrap_or(0)
        })
    }

    /// Over TLS only. It leaves `batch` empty, and may leave a [backlog](Self::backlog).
    pub fn send_batch(&self, batch: &mut Batch) -> io::Result<()> {
        let sent = self.send_encrypted(&batch.parts());
        batch.clear();
        sent
    }

    /// The bytes that TLS has ready, and the kernel has not taken.
    pub fn backlog(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| tls.lock().outgoing.len())
    }

    /// Returns whether the backlog has gone.
    pub(super) fn try_flush(&self) -> io::Result<bool> {
        let Some(mut session) = self.tls.as_ref().map(|tls| tls.lock()) else { return Ok(true) };
        while !session.outgoing.is_empty() {
            match self.stream.try_write(&session.outgoing) {
                Ok(written) => session.outgoing.advance(written),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// It waits for as long as it takes.
    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.try_flush()? {
            ready!(self.poll_ready(cx, Interest::WRITABLE))?;
        }
        Poll::Ready(Ok(()))
    }

    pub(super) async fn flush(&self, patience: Duration) -> io::Result<()> {
        while !self.try_flush()? {
            Box::pin(self.writable(patience)).await?;
        }
        consume_budget().await;
        Ok(())
    }

    /// Writes all of `parts`, unless the client takes nothing for `patience`.
    pub async fn write<const N: usize>(
        &self,
        mut parts: [&[u8]; N],
        patience: Duration,
    ) -> io::Result<()> {
        self.write_with(&mut parts, 0, patience).await
    }

    /// The same. After a failure, `parts` are what the socket has not taken.
    pub fn write_from<const N: usize>(
        &self,
        parts: &mut [&[u8]; N],
        patience: Duration,
    ) -> impl Future<Output = io::Result<()>> {
        self.write_with(parts, 0, patience)
    }

    /// The bytes that the socket has taken, and the client has not acknowledged.
    pub fn undelivered(&self) -> u64 {
        (self.backlog() + tcp::unacknowledged(self.stream.as_fd()).unwrap_or(0)) as u64
    }

    async fn write_with<const N: usize>(
        &self,
        parts: &mut [&[u8]; N],
        flags: libc::c_int,
        patience: Duration,
    ) -> io::Result<()> {
        while parts.iter().any(|part| !part.is_empty()) {
            if self.is_plain() {
                let socket = SockRef::from(&self.stream);
                let flags = flags | libc::MSG_NOSIGNAL;
                let send = || socket.send_vectored_with_flags(&parts.map(IoSlice::new), flags);
                let written = self.when_writable(send, patience).await?;
                take(parts, written);
            } else {
                self.send_encrypted(&take(parts, TLS_STEP).map(IoSlice::new))?;
                self.flush(patience).await?;
            }
        }
        Ok(())
    }

    async fn when_writable(
        &self,
        mut send: impl FnMut() -> io::Result<usize>,
        patience: Duration,
    ) -> io::Result<usize> {
        loop {
            match self.stream.try_io(Interest::WRITABLE, &mut send) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(written) => {
                    consume_budget().await;
                    return Ok(written);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    Box::pin(self.writable(patience)).await?
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// For a socket that [`Self::is_plain`]. It adds each byte to `sent`.
    pub async fn send_pipe(
        &self,
        mut pipe: Pipe,
        patience: Duration,
        sent: &mut u64,
    ) -> io::Result<()> {
        while !pipe.is_empty() {
            *sent += self.when_writable(|| pipe.drain(&self.stream), patience).await? as u64;
        }
        Ok(())
    }

    /// Sends `before` and then part of a file, which must not be empty. It adds each byte of that to `sent`.
    pub async fn send_file(
        &self,
        mut before: [&[u8]; 2],
        (file, mut range): (Arc<BodyFile>, Range<u64>),
        patience: Duration,
        sent: &mut u64,
    ) -> io::Result<()> {
        const STEP: u64 = 1 << 20;
        /// How long pages that were found in the page cache are taken to stay there.
        const TRUST: Duration = Duration::from_millis(100);
        while !range.is_empty() && !self.is_plain() {
            let [first, second] = std::mem::take(&mut before);
            let room = TLS_STEP - (first.len() + second.len()).min(TLS_STEP / 2);
            let bytes = file.read(range.start..range.end.min(range.start + room as u64)).await?;
            let mut parts = [first, second, &bytes];
            let written = self.write_from(&mut parts, patience).await;
            *sent += (bytes.len() - parts[2].len()) as u64;
            written?;
            range.start += bytes.len() as u64;
        }
        self.write_with(&mut before, libc::MSG_MORE, patience).await?;
        let (mut step, mut found) = (0..0, Instant::now());
        while !range.is_empty() {
            step.start = range.start;
            if step.is_empty() || found.elapsed() > TRUST {
                step.end = range.end.min(range.start + STEP);
                file.bring_in(step.clone()).await?;
                found = Instant::now();
            }
            let (mut offset, len) = (step.start as libc::off_t, (step.end - step.start) as usize);
            let send = || Ok(sendfile(&self.stream, &**file, Some(&mut offset), len)?);
            let written = self.when_writable(send, patience).await? as u64;
            range.start += written;
            *sent += written;
        }
        Ok(())
    }
}

/// Takes up to `most` bytes off the front of `parts`.
fn take<'a, const N: usize>(parts: &mut [&'a [u8]; N], mut most: usize) -> [&'a [u8]; N] {
    parts.each_mut().map(|part| {
        let taken = part.split_off(..most.min(part.len())).unwrap_or_default();
        most -= taken.len();
        taken
    })
}
