//! A stored response, and the answers that are made from it.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};
use offramp_policy::ObjectId;

use super::Key;
use super::disk::StoredFile;
use super::purge::Stamp;
use super::rules::{Freshness, Millis, Selector, conditional, range};
use super::spool::Spool;
use crate::http::{Body, Encoded, Piece, Request, Response};

/// Where a response is kept. A URL's first response has the slot that the URL hashes to.
/// Its other variants have slots that only that one leads to, so removing it removes them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot {
    pub hash: u64,
    pub is_variant: bool,
}

impl Slot {
    pub fn first(object: ObjectId) -> Self {
        Self { hash: object.0, is_variant: false }
    }
}

/// All of a stored response but its body.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub key: Key,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub selector: Selector,
    pub freshness: Freshness,
    /// Shared by the variants of a URL, and new whenever its first response has been removed.
    pub family: u64,
    pub is_variant: bool,
    /// The last purge that this node knew of when it asked for the response.
    pub stamp: Stamp,
}

impl Head {
    pub fn slot(&self) -> Slot {
        if self.is_variant { self.variant_slot(&self.selector) } else { Slot::first(self.key.id()) }
    }

    pub fn variant_slot(&self, selector: &Selector) -> Slot {
        let name =
            [&self.key.id().0.to_le_bytes()[..], &self.family.to_le_bytes(), &selector.to_bytes()]
                .concat();
        Slot { hash: ObjectId::of(&name).0, is_variant: true }
    }

    /// The words of `Cache-Tag` and `Surrogate-Key`.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let lines =
            ["cache-tag", "surrogate-key"].into_iter().flat_map(|name| self.headers.get_all(name));
        lines
            .flat_map(|line| line.as_bytes().split(|byte| b", \t".contains(byte)))
            .filter(|tag| !tag.is_empty())
    }
}

#[derive(Clone)]
pub enum Content {
    Bytes(Bytes),
    File(StoredFile),
    /// A body that is still arriving, or a long one that is kept in memory.
    Spool(Arc<Spool>),
}

impl Content {
    pub fn len(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::File(file) => Some(file.len),
            Self::Spool(spool) => spool.len(),
        }
    }

    fn whole(&self) -> Body {
        match (self, self.len()) {
            (Self::Spool(spool), None) => spool.read(0, None),
            (_, len) => self.part(0..len.unwrap_or(0)),
        }
    }

    fn part(&self, range: Range<u64>) -> Body {
        let len = range.end - range.start;
        match self {
            Self::Bytes(bytes) => Body::Full(bytes.slice(range.start as usize..range.end as usize)),
            Self::File(StoredFile { file, .. }) => Body::Stream {
                len: Some(len),
                pieces: stream::iter([Ok(Piece::File(file.clone(), range))]).boxed(),
            },
            Self::Spool(spool) => spool.read(range.start, Some(range.end)),
        }
    }
}

pub struct Stored {
    pub head: Head,
    pub content: Content,
    /// The last purge that it is known to have survived.
    pub checked: AtomicU64,
    encoded: OnceLock<Option<Encoded>>,
}

impl Stored {
    pub fn new(head: Head, content: Content) -> Arc<Self> {
        Arc::new(Self {
            checked: AtomicU64::new(head.stamp),
            head,
            content,
            encoded: OnceLock::new(),
        })
    }

    /// The answer to `request`: a 304, the ranges that it asks for, or all of it.
    pub fn answer(&self, request: &Request, now: Millis) -> Response {
        let Head { status, headers, freshness, .. } = &self.head;
        let mut response = Response::new(Body::EMPTY);
        *response.status_mut() = *status;
        *response.headers_mut() = headers.clone();
        response.headers_mut().insert(header::AGE, freshness.age(now).into());
        if conditional::is_not_modified(&request.headers, *status, headers) {
            return conditional::not_modified(response);
        }
        if let Some(len) = self.content.len() {
            response.headers_mut().insert(header::CONTENT_LENGTH, len.into());
        }
        match (self.ranges(request), self.content.len()) {
            _ if request.method == Method::HEAD => {}
            (Some(ranges), Some(len)) => self.fill_in_ranges(&mut response, &ranges, len),
            _ => *response.body_mut() = self.content.whole(),
        }
        response
    }

    /// Its fields, if it is a 200 that every plain GET gets alike.
    pub fn encoded(&self) -> Option<&Encoded> {
        let Head { status, headers, .. } = &self.head;
        let is_plain = || {
            *status == StatusCode::OK
                && headers.contains_key(header::DATE)
                && !headers.contains_key(header::VARY)
        };
        self.encoded.get_or_init(|| is_plain().then(|| Encoded::of(headers))).as_ref()
    }

    pub fn ranges(&self, request: &Request) -> Option<Vec<Range<u64>>> {
        let ranges = range::requested(&request.headers, self.content.len()?)?;
        (self.head.status == StatusCode::OK
            && conditional::allows_range(&request.headers, &self.head.headers))
        .then_some(ranges)
    }

    fn fill_in_ranges(&self, response: &mut Response, ranges: &[Range<u64>], len: u64) {
        let content_range =
            |range: &Range<u64>| format!("bytes {}-{}/{len}", range.start, range.end - 1);
        let (status, (name, value), body) = match ranges {
            [] => {
                // The object's own fields would let a cache further on store this refusal.
                response.headers_mut().clear();
                (
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    (header::CONTENT_RANGE, format!("bytes */{len}")),
                    Body::EMPTY,
                )
            }
            [range] => (
                StatusCode::PARTIAL_CONTENT,
                (header::CONTENT_RANGE, content_range(range)),
                self.content.part(range.clone()),
            ),
            _ => {
                let boundary = format!("{:016x}", getrandom::u64().unwrap_or(self.head.family));
                let kind =
                    self.head.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
                let kind = kind.map(|kind| format!("Content-Type: {kind}\r\n")).unwrap_or_default();
                let parts = ranges.iter().flat_map(|range| {
                    let head = format!(
                        "\r\n--{boundary}\r\n{kind}Content-Range: {}\r\n\r\n",
                        content_range(range)
                    );
                    [Body::Full(head.into()), self.content.part(range.clone())]
                });
                let parts: Vec<Body> =
                    parts.chain([Body::Full(format!("\r\n--{boundary}--\r\n").into())]).collect();
                let body = Body::Stream {
                    len: parts.iter().map(Body::len).sum(),
                    pieces: stream::iter(parts).flatten().boxed(),
                };
                (
                    StatusCode::PARTIAL_CONTENT,
                    (header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                    body,
                )
            }
        };
        response.headers_mut().remove(header::CONTENT_LENGTH);
        response.headers_mut().extend(HeaderValue::try_from(value).map(|value| (name, value)));
        *response.status_mut() = status;
        *response.body_mut() = body;
    }
}
