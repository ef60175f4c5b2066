//! Writes a client's frames and reads a server's, with no code in common with the server.

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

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
pub const UNKNOWN: u8 = 0xee;

pub const ACK: u8 = 1;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const END_BOTH: u8 = END_STREAM | END_HEADERS;
pub const PADDED: u8 = 8;
pub const HAS_PRIORITY: u8 = 0x20;

pub const TABLE_SIZE: u16 = 1;
pub const ENABLE_PUSH: u16 = 2;
pub const MAX_CONCURRENT: u16 = 3;
pub const INITIAL_WINDOW: u16 = 4;
pub const MAX_FRAME_SIZE: u16 = 5;
pub const MAX_LIST_SIZE: u16 = 6;

pub const LARGEST: u32 = (1 << 31) - 1;
pub const RESERVED_BIT: u32 = 1 << 31;
pub const FULL: usize = 16_384;

pub type Pair<'a> = (&'a str, &'a str);

pub const GET: [Pair; 4] =
    [(":method", "GET"), (":scheme", "https"), (":authority", "a.test"), (":path", "/")];
pub const POST: [Pair; 4] = [(":method", "POST"), GET[1], GET[2], GET[3]];

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(*self.payload[at..].first_chunk().expect("four bytes"))
    }
}

pub fn parse(mut bytes: &[u8]) -> Vec<Frame> {
    let mut frames = Vec::new();
    while let [high, middle, low, kind, flags, a, b, c, d, ref rest @ ..] = *bytes {
        let (payload, rest) = rest.split_at(u32::from_be_bytes([0, high, middle, low]) as usize);
        let stream = u32::from_be_bytes([a, b, c, d]);
        frames.push(Frame { kind, flags, stream, payload: payload.into() });
        bytes = rest;
    }
    assert!(bytes.is_empty(), "a frame is cut");
    frames
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// RFC 7541, 5.1. `mark` holds the first byte's other bits.
pub fn integer(mark: u8, bits: u32, number: usize) -> Vec<u8> {
    let full = (1 << bits) - 1;
    if number < full {
        return vec![mark | number as u8];
    }
    let mut bytes = vec![mark | full as u8];
    let mut rest = number - full;
    while rest > 127 {
        bytes.push(128 + (rest % 128) as u8);
        rest /= 128;
    }
    bytes.push(rest as u8);
    bytes
}

pub fn string(text: impl AsRef<[u8]>) -> Vec<u8> {
    [&integer(0, 7, text.as_ref().len()), text.as_ref()].concat()
}

/// Literals that leave the table alone.
pub fn block(fields: &[Pair]) -> Vec<u8> {
    fields
        .iter()
        .flat_map(|(name, value)| [vec![0], string(name), string(value)].concat())
        .collect()
}

/// A literal that goes into the table.
pub fn kept(name: &str, value: &str) -> Vec<u8> {
    [vec![0x40], string(name), string(value)].concat()
}

pub fn table_size(size: usize) -> Vec<u8> {
    integer(0x20, 5, size)
}

/// HEADERS, and as many CONTINUATION frames as fragments of `size` bytes need.
pub fn fragments(stream: u32, flags: u8, block: &[u8], size: usize) -> Vec<u8> {
    let count = block.len().div_ceil(size);
    let mut bytes = Vec::new();
    for (index, fragment) in block.chunks(size).enumerate() {
        let (kind, flags) = if index == 0 { (HEADERS, flags) } else { (CONTINUATION, 0) };
        let end = if index + 1 == count { END_HEADERS } else { 0 };
        bytes.extend(frame(kind, flags | end, stream, fragment));
    }
    bytes
}

pub fn headers(stream: u32, flags: u8, fields: &[Pair]) -> Vec<u8> {
    fragments(stream, flags, &block(fields), FULL)
}

pub fn get(stream: u32) -> Vec<u8> {
    headers(stream, END_STREAM, &GET)
}

/// Its body is yet to come.
pub fn post(stream: u32) -> Vec<u8> {
    headers(stream, 0, &POST)
}

pub fn data(stream: u32, flags: u8, len: usize) -> Vec<u8> {
    frame(DATA, flags, stream, &vec![b'x'; len])
}

/// `len` bytes, in as few frames as may hold them.
pub fn upload(stream: u32, len: usize) -> Vec<u8> {
    let frames = (0..len).step_by(FULL).map(|sent| data(stream, 0, FULL.min(len - sent)));
    Vec::from_iter(frames).concat()
}

pub fn depends_on(parent: u32, weight: u8) -> Vec<u8> {
    [&parent.to_be_bytes()[..], &[weight]].concat()
}

pub fn priority(stream: u32, parent: u32) -> Vec<u8> {
    frame(PRIORITY, 0, stream, &depends_on(parent, 15))
}

pub fn reset(stream: u32, code: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &code.to_be_bytes())
}

pub fn cancel(stream: u32) -> Vec<u8> {
    reset(stream, 8)
}

pub fn settings(pairs: &[(u16, u32)]) -> Vec<u8> {
    let bytes = |(key, value): &(u16, u32)| [&key.to_be_bytes()[..], &value.to_be_bytes()].concat();
    frame(SETTINGS, 0, 0, &Vec::from_iter(pairs.iter().flat_map(bytes)))
}

pub fn ping() -> Vec<u8> {
    frame(PING, 0, 0, b"any byte")
}

pub fn goaway(last: u32, code: u32) -> Vec<u8> {
    frame(GOAWAY, 0, 0, &[last.to_be_bytes(), code.to_be_bytes()].concat())
}

pub fn window(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

/// The first `count` of a client's stream numbers.
pub fn ids(count: usize) -> impl Iterator<Item = u32> {
    (1..).step_by(2).take(count)
}
