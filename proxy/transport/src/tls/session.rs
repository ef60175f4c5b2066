//! One client's TLS. Ciphertext comes in through a buffer, and goes out straight from s2n-tls's own.
//!
//! s2n-tls cannot be serialized in the middle of a record, so it is shown only whole ones.

use std::fmt;
use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::Poll;

use bytes::{Buf, Bytes, BytesMut};
use s2n_tls::config::{Builder, Config};
use s2n_tls::connection::Connection;
use s2n_tls::enums::{Blinding, SerializationVersion, Version};
use s2n_tls::error::Error;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::sys::s2n::{self, Wire};

const HEADER_LEN: usize = 5;
/// RFC 8446, 5.1 and 5.2.
const MAX_PLAINTEXT: usize = 1 << 14;
const MAX_CIPHERTEXT: usize = MAX_PLAINTEXT + 2048;
/// Room for four records, which then take one system call. A connection at rest has none.
const SEND_BUFFER: u32 = (3 * (MAX_PLAINTEXT + 64) + MAX_CIPHERTEXT + HEADER_LEN) as u32;

/// What every config for clients starts from.
pub(super) fn builder() -> Result<Builder, Error> {
    let mut config = Config::builder();
    // A delay hides timing only for CBC and RSA key exchange, and no policy here has either.
    config.with_system_certs(false)?.set_max_blinding_delay(0)?;
    config
        .set_serialization_version(SerializationVersion::V1)?
        .set_send_buffer_size(SEND_BUFFER)?;
    Ok(config)
}

/// What a connection needs at a target, which has no certificate.
static CARRY_ON: LazyLock<Result<Config, Error>> = LazyLock::new(|| builder()?.build());

pub struct Session {
    connection: Connection,
    pub incoming: BytesMut,
    /// What the socket has not taken yet.
    pub outgoing: BytesMut,
    /// The client has sent `close_notify`.
    has_ended: bool,
}

/// A session's ciphertext, during one call into s2n-tls.
struct Records<'a, S> {
    incoming: &'a [u8],
    /// What s2n-tls has yet to read of the record at the front of `incoming`.
    record_left: usize,
    outgoing: &'a mut BytesMut,
    /// Returns how much the socket has taken.
    send: S,
}

/// The length of the record at the front, if all of it is there. What is no record is let
/// through, for s2n-tls to refuse.
fn whole_record(incoming: &[u8]) -> Option<usize> {
    let &[kind, _, _, high, low] = incoming.first_chunk()?;
    let len = usize::from(u16::from_be_bytes([high, low]));
    let is_record = (20..=23).contains(&kind) && len <= MAX_CIPHERTEXT;
    Some(if is_record { HEADER_LEN + len } else { incoming.len() })
        .filter(|len| *len <= incoming.len())
}

impl<S: FnMut(&[u8]) -> usize> Wire for Records<'_, S> {
    fn read(&mut self, most: usize) -> &[u8] {
        if self.record_left == 0 {
            self.record_left = whole_record(self.incoming).unwrap_or(0);
        }
        let len = self.record_left.min(most);
        self.record_left -= len;
        self.incoming.split_off(..len).unwrap_or_default()
    }

    fn write(&mut self, bytes: &[u8]) {
        let sent = if self.outgoing.is_empty() { (self.send)(bytes) } else { 0 };
        self.outgoing.extend_from_slice(&bytes[sent..]);
    }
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
    /// It starts with [`Self::shake_hands`].
    pub fn new(config: Config) -> Result<Self, Error> {
        let mut connection = Connection::new_server();
        connection.set_config(config)?.set_blinding(Blinding::SelfService)?.prefer_throughput()?;
        // A callback runs only with one, though ours never waits.
        connection.set_waker(Some(std::task::Waker::noop()))?;
        let (incoming, outgoing) = (BytesMut::new(), BytesMut::new());
        Ok(Self { connection, incoming, outgoing, has_ended: false })
    }

    fn drive<T>(
        &mut self,
        send: impl FnMut(&[u8]) -> usize,
        work: impl FnOnce(&mut Connection) -> T,
    ) -> Result<T, Error> {
        let Self { connection, incoming, outgoing, .. } = self;
        let mut records = Records { incoming, record_left: 0, outgoing, send };
        let outcome = s2n::with_wire(connection, &mut records, work);
        let left = records.incoming.len();
        incoming.advance(incoming.len() - left);
        outcome
    }

    /// Takes in what has arrived. Returns whether the handshake is over. If it fails, an alert is queued.
    pub fn shake_hands(&mut self) -> Result<bool, Error> {
        match self.drive(|_| 0, |connection| connection.poll_negotiate().map_ok(drop))? {
            Poll::Pending => Ok(false),
            Poll::Ready(Ok(())) => {
                s2n::free_handshake(&mut self.connection);
                Ok(true)
            }
            Poll::Ready(Err(error)) => {
                self.close();
                Err(error)
            }
        }
    }

    pub fn is_tls_1_3(&self) -> bool {
        self.connection.actual_protocol_version().is_ok_and(|version| version == Version::TLS13)
    }

    pub fn is_http2(&self) -> bool {
        self.connection.application_protocol() == Some(b"h2")
    }

    /// Appends the data of all whole records. `Some(0)` is the end, and `None` asks for more.
    pub fn decrypt(&mut self, plaintext: &mut BytesMut) -> io::Result<Option<usize>> {
        let start = plaintext.len();
        while !self.has_ended && whole_record(&self.incoming).is_some() {
            let end = plaintext.len();
            plaintext.resize(end + self.incoming.len().min(MAX_PLAINTEXT), 0);
            let polled =
                self.drive(|_| 0, |connection| connection.poll_recv(&mut plaintext[end..]))?;
            plaintext.truncate(end + if let Poll::Ready(Ok(len)) = polled { len } else { 0 });
            let Poll::Ready(len) = polled? else { break };
            self.has_ended = len == 0;
        }
        Ok(Some(plaintext.len() - start).filter(|len| *len > 0 || self.has_ended))
    }

    /// `send` is offered the records, and what it does not take waits in `outgoing`.
    pub fn encrypt(
        &mut self,
        parts: &[IoSlice<'_>],
        send: impl FnMut(&[u8]) -> usize,
    ) -> io::Result<()> {
        self.drive(send, |connection| s2n::send_vectored(connection, parts))?
    }

    /// Queues our `close_notify`.
    pub fn close(&mut self) {
        let _ = self.drive(|_| 0, |connection| drop(connection.poll_shutdown_send()));
    }

    /// Frees the buffers of a connection that waits.
    pub fn rest(&mut self) {
        let _ = self.connection.release_buffers();
        for buffer in [&mut self.incoming, &mut self.outgoing] {
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
        }
    }

    /// On success s2n-tls has wiped its keys, and this can send no more. On failure it is as it was.
    pub fn export(&mut self) -> Result<State, Error> {
        // s2n-tls would send it before the next data, and leaves that debt out of its state.
        if self.is_tls_1_3() {
            self.drive(|_| 0, s2n::send_owed_key_update)?;
        }
        let mut keys = Zeroizing::new(vec![0; self.connection.serialization_length()?]);
        self.connection.serialize(&mut keys)?;
        let (incoming, outgoing) = (self.incoming.split().freeze(), self.outgoing.split().freeze());
        Ok(State { keys, incoming, outgoing })
    }

    pub fn import(state: &State) -> io::Result<Self> {
        let config = CARRY_ON.as_ref().map_err(|error| io::Error::other(error.to_string()))?;
        let mut session = Self::new(config.clone())?;
        session.connection.deserialize(&state.keys)?;
        s2n::free_handshake(&mut session.connection);
        session.incoming.extend_from_slice(&state.incoming);
        session.outgoing.extend_from_slice(&state.outgoing);
        Ok(session)
    }
}
