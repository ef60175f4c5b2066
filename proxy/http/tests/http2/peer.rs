//! A connection on a clock of its own, with all that it has said.

use std::time::{Duration, Instant};

use http::StatusCode;
use offramp_config::Limits;
use offramp_http::fields::from_lines;
use offramp_http::http2::properties::Seen;
use offramp_http::http2::{Connection, ErrorCode};
use offramp_http::{Delimiter, Request, ResponseHead};

use crate::wire::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Fine,
    StreamError(u32, ErrorCode),
    ConnectionError(ErrorCode),
}

/// The rule, what the client sends, and what must come of it.
pub type Case = (&'static str, Vec<Vec<u8>>, Outcome);

pub struct Peer {
    pub server: Connection,
    pub out: Vec<u8>,
    pub now: Instant,
    /// Each request gets a whole response before the next frame is handled.
    pub answers_at_once: bool,
}

impl Peer {
    /// Before the client's preface.
    pub fn fresh(limits: &Limits) -> Self {
        let mut out = Vec::new();
        let server = Connection::new(limits, &mut out);
        Self { server, out, now: Instant::now(), answers_at_once: false }
    }

    pub fn with(limits: &Limits) -> Self {
        let mut peer = Self::fresh(limits);
        peer.accept(&[PREFACE, &settings(&[]), &frame(SETTINGS, ACK, 0, &[])].concat());
        peer.out.clear();
        peer
    }

    pub fn open() -> Self {
        Self::with(&Limits::default())
    }

    pub fn send(&mut self, mut bytes: &[u8]) -> Vec<Seen> {
        let mut all = Vec::new();
        while let Some(seen) = Seen::of(self.server.handle(&mut bytes, &mut self.out, self.now)) {
            if let (Seen::Request(id, _), true) = (&seen, self.answers_at_once) {
                self.answer(*id, 0);
            }
            all.push(seen);
        }
        assert!(bytes.is_empty(), "input is left");
        all
    }

    /// Sends what must cause no error of either kind.
    #[track_caller]
    pub fn accept(&mut self, bytes: &[u8]) -> Vec<Seen> {
        let start = self.out.len();
        let seen = self.send(bytes);
        for sent in parse(&self.out[start..]) {
            assert!(![RST_STREAM, GOAWAY].contains(&sent.kind), "{sent:?} {:?}", seen.last());
        }
        seen
    }

    #[track_caller]
    pub fn request(&mut self, bytes: &[u8]) -> Request {
        match &self.accept(bytes)[..] {
            [Seen::Request(_, Ok(request))] => request.clone(),
            other => panic!("not one request: {other:?}"),
        }
    }

    /// Takes what the server has sent.
    pub fn frames(&mut self) -> Vec<Frame> {
        parse(&std::mem::take(&mut self.out))
    }

    #[track_caller]
    pub fn expect(&mut self, frames: &[Vec<u8>]) {
        assert_eq!(self.frames(), parse(&frames.concat()));
    }

    /// Sends the head of a response with `len` bytes, and returns whether those must follow.
    pub fn answer(&mut self, stream: u32, len: u64) -> bool {
        let head = ResponseHead::new(StatusCode::OK, from_lines("date: today"));
        self.server.send_head(&mut self.out, stream, &head, Delimiter::Length(len), None)
    }

    pub fn send_body(&mut self, stream: u32, len: usize, is_last: bool) {
        assert!(self.server.send_data(&mut self.out, stream, len, is_last));
        self.out.resize(self.out.len() + len, b'x');
    }

    pub fn release(&mut self, stream: u32, len: usize) {
        self.server.release(&mut self.out, stream, len);
    }

    pub fn wait(&mut self, time: Duration) {
        self.now += time;
    }

    pub fn state(&mut self) -> Vec<u8> {
        self.server.export(self.now)
    }

    pub fn migrate(&mut self) {
        self.server = Connection::restore(&self.state(), self.now).expect("its own state");
    }

    /// Sends `bytes`, and checks both what the client is told and what still works.
    #[track_caller]
    pub fn check(mut self, rule: &str, bytes: &[u8], expected: Outcome) {
        self.out.clear();
        let seen = self.send(bytes);
        let sent = self.frames();
        let errors = sent.iter().filter_map(|frame| match frame.kind {
            RST_STREAM => Some((frame.stream, frame.word(0))),
            GOAWAY => Some((frame.stream, frame.word(4))),
            _ => None,
        });
        let errors = Vec::from_iter(errors);
        match expected {
            Outcome::Fine => assert_eq!(errors, [], "{rule}: {seen:?}"),
            Outcome::StreamError(stream, code) => {
                assert_eq!(errors, [(stream, code as u32)], "{rule}: {seen:?}");
                assert!(!self.answer(stream, 1) && self.out.is_empty(), "{rule}");
                let has_opened =
                    matches!(seen.first(), Some(Seen::Request(id, _)) if *id == stream);
                assert!(!has_opened || seen.contains(&Seen::Reset(stream)), "{rule}: {seen:?}");
            }
            Outcome::ConnectionError(code) => {
                // 5.4.1: a GOAWAY, and then the close.
                assert_eq!(errors, [(0, code as u32)], "{rule}: {seen:?}");
                assert!(matches!(seen.last(), Some(Seen::Failure(error)) if error.0 == code));
                assert!(self.server.is_done(), "{rule}");
                assert!(self.send(&ping()).is_empty() && self.out.is_empty(), "{rule}");
                return;
            }
        }
        assert_eq!(self.request(&get(LARGEST)).target, b"/", "{rule}");
    }
}

#[track_caller]
pub fn check_all(cases: impl IntoIterator<Item = Case>) {
    for (rule, frames, expected) in cases {
        Peer::open().check(rule, &frames.concat(), expected);
    }
}
