//! Reads both directions as a client would, and checks that the server sends only what it may.

use std::collections::BTreeMap;

use crate::http2::frame::{self, Frame};
use crate::http2::hpack::Decoder;
use crate::http2::{FIRST_WINDOW, StreamId};

pub struct Audit {
    window: i64,
    first_window: i64,
    /// Of each stream on which the server may still send a response.
    windows: BTreeMap<StreamId, i64>,
    last: StreamId,
    last_served: StreamId,
    has_preface: bool,
    has_failed: bool,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW.into(),
            first_window: FIRST_WINDOW.into(),
            windows: BTreeMap::new(),
            last: 0,
            last_served: frame::MAX_31_BITS,
            has_preface: false,
            has_failed: false,
        }
    }
}

fn word(bytes: &[u8]) -> u32 {
    bytes.first_chunk().map_or(0, |word| frame::number(*word))
}

impl Audit {
    /// For the bytes that the server has handled.
    pub fn client_sent(&mut self, mut bytes: &[u8]) {
        if !self.has_preface
            && let Some(rest) = bytes.strip_prefix(frame::PREFACE)
        {
            self.has_preface = true;
            bytes = rest;
        }
        while let Ok(Some(Frame { kind, stream, payload, .. })) = Frame::take(&mut bytes) {
            match kind {
                frame::HEADERS if stream > self.last => {
                    self.last = stream;
                    self.windows.insert(stream, self.first_window);
                }
                frame::RST_STREAM => _ = self.windows.remove(&stream),
                frame::WINDOW_UPDATE if stream == 0 => self.window += i64::from(word(payload)),
                frame::WINDOW_UPDATE => {
                    self.windows
                        .entry(stream)
                        .and_modify(|window| *window += i64::from(word(payload)));
                }
                frame::SETTINGS => payload.chunks(6).for_each(|setting| self.apply(setting)),
                _ => {}
            }
        }
    }

    fn apply(&mut self, setting: &[u8]) {
        if let Some(value) = setting.strip_prefix(&frame::INITIAL_WINDOW_SIZE.to_be_bytes()) {
            let growth = i64::from(word(value)) - self.first_window;
            self.first_window += growth;
            self.windows.values_mut().for_each(|window| *window += growth);
        }
    }

    pub fn server_sent(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            assert!(!self.has_failed, "a frame follows a connection error");
            let sent = take_whole(&mut bytes);
            assert!(sent.stream <= self.last, "a frame is on an idle stream");
            match (sent.kind, sent.stream, sent.payload.len()) {
                (frame::HEADERS, 1.., _) => {
                    check_block(sent, &mut bytes);
                    self.respond(sent, 0);
                }
                (frame::DATA, 1.., len) => self.respond(sent, len as i64),
                (frame::RST_STREAM, 1.., 4) => _ = self.windows.remove(&sent.stream),
                (frame::WINDOW_UPDATE, _, 4) => assert!(word(sent.payload) > 0),
                (frame::SETTINGS, 0, len) => {
                    assert!(if sent.has(frame::ACK) { len == 0 } else { len.is_multiple_of(6) });
                }
                (frame::PING, 0, 8) => {}
                (frame::GOAWAY, 0, 8..) => {
                    assert!(word(sent.payload) <= self.last_served, "the last stream rises");
                    self.last_served = word(sent.payload);
                    self.has_failed = word(&sent.payload[4..]) != 0;
                }
                other => panic!("no server sends this kind, stream and length: {other:?}"),
            }
        }
    }

    fn respond(&mut self, sent: Frame<'_>, len: i64) {
        assert!(sent.stream <= self.last_served, "a stream is served that a GOAWAY has left out");
        let window = self.windows.get_mut(&sent.stream).expect("a stream that is open");
        assert!(len == 0 || len <= self.window.min(*window), "DATA is beyond a window");
        *window -= len;
        self.window -= len;
        if sent.has(frame::END_STREAM) {
            self.windows.remove(&sent.stream);
        }
    }
}

fn take_whole<'a>(bytes: &mut &'a [u8]) -> Frame<'a> {
    Frame::take(bytes).ok().flatten().expect("a whole frame of an allowed size")
}

fn check_block<'a>(mut part: Frame<'a>, bytes: &mut &'a [u8]) {
    let stream = part.stream;
    let mut block = part.payload.to_vec();
    while !part.has(frame::END_HEADERS) {
        part = take_whole(bytes);
        assert_eq!((part.kind, part.stream), (frame::CONTINUATION, stream));
        block.extend_from_slice(part.payload);
    }
    let mut is_first = true;
    let decoded = Decoder::default().decode(&block, |field| {
        assert_eq!(field.name == b":status", std::mem::take(&mut is_first));
    });
    assert!(decoded.is_ok() && !is_first);
}
