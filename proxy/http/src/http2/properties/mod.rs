//! What must hold of a connection whatever its client sends. Tests and the fuzzer share it, and it
//! panics where something does not hold.

mod audit;
mod site;

use std::time::{Duration, Instant};

use offramp_config::Limits;

pub use site::body;

use super::{Connection, ConnectionError, Event, StreamId, frame};
use crate::{Rejection, Request};
use audit::Audit;
use site::Site;

/// What one call of [`Connection::handle`] gave.
#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Request(StreamId, Result<Request, Rejection>),
    Data(StreamId, Vec<u8>, bool),
    Trailers(StreamId, crate::Fields),
    Reset(StreamId),
    Failure(ConnectionError),
}

impl Seen {
    pub fn of(handled: Result<Option<Event<'_>>, ConnectionError>) -> Option<Self> {
        Some(match handled.transpose()? {
            Ok(Event::Request { stream, request }) => Self::Request(stream, request),
            Ok(Event::Data { stream, data, is_last }) => Self::Data(stream, data.to_vec(), is_last),
            Ok(Event::Trailers { stream, fields }) => Self::Trailers(stream, *fields),
            Ok(Event::Reset { stream }) => Self::Reset(stream),
            Err(error) => Self::Failure(error),
        })
    }
}

/// Knuth's linear congruential generator.
struct Random(u64);

impl Random {
    fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) as usize % end
    }

    /// At least 1, and as often a few bytes as thousands.
    fn length(&mut self) -> usize {
        let bits = self.below(16);
        1 + self.below(1 << bits)
    }
}

struct Server {
    connection: Connection,
    site: Site,
    unread: Vec<u8>,
    seen: Vec<Seen>,
    out: Vec<u8>,
    audit: Audit,
}

impl Server {
    fn new() -> Self {
        let mut out = Vec::new();
        let connection = Connection::new(&Limits::default(), &mut out);
        let mut audit = Audit::default();
        audit.server_sent(&out);
        Self { connection, site: Site::default(), unread: Vec::new(), seen: Vec::new(), out, audit }
    }

    /// Calls `between` after each step.
    fn read(&mut self, bytes: &[u8], now: Instant, mut between: impl FnMut(&mut Connection)) {
        self.unread.extend_from_slice(bytes);
        let mut input = &self.unread[..];
        loop {
            let (before, start) = (input, self.out.len());
            let seen = Seen::of(self.connection.handle(&mut input, &mut self.out, now));
            self.audit.client_sent(&before[..before.len() - input.len()]);
            between(&mut self.connection);
            if let Some(seen) = &seen {
                self.site.take(seen, &mut self.connection, &mut self.out);
                between(&mut self.connection);
            }
            self.audit.server_sent(&self.out[start..]);
            let Some(seen) = seen else { break };
            self.seen.push(seen);
        }
        self.unread.drain(..self.unread.len() - input.len());
        assert!(self.unread.len() < frame::HEADER_LEN + frame::MAX_PAYLOAD);
    }

    fn write(&mut self) {
        let start = self.out.len();
        self.site.send_bodies(&mut self.connection, &mut self.out);
        self.audit.server_sent(&self.out[start..]);
    }
}

/// Two servers with one client. One gets its input in random pieces, and is exported and restored at
/// random. It must do just what the other does. Both serve the paths that `site.rs` lists.
pub struct Twins {
    steady: Server,
    moving: Server,
    random: Random,
    now: Instant,
    pub moves: usize,
    pub requests: usize,
    pub resets: usize,
    pub failure: Option<ConnectionError>,
}

impl Twins {
    pub fn new(seed: u64) -> Self {
        Self {
            steady: Server::new(),
            moving: Server::new(),
            random: Random(seed),
            now: Instant::now(),
            moves: 0,
            requests: 0,
            resets: 0,
            failure: None,
        }
    }

    /// Takes one read from the client, and returns what is sent to it.
    pub fn exchange(&mut self, mut bytes: &[u8]) -> Vec<u8> {
        self.now += Duration::from_micros(self.random.below(1000) as u64);
        let now = self.now;
        self.steady.read(bytes, now, |_| {});
        loop {
            let (piece, rest) = bytes.split_at(self.random.length().min(bytes.len()));
            self.moving.read(piece, now, |connection| {
                if self.random.below(3) == 0 {
                    let state = connection.export(now);
                    *connection = Connection::restore(&state, now).expect("its own state");
                    self.moves += 1;
                }
            });
            bytes = rest;
            if bytes.is_empty() {
                break;
            }
        }
        self.steady.write();
        self.moving.write();

        assert_eq!(self.steady.seen, self.moving.seen);
        assert!(self.steady.out == self.moving.out, "the output differs");
        let state = self.steady.connection.export(now);
        assert!(state == self.moving.connection.export(now), "the state differs");
        assert!(state.len() < 160 << 10, "the state has grown to {} bytes", state.len());
        for seen in self.steady.seen.drain(..) {
            match seen {
                Seen::Request(..) => self.requests += 1,
                Seen::Reset(_) => self.resets += 1,
                Seen::Failure(error) => self.failure = Some(error),
                Seen::Data(..) | Seen::Trailers(..) => {}
            }
        }
        self.moving.seen.clear();
        self.moving.out.clear();
        std::mem::take(&mut self.steady.out)
    }
}

/// `wire` follows a valid preface. `seed` picks the reads, the pieces and the moves.
pub fn check(mut wire: &[u8], seed: u64) -> Twins {
    let mut twins = Twins::new(seed);
    twins.exchange(&[&frame::PREFACE[..], &frame::header(frame::SETTINGS, 0, 0, 0)].concat());
    while !wire.is_empty() {
        let (read, rest) = wire.split_at(twins.random.length().min(wire.len()));
        twins.exchange(read);
        wire = rest;
    }
    twins
}
