//! One connection to an origin, with or without TLS.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Shutdown};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use parking_lot::Mutex;
use s2n_tls_tokio::TlsStream;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::coop::unconstrained;
use tokio_util::either::Either;

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Shared, so that an upload and its response can run side by side.
#[derive(Clone)]
pub struct Wire(Arc<Mutex<Stream>>);

pub struct Link {
    pub wire: Wire,
    pub unread: BytesMut,
    pub address: IpAddr,
    /// The site that its TLS is for, if the server has no name of its own.
    pub name: Option<Box<str>>,
    /// From the last response's `Keep-Alive`.
    pub stated_timeout: Option<Duration>,
}

impl Link {
    pub fn new(stream: Stream, address: IpAddr, name: Option<Box<str>>) -> Box<Self> {
        let wire = Wire(Arc::new(stream.into()));
        Box::new(Self { wire, unread: BytesMut::new(), address, name, stated_timeout: None })
    }

    /// Makes this worker's event loop watch it, in place of another's.
    pub fn adopt(&self) -> io::Result<()> {
        let mut stream = self.wire.0.lock();
        let tcp = match &mut *stream {
            Either::Left(tcp) => tcp,
            Either::Right(tls) => tls.get_mut(),
        };
        *tcp = TcpStream::from_std(tcp.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }

    /// Whether the server has neither closed it nor said anything since its last response.
    pub fn is_quiet(&mut self) -> bool {
        // A task that has used up its turn would find every socket quiet.
        unconstrained(self.wire.read(&mut [0])).now_or_never().is_none()
    }

    /// Appends up to about `room` bytes to `unread`.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<io::Result<usize>> {
        if self.wire.is_plain() {
            ready!(self.wire.with_tcp(|tcp| tcp.poll_read_ready(cx)))?;
        }
        self.unread.reserve(room);
        let polled = tokio_util::io::poll_read_buf(Pin::new(&mut self.wire), cx, &mut self.unread);
        self.rest();
        polled
    }

    /// A link that waits holds no buffer, so the next to read gets one that is still in the CPU's cache.
    pub fn rest(&mut self) {
        if self.unread.is_empty() {
            self.unread = BytesMut::new();
        }
    }
}

impl Wire {
    pub fn is_plain(&self) -> bool {
        matches!(*self.0.lock(), Either::Left(_))
    }

    pub fn with_tcp<T>(&self, work: impl FnOnce(&TcpStream) -> T) -> T {
        match &*self.0.lock() {
            Either::Left(tcp) => work(tcp),
            Either::Right(tls) => work(tls.get_ref()),
        }
    }

    pub fn stop_sending(&self) {
        // It fails only on a socket that is already dead.
        let _ = self.with_tcp(|tcp| SockRef::from(tcp).shutdown(Shutdown::Write));
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(cx, into)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.is_plain()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn closed_link_is_noticed_by_a_task_that_has_had_its_turn() {
        let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let tcp = TcpStream::connect(server.local_addr().unwrap()).await.unwrap();
        drop(server.accept().unwrap());
        tcp.readable().await.unwrap();
        while tokio::task::coop::consume_budget().now_or_never().is_some() {}
        assert!(!Link::new(Either::Left(tcp), [127, 0, 0, 1].into(), None).is_quiet());
    }
}
