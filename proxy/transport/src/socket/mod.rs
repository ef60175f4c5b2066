//! A client's TCP socket, with or without TLS. Reading and writing take `&self`, so an upload and
//! its response can run side by side in one task.

mod batch;
mod departure;
mod progress;
mod write;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU8;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::task::coop::consume_budget;

pub use batch::Batch;
pub use progress::{PAUSES, Progress};

use crate::first_flight::FirstFlight;
use crate::sys::tcp;
use crate::tls::{self, Session};
use crate::warmth::Warmth;

/// The most that the kernel queues beyond what the client has room for. Without a limit, a thousand
/// stalled clients take all of `tcp_mem`, and the others stall too.
const MAX_UNSENT: u32 = 512 << 10;

pub struct Socket {
    stream: TcpStream,
    tls: Option<Box<Mutex<Session>>>,
    /// Set if the socket has been restored.
    first_flight: Option<Box<Mutex<FirstFlight>>>,
    /// How many bytes have been [sent ahead](Self::send_ahead).
    lead: AtomicU8,
}

impl Socket {
    /// It belongs to the worker that calls this.
    pub fn new(stream: std::net::TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT)?;
        let stream = TcpStream::from_std(stream)?;
        Ok(Self { stream, tls: None, first_flight: None, lead: AtomicU8::new(0) })
    }

    pub(crate) fn restored(
        stream: std::net::TcpStream,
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
        // `config` must outlive its own callback, which gives the session another.
        let mut session = Box::new(Mutex::new(Session::new(config.clone())?));
        loop {
            let tls = session.get_mut();
            if self.read(&mut tls.incoming, 4096).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let is_over = tls.shake_hands();
            // All that TLS 1.3 has left to send is a ticket. If that waits for the first response, a
            // move need not wait for its acknowledgement.
            if !(matches!(is_over, Ok(true)) && tls.is_tls_1_3()) {
                let flight = tls.outgoing.split();
                self.write([&flight], patience).await?;
            }
            if is_over? {
                return Ok(self.tls.insert(session).get_mut().is_http2());
            }
            // A client that stalls here must not hold a send buffer.
            tls.rest();
        }
    }

    /// Takes the TLS session out, if there is one. After that only [`Self::into_std`] is of use.
    pub(crate) fn export_tls(&mut self) -> io::Result<Option<tls::State>> {
        Ok(self.tls.as_mut().map(|tls| tls.get_mut().export()).transpose()?)
    }

    pub(crate) fn into_std(self) -> io::Result<std::net::TcpStream> {
        self.stream.into_std()
    }

    /// The least round trip that this socket has seen, or else the last sender's.
    pub fn round_trip(&self) -> Duration {
        self.round_trip_by(&tcp::counters(self.as_fd()).unwrap_or_default())
    }

    fn round_trip_by(&self, counters: &tcp::Counters) -> Duration {
        match &self.first_flight {
            Some(flight) if counters.min_rtt().is_zero() => flight.lock().rtt,
            _ => counters.min_rtt(),
        }
    }

    /// The round trip, and what the next sender may start from.
    pub fn path(&self) -> (Duration, Option<Warmth>) {
        let counters = tcp::counters(self.as_fd()).unwrap_or_default();
        let flight = self.first_flight.as_ref().map(|flight| flight.lock());
        let inherited = flight.and_then(|flight| Some(flight.ramp.as_ref()?.inherited()));
        let rate = tcp::delivery_rate(self.as_fd(), &counters);
        (self.round_trip_by(&counters), Warmth::after(&counters, rate, inherited))
    }

    pub fn is_plain(&self) -> bool {
        self.tls.is_none()
    }

    /// Appends up to about `room` bytes to `buffer`. Returns 0 once the client has stopped sending.
    pub fn read(
        &self,
        buffer: &mut BytesMut,
        room: usize,
    ) -> impl Future<Output = io::Result<usize>> {
        poll_fn(move |cx| self.poll_read(cx, buffer, room))
    }

    pub fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut BytesMut,
        room: usize,
    ) -> Poll<io::Result<usize>> {
        let polled = match self.tls.as_ref().map(|tls| tls.lock()) {
            None => self.poll_receive(cx, buffer, room),
            Some(mut session) => self.poll_decrypt(cx, &mut session, buffer, room),
        };
        // A connection that waits holds no buffer, so the next to read gets one from the CPU's cache.
        if polled.is_pending() && buffer.is_empty() {
            *buffer = BytesMut::new();
        }
        polled
    }

    fn poll_decrypt(
        &self,
        cx: &mut Context<'_>,
        session: &mut Session,
        buffer: &mut BytesMut,
        room: usize,
    ) -> Poll<io::Result<usize>> {
        loop {
            let decrypted = session.decrypt(buffer)?;
            if session.incoming.is_empty() {
                session.incoming = BytesMut::new();
            }
            if let Some(len) = decrypted {
                return Poll::Ready(Ok(len));
            }
            // A request shows its own end, so a missing `close_notify` hides nothing.
            if ready!(self.poll_receive(cx, &mut session.incoming, room))? == 0 {
                return Poll::Ready(Ok(0));
            }
        }
    }

    fn poll_receive(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut BytesMut,
        room: usize,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.poll_ready(cx, Interest::READABLE))?;
            // A read that leaves room has emptied the socket. Telling tokio so spares the call that
            // would find that out.
            let mut received = None;
            let result = self.stream.try_io(Interest::READABLE, || {
                buffer.reserve(room);
                let len = *received.insert(self.stream.try_read_buf(buffer)?);
                if (1..room).contains(&len) { Err(ErrorKind::WouldBlock.into()) } else { Ok(len) }
            });
            match received.map_or(result, Ok) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// Waits for bytes, and drops them. Returns false once the client has stopped sending. They are
    /// not decrypted, since TLS 1.2 reads nothing after its own `close_notify`.
    pub(crate) async fn discard(&self) -> bool {
        consume_budget().await;
        let receive = |cx: &mut Context<'_>| self.poll_receive(cx, &mut BytesMut::new(), 16 << 10);
        matches!(poll_fn(receive).await, Ok(1..))
    }

    /// Whether the client may have been sent more than this. A restored socket does not know what
    /// the nodes before it have sent.
    pub(crate) fn may_have_sent_over(&self, bytes: u64) -> bool {
        self.first_flight.is_some()
            || tcp::counters(self.as_fd()).is_ok_and(|counters| counters.bytes_acked > bytes)
    }

    /// Waits for the socket, and meanwhile looks after a restored one's first flight. It also ends
    /// the turn of a task whose client never pauses.
    fn poll_ready(&self, cx: &mut Context<'_>, interest: Interest) -> Poll<io::Result<()>> {
        if let Some(flight) = &self.first_flight {
            flight.lock().watch(cx, self.as_fd())?;
        }
        if interest.is_readable() {
            self.stream.poll_read_ready(cx)
        } else {
            self.stream.poll_write_ready(cx)
        }
    }

    /// For a connection that has gone quiet: sends a ticket that has waited for a response, and
    /// frees the buffers of TLS.
    pub fn rest(&self) {
        if let Some(tls) = &self.tls {
            // The next write will find the same error.
            let _ = self.try_flush();
            tls.lock().rest();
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
