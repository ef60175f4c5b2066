//! The layout of frames (RFC 9113, 4 and 6).

use serde::{Deserialize, Serialize};

pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const HEADER_LEN: usize = 9;
/// The least that every peer takes. No longer payload is sent or taken.
pub const MAX_PAYLOAD: usize = 1 << 14;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PUSH_PROMISE: u8 = 5;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 0x01;
pub const ACK: u8 = 0x01;
pub const END_HEADERS: u8 = 0x04;
pub const PADDED: u8 = 0x08;
pub const HAS_PRIORITY: u8 = 0x20;

pub const HEADER_TABLE_SIZE: u16 = 1;
pub const ENABLE_PUSH: u16 = 2;
pub const MAX_CONCURRENT_STREAMS: u16 = 3;
pub const INITIAL_WINDOW_SIZE: u16 = 4;
pub const MAX_FRAME_SIZE: u16 = 5;
pub const MAX_HEADER_LIST_SIZE: u16 = 6;

/// The largest window, and the largest stream number.
pub const MAX_31_BITS: u32 = u32::MAX >> 1;

pub type StreamId = u32;

/// RFC 9113, 7.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorCode {
    NoError = 0,
    Protocol = 1,
    Internal = 2,
    FlowControl = 3,
    StreamClosed = 5,
    FrameSize = 6,
    RefusedStream = 7,
    Cancel = 8,
    Compression = 9,
    EnhanceYourCalm = 11,
}

/// What ends a whole connection. The client is told both parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionError(pub ErrorCode, pub &'static str);

/// The client asks more of the server than any real work needs.
pub const fn excess(what: &'static str) -> ConnectionError {
    ConnectionError(ErrorCode::EnhanceYourCalm, what)
}

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub kind: u8,
    pub flags: u8,
    pub stream: StreamId,
    pub payload: &'a [u8],
}

const WRONG_SIZE: ConnectionError =
    ConnectionError(ErrorCode::FrameSize, "a frame has the wrong size");

impl<'a> Frame<'a> {
    /// Takes a frame off the front of `input`, if all of it is there.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Option<Self>, ConnectionError> {
        let Some((&[high, middle, low, kind, flags, stream @ ..], rest)) =
            input.split_first_chunk::<HEADER_LEN>()
        else {
            return Ok(None);
        };
        let len = u32::from_be_bytes([0, high, middle, low]) as usize;
        if len > MAX_PAYLOAD {
            return Err(WRONG_SIZE);
        }
        let Some((payload, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *input = rest;
        Ok(Some(Self { kind, flags, stream: number(stream), payload }))
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of a frame whose kind has a fixed size.
    pub fn exactly<const N: usize>(&self) -> Result<[u8; N], ConnectionError> {
        self.payload.try_into().map_err(|_| WRONG_SIZE)
    }

    /// The payload of DATA or HEADERS, as its first `fixed` bytes and the rest, less any padding.
    pub fn unpadded(&self, fixed: usize) -> Result<(&'a [u8], &'a [u8]), ConnectionError> {
        let mut payload = self.payload;
        let padding =
            if self.has(PADDED) { *payload.split_off_first().ok_or(WRONG_SIZE)? } else { 0 };
        let (start, rest) = payload.split_at_checked(fixed).ok_or(WRONG_SIZE)?;
        match rest.len().checked_sub(padding.into()) {
            Some(len) => Ok((start, &rest[..len])),
            None => Err(ConnectionError(ErrorCode::Protocol, "padding is longer than its frame")),
        }
    }
}

/// Without the reserved bit.
pub fn number(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & MAX_31_BITS
}

#[inline]
pub fn header(kind: u8, flags: u8, stream: StreamId, len: usize) -> [u8; HEADER_LEN] {
    let [_, high, middle, low] = (len as u32).to_be_bytes();
    let [first, second, third, fourth] = stream.to_be_bytes();
    [high, middle, low, kind, flags, first, second, third, fourth]
}

pub fn write(out: &mut Vec<u8>, kind: u8, flags: u8, stream: StreamId, payload: &[u8]) {
    out.extend_from_slice(&header(kind, flags, stream, payload.len()));
    out.extend_from_slice(payload);
}

pub fn write_window_update(out: &mut Vec<u8>, stream: StreamId, increment: u32) {
    write(out, WINDOW_UPDATE, 0, stream, &increment.to_be_bytes());
}

pub fn write_goaway(out: &mut Vec<u8>, last: StreamId, code: ErrorCode, why: &str) {
    let payload = [&last.to_be_bytes()[..], &(code as u32).to_be_bytes(), why.as_bytes()].concat();
    write(out, GOAWAY, 0, 0, &payload);
}
