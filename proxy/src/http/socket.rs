//! A client's TCP socket. Reading and writing take `&self`, so an upload and its response can
//! run side by side.

use std::io::{self, ErrorKind, IoSlice};
use std::net::Shutdown;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use nix::sys::sendfile::sendfile;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::BodyFile;
use crate::sys::tcp;

/// The most that the kernel queues beyond what the client has room for. Without a limit, a thousand
/// stalled clients take all of `tcp_mem`, and the others stall too.
const MAX_UNSENT: u32 = 512 << 10;

pub struct Socket(TcpStream);

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT)?;
        Ok(Self(stream))
    }

    pub fn into_std(self) -> io::Result<std::net::TcpStream> {
        self.0.into_std()
    }

    /// Appends up to about `room` bytes to `buffer`. Returns 0 once the client has stopped sending.
    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        // A client that never pauses must not keep the worker to itself.
        tokio::task::coop::consume_budget().await;
        loop {
            // An idle connection holds no buffer.
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
            self.0.readable().await?;
            buffer.reserve(room);
            match self.0.try_read_buf(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    /// Writes all of `parts`, unless the client takes nothing for `patience`.
    pub async fn write<const N: usize>(
        &self,
        parts: [&[u8]; N],
        patience: Duration,
    ) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            match self.0.try_write_vectored(slices) {
                Ok(written) => IoSlice::advance_slices(&mut slices, written),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.writable(patience).await?
                }
                Err(error) => return Err(error),
            }
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    /// Sends part of a file without copying it, and adds each byte to `sent`.
    pub async fn send_file(
        &self,
        file: &Arc<BodyFile>,
        mut range: Range<u64>,
        patience: Duration,
        sent: &mut u64,
    ) -> io::Result<()> {
        const STEP: u64 = 1 << 20;
        while !range.is_empty() {
            let step = range.start..range.end.min(range.start + STEP);
            file.bring_in(step.clone()).await?;
            let (mut offset, len) = (step.start as libc::off_t, (step.end - step.start) as usize);
            match self.0.try_io(Interest::WRITABLE, || {
                Ok(sendfile(&self.0, &***file, Some(&mut offset), len)?)
            }) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(written) => {
                    (range.start, *sent) = (range.start + written as u64, *sent + written as u64)
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.writable(patience).await?
                }
                Err(error) => return Err(error),
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// The kernel wakes a writer only when much of its queue has gone, so a slow reader is told
    /// from a stalled one by what it acknowledges.
    async fn writable(&self, patience: Duration) -> io::Result<()> {
        let mut queued = tcp::unacknowledged(self.as_fd())?;
        loop {
            if let Ok(ready) = timeout(patience, self.0.writable()).await {
                return ready;
            }
            let before = std::mem::replace(&mut queued, tcp::unacknowledged(self.as_fd())?);
            if queued == before {
                return Err(ErrorKind::TimedOut.into());
            }
        }
    }

    /// Waits until the client has acknowledged all that was written, or nothing for `patience`.
    /// The kernel has no event for this.
    pub async fn acknowledged(&self, patience: Duration) -> io::Result<()> {
        let (started, mut progress) = (Instant::now(), (usize::MAX, Instant::now()));
        loop {
            let queued = tcp::unacknowledged(self.as_fd())?;
            if queued == 0 {
                return Ok(());
            }
            if self.was_reset() {
                return Err(ErrorKind::ConnectionReset.into());
            }
            if queued < progress.0 {
                progress = (queued, Instant::now());
            } else if progress.1.elapsed() > patience {
                return Err(ErrorKind::TimedOut.into());
            }
            sleep((started.elapsed() / 8).min(Duration::from_millis(250))).await;
        }
    }

    /// Whether the connection is over though we have not closed it.
    pub fn was_reset(&self) -> bool {
        tcp::info(self.as_fd()).is_ok_and(|info| info.state == tcp::CLOSE)
    }

    pub fn finish_sending(&self) -> io::Result<()> {
        SockRef::from(&self.0).shutdown(Shutdown::Write)
    }

    /// Makes dropping the socket send a reset, and throw away whatever is unsent.
    pub fn reset_on_drop(&self) {
        // It fails only on a socket that is already dead.
        let _ = SockRef::from(&self.0).set_linger(Some(Duration::ZERO));
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
