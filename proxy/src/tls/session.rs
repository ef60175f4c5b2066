//! One client's TLS, with no I/O: ciphertext goes in and out through buffers.
//!
//! s2n-tls cannot be serialized in the middle of a record, so it is shown only whole ones.

use std::fmt;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use s2n_tls::config::Config;
use s2n_tls::connection::Connection;
use s2n_tls::enums::{SerializationVersion, Version};
use s2n_tls::error::Error;
use s2n_tls_tokio::{TlsAcceptor, TlsStream};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use zeroize::Zeroizing;

const HEADER_LEN: usize = 5;
/// RFC 8446, 5.1 and 5.2.
const MAX_PLAINTEXT: usize = 1 << 14;
const MAX_CIPHERTEXT: usize = MAX_PLAINTEXT + 2048;

/// What a connection needs at a target, which has no certificate.
static CARRY_ON: LazyLock<Result<Config, Error>> = LazyLock::new(|| {
    let mut config = Config::builder();
    config
        .with_system_certs(false)?
        .set_max_blinding_delay(0)?
        .set_serialization_version(SerializationVersion::V1)?;
    config.build()
});

#[derive(Default)]
pub struct Buffers {
    pub incoming: BytesMut,
    pub outgoing: BytesMut,
    /// What s2n-tls has yet to read of the record at the front of `incoming`.
    record_left: usize,
}

#[derive(Clone, Default)]
struct Pipe(Arc<Mutex<Buffers>>);

impl Buffers {
    /// The length of the record at the front, if all of it is there. What is no record is let
    /// through, for s2n-tls to refuse.
    fn whole_record(&self) -> Option<usize> {
        let &[kind, _, _, high, low] = self.incoming.first_chunk()?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let is_record = (20..=23).contains(&kind) && len <= MAX_CIPHERTEXT;
        Some(if is_record { HEADER_LEN + len } else { self.incoming.len() })
            .filter(|len| *len <= self.incoming.len())
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut buffers = self.0.lock();
        let Some(left) =
            Some(buffers.record_left).filter(|left| *left > 0).or_else(|| buffers.whole_record())
        else {
            // Nobody sleeps on this waker, but s2n-tls-tokio insists that it is used.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        let len = left.min(into.remaining());
        into.put_slice(&buffers.incoming.split_to(len));
        buffers.record_left = left - len;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.lock().outgoing.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

pub struct Handshake {
    pipe: Pipe,
    accepting: BoxFuture<'static, Result<TlsStream<Pipe>, Error>>,
}

impl Handshake {
    pub fn new(config: Config) -> Self {
        let pipe = Pipe::default();
        let own = pipe.clone();
        Self { pipe, accepting: async move { TlsAcceptor::new(config).accept(own).await }.boxed() }
    }

    /// Takes in what has arrived. Returns what must be sent now, and the outcome once there is one.
    pub fn advance(&mut self, arrived: &[u8]) -> (BytesMut, Option<Result<Session, Error>>) {
        self.pipe.0.lock().incoming.extend_from_slice(arrived);
        let outcome = (&mut self.accepting).now_or_never();
        // All that TLS 1.3 has left to send is a ticket. If that waits for the first response, a
        // move need not wait for its acknowledgement.
        let may_wait = matches!(&outcome, Some(Ok(stream)) if stream.as_ref().actual_protocol_version().is_ok_and(|version| version == Version::TLS13));
        let output = if may_wait { BytesMut::new() } else { self.pipe.0.lock().outgoing.split() };
        (output, outcome.map(|outcome| outcome.map(|stream| Session { stream, has_ended: false })))
    }
}

pub struct Session {
    stream: TlsStream<Pipe>,
    /// The client has sent `close_notify`.
    has_ended: bool,
}

/// A session on its way to another node.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    keys: Zeroizing<Vec<u8>>,
    pub incoming: Bytes,
    outgoing: Bytes,
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("State(..)")
    }
}

impl Session {
    pub fn buffers(&self) -> MutexGuard<'_, Buffers> {
        self.stream.get_ref().0.lock()
    }

    pub fn is_http2(&self) -> bool {
        self.stream.as_ref().application_protocol() == Some(b"h2")
    }

    /// Appends all of the next record that has data. `Some(0)` is the end, and `None` asks for more.
    pub fn decrypt(&mut self, plaintext: &mut BytesMut) -> io::Result<Option<usize>> {
        if self.has_ended || self.buffers().whole_record().is_none() {
            return Ok(self.has_ended.then_some(0));
        }
        let mut record = [std::mem::MaybeUninit::uninit(); MAX_PLAINTEXT];
        let mut record = ReadBuf::uninit(&mut record);
        let polled = Pin::new(&mut self.stream)
            .poll_read(&mut Context::from_waker(Waker::noop()), &mut record);
        let Poll::Ready(()) = polled? else { return Ok(None) };
        plaintext.extend_from_slice(record.filled());
        self.has_ended = record.filled().is_empty();
        Ok(Some(record.filled().len()))
    }

    pub fn encrypt(&mut self, mut plaintext: &[u8]) -> io::Result<()> {
        while !plaintext.is_empty() {
            let polled = Pin::new(&mut self.stream)
                .poll_write(&mut Context::from_waker(Waker::noop()), plaintext);
            let Poll::Ready(len @ 1..) = polled? else {
                return Err(io::ErrorKind::WriteZero.into());
            };
            plaintext = &plaintext[len..];
        }
        Ok(())
    }

    /// Queues our `close_notify`.
    pub fn close(&mut self) {
        let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }

    /// Frees the buffers of a connection that waits.
    pub fn rest(&mut self) {
        let _ = self.stream.as_mut().release_buffers();
        let Buffers { incoming, outgoing, .. } = &mut *self.buffers();
        [incoming, outgoing]
            .into_iter()
            .filter(|buffer| buffer.is_empty())
            .for_each(|buffer| *buffer = BytesMut::new());
    }

    /// On success s2n-tls has wiped its keys, and this can send no more. On failure it is as it was.
    pub fn export(&mut self) -> Result<State, Error> {
        let mut keys = Zeroizing::new(vec![0; self.stream.as_ref().serialization_length()?]);
        self.stream.as_ref().serialize(&mut keys)?;
        let mut buffers = self.buffers();
        Ok(State {
            keys,
            incoming: buffers.incoming.split().freeze(),
            outgoing: buffers.outgoing.split().freeze(),
        })
    }

    pub fn import(state: &State) -> io::Result<Self> {
        let mut connection = Connection::new_server();
        connection.set_config(
            CARRY_ON.as_ref().map_err(|error| io::Error::other(error.to_string()))?.clone(),
        )?;
        connection.deserialize(&state.keys)?;
        let buffers = Buffers {
            incoming: state.incoming[..].into(),
            outgoing: state.outgoing[..].into(),
            record_left: 0,
        };
        Ok(Self {
            stream: TlsStream::from_parts(connection, Pipe(Arc::new(Mutex::new(buffers)))),
            has_ended: false,
        })
    }
}
