//! The kinds of traffic in the main table.

use std::ops::Range;

use offramp_netns::content::{self, Content};

use crate::browser::Protocol::{self, Http2, Plain, Tls};
use crate::servers::Kind;

/// 64 KiB, from the middle of the large object.
const RANGE: Range<usize> = 8_000_000..8_000_000 + (64 << 10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Whole,
    /// With the object's entity tag in `If-None-Match`.
    Conditional,
    Ranged,
    /// On a new connection, after a full handshake.
    AfterHandshake,
    /// On a new connection, which resumes a session.
    AfterResumption,
}

#[derive(Clone, Copy)]
pub struct Row {
    /// Its name on the command line and in the plot.
    pub word: &'static str,
    pub label: &'static str,
    pub protocol: Protocol,
    pub path: &'static str,
    pub request: Request,
}

const fn row(
    word: &'static str,
    label: &'static str,
    protocol: Protocol,
    path: &'static str,
) -> Row {
    Row { word, label, protocol, path, request: Request::Whole }
}

pub const SMALL_HIT: Row = row("h1-1k", "HTTP/1.1 hit, 1 KiB", Plain, "/objects/1KiB/a");
pub const HANDSHAKE: Row =
    row("handshake", "full TLS handshake", Tls, "/objects/1KiB/a").with(Request::AfterHandshake);

/// For the servers that keep slices.
pub const SLICED: [Row; 3] = [
    row("h1-range", "HTTP/1.1, 64 KiB of 16 MiB", Plain, "/objects/16MiB/a").with(Request::Ranged),
    ROWS[7],
    row("h1-4m", "HTTP/1.1, all of 4 MiB", Plain, "/objects/4MiB/a"),
];

pub const ROWS: [Row; 12] = [
    SMALL_HIT,
    row("h1-1m", "HTTP/1.1 hit, 1 MiB", Plain, "/objects/1MiB/a"),
    row("tls-13k", "HTTP/1.1 over TLS, 13 KiB", Tls, "/objects/13KiB/a"),
    row("h2-1k", "HTTP/2 hit, 1 KiB", Http2, "/objects/1KiB/a"),
    row("h2-13k", "HTTP/2 hit, 13 KiB", Http2, "/objects/13KiB/a"),
    row("h2-1m", "HTTP/2 hit, 1 MiB", Http2, "/objects/1MiB/a"),
    row("h2-304", "HTTP/2, 304", Http2, "/objects/13KiB/a").with(Request::Conditional),
    row("h2-range", "HTTP/2, 64 KiB of 16 MiB", Http2, "/objects/16MiB/a").with(Request::Ranged),
    row("h1-relay", "HTTP/1.1 relay, 13 KiB", Plain, "/dynamic/13KiB/a"),
    row("h2-relay", "HTTP/2 relay, 13 KiB", Http2, "/dynamic/13KiB/a"),
    HANDSHAKE,
    row("resumed", "resumed TLS handshake", Tls, "/objects/1KiB/a").with(Request::AfterResumption),
];

impl Row {
    const fn with(self, request: Request) -> Self {
        Self { request, ..self }
    }

    fn content(&self) -> Content {
        Content::at(self.path).unwrap()
    }

    pub fn is_relay(&self) -> bool {
        self.content().kind != content::Kind::Storable
    }

    pub fn is_handshake(&self) -> bool {
        matches!(self.request, Request::AfterHandshake | Request::AfterResumption)
    }

    /// Whether a word of the command line names this row, or a group with it.
    pub fn answers_to(&self, word: &str) -> bool {
        match word {
            "table" => true,
            "hits" => !self.is_relay() && !self.is_handshake(),
            "tls" => self.protocol == Tls,
            "h2" => self.protocol == Http2,
            "relay" => self.is_relay(),
            _ => word == self.word,
        }
    }

    pub fn suits(&self, kind: Kind) -> bool {
        match kind {
            // Its cache answers a range with the whole object.
            Kind::HaProxy => self.request != Request::Ranged,
            Kind::H2o => !self.is_relay(),
            _ => true,
        }
    }

    /// A request's fields, for an object with this entity tag.
    pub fn fields(&self, tag: &str) -> Vec<String> {
        let mut fields = self.protocol.fields();
        match self.request {
            Request::Conditional => fields.push(format!("If-None-Match: {tag}")),
            Request::Ranged => {
                fields.push(format!("Range: bytes={}-{}", RANGE.start, RANGE.end - 1));
            }
            _ => {}
        }
        fields
    }

    pub fn status(&self) -> u16 {
        match self.request {
            Request::Conditional => 304,
            Request::Ranged => 206,
            _ => 200,
        }
    }

    /// The part of the object that a response carries.
    pub fn span(&self) -> Range<usize> {
        match self.request {
            Request::Conditional => 0..0,
            Request::Ranged => RANGE,
            _ => 0..self.content().size as usize,
        }
    }

    pub fn body(&self) -> Vec<u8> {
        self.content().bytes(self.span().start as u64, self.span().len())
    }

    pub fn connections(&self) -> usize {
        match self.protocol {
            _ if self.is_handshake() => 8,
            Http2 => 16,
            _ => 32,
        }
    }

    /// How many requests are open at once on a connection.
    pub fn streams(&self) -> usize {
        match self.protocol {
            Http2 if self.span().len() >= 1 << 20 => 2,
            Http2 => 8,
            _ => 1,
        }
    }
}
