//! The server's side of HTTP/2 (RFC 9113), as a state machine. docs/http2.md has its limits.
//!
//! [`Connection::handle`] takes whole frames and gives events. What must be sent is appended to the
//! caller's buffer, so no byte waits in here, and the state can be exported between any two calls.

mod allowance;
mod frame;
mod head;
pub mod hpack;
mod packed;
#[doc(hidden)]
pub mod properties;
mod receive;
mod receive_stream;
mod send;
mod streams;

use std::time::Instant;

use offramp_config::Limits;
use serde::{Deserialize, Serialize};

pub use frame::{ConnectionError, ErrorCode, MAX_PAYLOAD, StreamId};
pub use packed::PackedRequest;

use crate::{Fields, Rejection, Request};
use allowance::Allowance;
use streams::Streams;

pub const MAX_STREAMS: usize = 128;
/// Every window starts so.
const FIRST_WINDOW: u32 = 65_535;
/// The connection's window is given back as bytes arrive, so that no upload takes another's room.
/// The streams' windows bound what waits.
const CONNECTION_WINDOW: u32 = 16 << 20;
/// The window of an upload that is being passed on, for [`WIDE_UPLOADS`] of them at a time.
const WIDE_WINDOW: u32 = 1 << 20;
const WIDE_UPLOADS: usize = 4;
/// A window that lets fewer bytes through is not worth their frame.
const TINY_WINDOW: usize = 64;
/// Less of a request's body is not worth its frame. gRPC's shortest message has this many bytes.
const TINY_DATA: usize = 5;
/// The first byte of an exported state. The order of fields below is its format.
const STATE_VERSION: u8 = 1;

#[derive(Debug, PartialEq)]
pub enum Event<'a> {
    /// A stream has opened, and needs a response or a reset.
    Request { stream: StreamId, request: Result<Request, Rejection> },
    /// Part of a request's body. Its bytes must be [released](Connection::release) once passed on.
    Data { stream: StreamId, data: &'a [u8], is_last: bool },
    /// They end a request's body.
    Trailers { stream: StreamId, fields: Box<Fields> },
    /// An open stream has been cancelled, or has broken a rule. Nothing more is sent on it.
    Reset { stream: StreamId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    Preface,
    FirstSettings,
    Open,
    Failed,
}

/// A field block whose last frame has not come.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct PartialBlock {
    start: BlockStart,
    bytes: Vec<u8>,
    continuations: usize,
}

/// What a HEADERS frame says beside its block.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct BlockStart {
    stream: StreamId,
    ends_stream: bool,
    depends_on_itself: bool,
}

/// The size of the client's table for our fields, which we leave empty (RFC 7541, 4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum TheirTable {
    Default,
    /// It wants it smaller, and our next block must say so.
    Shrinking,
    Zero,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connection {
    phase: Phase,
    max_head_size: usize,
    max_fields: usize,
    decoder: hpack::Decoder,
    block: Option<PartialBlock>,
    their_table: TheirTable,
    streams: Streams,
    /// The client's setting for each new stream.
    first_send_window: u32,
    send_window: u32,
    /// Bytes that have come since the connection's window was last given back.
    received: u32,
    allowance: Allowance,
    /// We have sent a first GOAWAY, and the answer to its PING will show the last stream.
    is_closing: bool,
    is_client_leaving: bool,
    /// When `allowance` was last brought up to date.
    #[serde(skip)]
    clock: Option<Instant>,
}

/// The bytes are not a state that this release knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnknownState;

impl Connection {
    /// Appends the server's preface to `out`.
    pub fn new(limits: &Limits, out: &mut Vec<u8>) -> Self {
        let settings = [
            (frame::MAX_CONCURRENT_STREAMS, MAX_STREAMS as u32),
            (frame::MAX_HEADER_LIST_SIZE, limits.head_size as u32),
        ];
        let settings =
            settings.map(|(key, value)| [&key.to_be_bytes()[..], &value.to_be_bytes()].concat());
        frame::write(out, frame::SETTINGS, 0, 0, &settings.concat());
        frame::write_window_update(out, 0, CONNECTION_WINDOW - FIRST_WINDOW);
        Self {
            phase: Phase::Preface,
            max_head_size: limits.head_size as usize,
            max_fields: limits.header_count,
            decoder: hpack::Decoder::default(),
            block: None,
            their_table: TheirTable::Default,
            streams: Streams::default(),
            first_send_window: FIRST_WINDOW,
            send_window: FIRST_WINDOW,
            received: 0,
            allowance: Allowance::default(),
            is_closing: false,
            is_client_leaving: false,
            clock: None,
        }
    }

    /// All that another process needs to carry on, beside the input that has not been handled.
    pub fn export(&mut self, now: Instant) -> Vec<u8> {
        self.advance(now);
        postcard::to_extend(self, vec![STATE_VERSION]).expect("every part of it has a length")
    }

    pub fn restore(state: &[u8], now: Instant) -> Result<Self, UnknownState> {
        let [STATE_VERSION, state @ ..] = state else { return Err(UnknownState) };
        match postcard::take_from_bytes::<Self>(state) {
            Ok((restored, [])) if restored.is_sound() => Ok(Self { clock: Some(now), ..restored }),
            _ => Err(UnknownState),
        }
    }

    /// Whether each number is in the range on which the arithmetic relies.
    fn is_sound(&self) -> bool {
        // The frame that fails a connection may leave it out of range, but nothing follows that.
        self.phase == Phase::Failed
            || (self.first_send_window.max(self.send_window) <= frame::MAX_31_BITS
                && self.received < CONNECTION_WINDOW
                && self.allowance.is_sound()
                && self.decoder.is_sound()
                && self.streams.is_sound())
    }

    #[inline]
    fn advance(&mut self, now: Instant) {
        let before = *self.clock.get_or_insert(now);
        if now > before {
            self.clock = Some(now);
            self.allowance.pass(now - before);
            self.streams.last_of_earlier_reads = self.streams.last;
        }
    }

    pub fn open_streams(&self) -> usize {
        self.streams.open.len()
    }

    /// Whether the client has yet to end this stream's request.
    pub fn is_receiving(&self, stream: StreamId) -> bool {
        self.streams.get(stream).is_some_and(|stream| stream.upload.is_some())
    }

    /// Whether the client owes the rest of its preface, or of a field block. `unhandled` is the part of
    /// a frame that [`Self::handle`] has left.
    pub fn awaits_head(&self, unhandled: &[u8]) -> bool {
        matches!(unhandled, [_, _, _, frame::HEADERS, ..])
            || self.block.is_some()
            || matches!(self.phase, Phase::Preface | Phase::FirstSettings)
    }

    /// Whether only the close is left.
    pub fn is_done(&self) -> bool {
        let takes_no_more = self.is_client_leaving || self.streams.last_served.is_some();
        self.phase == Phase::Failed || (takes_no_more && self.streams.open.is_empty())
    }

    /// Frees what only a busy connection needs.
    pub fn rest(&mut self) {
        self.streams.open.shrink_to_fit();
    }
}
