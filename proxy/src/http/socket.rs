//! A client's TCP socket, with or without TLS. Reading and writing take `&self`, so an upload and
//! its response can run side by side.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::net::Shutdown;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use nix::sys::sendfile::sendfile;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::BodyFile;
use super::pipe::Pipe;
use crate::handoff::FirstFlight;
use crate::sys::tcp;
use crate::tls::{self, Handshake, Session};

/// The most that the kernel queues beyond what the client has room for. Without a limit, a thousand
/// stalled clients take all of `tcp_mem`, and the others stall too.
const MAX_UNSENT: u32 = 512 << 10;

/// How many times longer a client may pause, as a player does, than it may fall silent.
pub const PAUSES: u32 = 10;
/// How much plaintext is encrypted before it is written.
const TLS_STEP: usize = 64 << 10;
/// How long a session ticket waits for a response to go with.
const TICKET_WAIT: Duration = Duration::from_millis(20);

pub struct Socket {
    stream: TcpStream,
    tls: Option<Box<Mutex<Session>>>,
    /// Set if the socket has been restored.
    first_flight: Option<Box<Mutex<FirstFlight>>>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT)?;
        Ok(Self { stream, tls: None, first_flight: None })
    }

    pub fn restored(
        stream: TcpStream,
        tls: Option<Session>,
        first_flight: FirstFlight,
    ) -> io::Result<Self> {
        Ok(Self {
            tls: tls.map(|tls| Box::new(tls.into())),
            first_flight: Some(Box::new(first_flight.into())),
            ..Self::new(stream)?
        })
    }

    /// Returns whether the client has chosen HTTP/2.
    pub async fn accept_tls(
        &mut self,
        config: s2n_tls::config::Config,
        patience: Duration,
    ) -> io::Result<bool> {
        let (mut handshake, mut arrived) = (Handshake::new(config), BytesMut::new());
        loop {
            if self.read(&mut arrived, 4096).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let (output, outcome) = handshake.advance(&arrived.split());
            self.write([&output], patience).await?;
            if let Some(session) = outcome.transpose()? {
                return Ok(self.tls.insert(Box::new(session.into())).get_mut().is_http2());
            }
        }
    }

    /// Takes the TLS session out, if there is one. After that only [`Self::into_std`] is of use.
    pub fn export_tls(&mut self) -> io::Result<Option<tls::State>> {
        Ok(self.tls.as_mut().map(|tls| tls.get_mut().export()).transpose()?)
    }

    pub fn into_std(self) -> io::Result<std::net::TcpStream> {
        self.stream.into_std()
    }

    /// Appends up to about `room` bytes to `buffer`. Returns 0 once the client has stopped sending.
    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        loop {
            // A client that never pauses must not keep the worker to itself.
            tokio::task::coop::consume_budget().await;
            match self.try_read(buffer, room) {
                Ok(Some(len)) => return Ok(len),
                Ok(None) => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
            // An idle connection holds no buffer.
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
            let has_ticket = self.tls.as_ref().is_some_and(|tls| {
                let mut session = tls.lock();
                session.rest();
                !session.buffers().outgoing.is_empty()
            });
            if has_ticket && Box::pin(timeout(TICKET_WAIT, self.stream.readable())).await.is_err() {
                self.try_flush().or_else(|error| {
                    if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) }
                })?;
            } else {
                self.ready(Interest::READABLE).await?;
            }
        }
    }

    /// `None` if only part of a record has come.
    fn try_read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<Option<usize>> {
        let receive = |buffer: &mut BytesMut| self.receive(buffer, room);
        let Some(mut session) = self.tls.as_ref().map(|tls| tls.lock()) else {
            return receive(buffer).map(Some);
        };
        match session.decrypt(buffer)? {
            // A request shows its own end, so a missing `close_notify` hides nothing.
            None => Ok((receive(&mut session.buffers().incoming)? == 0).then_some(0)),
            decrypted => Ok(decrypted),
        }
    }

    /// A read that leaves room has emptied the socket. Telling tokio so spares the call that would find that out.
    fn receive(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        let mut received = None;
        let result = self.stream.try_io(Interest::READABLE, || {
            buffer.reserve(room);
            let len = *received.insert(self.stream.try_read_buf(buffer)?);
            if (1..room).contains(&len) { Err(ErrorKind::WouldBlock.into()) } else { Ok(len) }
        });
        received.map_or(result, Ok)
    }

    /// Waits for the socket, and meanwhile looks after a restored one's first flight.
    async fn ready(&self, interest: Interest) -> io::Result<()> {
        let ready = || {
            poll_fn(move |cx| {
                if interest.is_readable() {
                    self.stream.poll_read_ready(cx)
                } else {
                    self.stream.poll_write_ready(cx)
                }
            })
        };
        while let Some(due) = self.check_first_flight()? {
            if let Ok(ready) = Box::pin(timeout_at(due, ready())).await {
                return ready;
            }
        }
        ready().await
    }

    fn check_first_flight(&self) -> io::Result<Option<Instant>> {
        self.first_flight.as_ref().map_or(Ok(None), |flight| flight.lock().check(self.as_fd()))
    }

    /// Writes what TLS has ready, until the kernel takes no more.
    fn try_flush(&self) -> io::Result<()> {
        let Some(session) = self.tls.as_ref().map(|tls| tls.lock()) else { return Ok(()) };
        let outgoing = &mut session.buffers().outgoing;
        while !outgoing.is_empty() {
            outgoing.advance(self.stream.try_write(outgoing)?);
        }
        Ok(())
    }

    async fn flush(&self, patience: Duration) -> io::Result<()> {
        while let Err(error) = self.try_flush() {
            if error.kind() != ErrorKind::WouldBlock {
                return Err(error);
            }
            self.writable(patience).await?;
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    async fn write_encrypted(
        &self,
        tls: &Mutex<Session>,
        parts: &[&[u8]],
        patience: Duration,
    ) -> io::Result<()> {
        // Short parts share a record.
        let joined = (parts.iter().map(|part| part.len()).sum::<usize>() <= TLS_STEP / 4)
            .then(|| parts.concat());
        for part in joined
            .iter()
            .map(Vec::as_slice)
            .chain(parts.iter().copied().filter(|_| joined.is_none()))
        {
            for step in part.chunks(TLS_STEP) {
                tls.lock().encrypt(step)?;
                if step.len() == TLS_STEP {
                    self.flush(patience).await?;
                }
            }
        }
        self.flush(patience).await
    }

    /// Writes all of `parts`, unless the client takes nothing for `patience`.
    pub fn write<const N: usize>(
        &self,
        parts: [&[u8]; N],
        patience: Duration,
    ) -> impl Future<Output = io::Result<()>> {
        self.write_with(parts, 0, patience)
    }

    /// The same, for bytes that should share a segment with what follows at once.
    pub fn write_start<const N: usize>(
        &self,
        parts: [&[u8]; N],
        patience: Duration,
    ) -> impl Future<Output = io::Result<()>> {
        self.write_with(parts, libc::MSG_MORE, patience)
    }

    async fn write_with<const N: usize>(
        &self,
        parts: [&[u8]; N],
        flags: libc::c_int,
        patience: Duration,
    ) -> io::Result<()> {
        if let Some(tls) = &self.tls {
            return Box::pin(self.write_encrypted(tls, &parts, patience)).await;
        }
        let mut slices = parts.map(IoSlice::new);
        let mut slices = &mut slices[..];
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            let send = || {
                SockRef::from(&self.stream)
                    .send_vectored_with_flags(slices, flags | libc::MSG_NOSIGNAL)
            };
            let written = self.when_writable(send, patience).await?;
            IoSlice::advance_slices(&mut slices, written);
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
                    tokio::task::coop::consume_budget().await;
                    return Ok(written);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    Box::pin(self.writable(patience)).await?
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn is_plain(&self) -> bool {
        self.tls.is_none()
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

    /// Sends part of a file, without copying it unless it must be encrypted, and
    /// adds each byte to `sent`.
    pub async fn send_file(
        &self,
        file: &Arc<BodyFile>,
        mut range: Range<u64>,
        patience: Duration,
        sent: &mut u64,
    ) -> io::Result<()> {
        const STEP: u64 = 1 << 20;
        /// How long pages that were found in the page cache are taken to stay there.
        const TRUST: Duration = Duration::from_millis(100);
        while !range.is_empty() && self.tls.is_some() {
            let bytes =
                file.read(range.start..range.end.min(range.start + 2 * TLS_STEP as u64)).await?;
            self.write([&bytes], patience).await?;
            (range.start, *sent) = (range.start + bytes.len() as u64, *sent + bytes.len() as u64);
        }
        let (mut step, mut found) = (0..0, Instant::now());
        while !range.is_empty() {
            step.start = range.start;
            if step.is_empty() || found.elapsed() > TRUST {
                step.end = range.end.min(range.start + STEP);
                file.bring_in(step.clone()).await?;
                found = Instant::now();
            }
            let (mut offset, len) = (step.start as libc::off_t, (step.end - step.start) as usize);
            let send = || Ok(sendfile(&self.stream, &***file, Some(&mut offset), len)?);
            let written = self.when_writable(send, patience).await? as u64;
            (range.start, *sent) = (range.start + written, *sent + written);
        }
        Ok(())
    }

    /// The kernel wakes a writer only when much of its queue has gone, so a slow reader is told
    /// from a stalled one by what it acknowledges.
    async fn writable(&self, patience: Duration) -> io::Result<()> {
        let mut progress = (tcp::unacknowledged(self.as_fd())?, Instant::now());
        loop {
            if let Ok(ready) = timeout(patience, self.ready(Interest::WRITABLE)).await {
                return ready;
            }
            self.ensure_progress(&mut progress, patience)?;
        }
    }

    /// Returns the bytes that are unacknowledged. `progress` is their last count, and when it fell to that.
    fn ensure_progress(
        &self,
        progress: &mut (usize, Instant),
        patience: Duration,
    ) -> io::Result<usize> {
        let (queued, waited) = (tcp::unacknowledged(self.as_fd())?, progress.1.elapsed());
        // It has acknowledged all that its window let us send.
        let has_paused =
            || tcp::counters(self.as_fd()).is_ok_and(|counters| counters.unsent as usize >= queued);
        if queued < progress.0 {
            *progress = (queued, Instant::now());
        } else if waited >= patience && (waited >= PAUSES * patience || !has_paused()) {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(queued)
    }

    /// Waits until the client has acknowledged all that was written, or nothing for `patience`.
    /// The kernel has no event for this.
    pub async fn acknowledged(&self, patience: Duration) -> io::Result<()> {
        let (started, mut progress) = (Instant::now(), (usize::MAX, Instant::now()));
        loop {
            if self.ensure_progress(&mut progress, patience)? == 0 {
                return Ok(());
            }
            self.check_first_flight()?;
            if self.was_reset() {
                return Err(ErrorKind::ConnectionReset.into());
            }
            sleep((started.elapsed() / 8).min(Duration::from_millis(250))).await;
        }
    }

    /// Whether the connection is over though we have not closed it.
    pub fn was_reset(&self) -> bool {
        tcp::info(self.as_fd()).is_ok_and(|info| info.state == tcp::CLOSE)
    }

    pub async fn finish_sending(&self, patience: Duration) -> io::Result<()> {
        self.tls.iter().for_each(|tls| tls.lock().close());
        self.flush(patience).await?;
        self.stop_sending()
    }

    /// Ends our side wherever it stands.
    pub fn stop_sending(&self) -> io::Result<()> {
        SockRef::from(&self.stream).shutdown(Shutdown::Write)
    }

    /// Makes dropping the socket send a reset, and throw away whatever is unsent.
    pub fn reset_on_drop(&self) {
        // It fails only on a socket that is already dead.
        let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
