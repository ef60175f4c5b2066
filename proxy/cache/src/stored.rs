//! A stored response, and the answers that are made from it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use offramp_http::{Fields, Name, Request, ResponseHead, Template, View};
use offramp_policy::{Extent, ObjectId};
use serde::{Deserialize, Serialize};

use super::Key;
use super::disk::StoredFile;
use super::disk::format::Digest;
use super::purge::Stamp;
use super::rules::range::Ranges;
use super::rules::{Freshness, Millis, Selector, conditional, range};
use super::spool::Spool;
use offramp_transport::{Body, Response};

/// Where a response is kept. A URL's first response has the slot that the URL hashes to.
/// Its other variants have slots that only that one leads to, so removing it removes them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot {
    pub hash: u64,
    pub is_variant: bool,
    /// One more than the index, for a slice of the outline in the same slot.
    pub number: u32,
}

impl Slot {
    pub fn first(object: ObjectId) -> Self {
        Self { hash: object.0, is_variant: false, number: 0 }
    }

    /// No object has more slices than this can number.
    pub fn slice(self, index: u64) -> Self {
        Self { number: index as u32 + 1, ..self }
    }

    /// For a slice: its outline's slot, and its index.
    pub fn as_slice(self) -> Option<(Self, u64)> {
        Some((Self { number: 0, ..self }, self.number.checked_sub(1)?.into()))
    }
}

/// How much of its object an entry has. The order of variants and fields is part of the disk's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Whole,
    /// None of the body, which is kept in slices.
    Outline(Layout),
    Slice {
        edition: u64,
        index: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub len: u64,
    pub slice: u64,
    pub version: u64,
    /// Random, and in each slice too. So slices die with their outline, even if its validator stays.
    pub edition: u64,
}

impl Layout {
    pub fn extent(self) -> Extent {
        Extent { len: self.len, slice: self.slice, version: self.version }
    }
}

/// All of a stored response but its body.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub key: Key,
    pub status: StatusCode,
    pub template: Arc<Template>,
    pub selector: Selector,
    pub freshness: Freshness,
    /// Shared by the variants of a URL, and new whenever its first response has been removed.
    pub family: u64,
    pub is_variant: bool,
    /// The last purge that this node knew of when it asked for the response.
    pub stamp: Stamp,
    pub part: Part,
}

impl Head {
    pub fn fields(&self) -> &Fields {
        self.template.fields()
    }

    pub fn slot(&self) -> Slot {
        let slot = match self.is_variant {
            true => self.variant_slot(&self.selector.to_bytes()),
            false => Slot::first(self.key.id()),
        };
        if let Part::Slice { index, .. } = self.part { slot.slice(index) } else { slot }
    }

    pub fn answers_same_requests(&self, other: &Self) -> bool {
        self.selector == other.selector && self.key == other.key
    }

    /// For the client whose request has brought it. An `Age` of ours would say that it did not come from
    /// the origin just now (RFC 9111, 5.1).
    pub fn age_on_arrival(&self, now: Millis) -> Option<u64> {
        self.fields().has(Name::Age).then(|| self.freshness.age(now) as u64)
    }

    /// Set for an outline.
    #[inline]
    pub fn layout(&self) -> Option<Layout> {
        if let Part::Outline(layout) = self.part { Some(layout) } else { None }
    }

    /// `selector` is a selector's bytes.
    pub fn variant_slot(&self, selector: &[u8]) -> Slot {
        let name =
            [&self.key.id().0.to_le_bytes()[..], &self.family.to_le_bytes(), selector].concat();
        Slot { hash: ObjectId::of(&name).0, is_variant: true, number: 0 }
    }

    /// The words of `Cache-Tag` and `Surrogate-Key`.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let names = ["cache-tag", "surrogate-key"].into_iter();
        let lines = names.flat_map(|name| self.fields().all_spelled(name.as_bytes()));
        let words = lines.flat_map(|line| line.split(|byte| b", \t".contains(byte)));
        words.filter(|tag| !tag.is_empty())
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

    /// Of as much as there is.
    pub fn digest(&self) -> Digest {
        match self {
            Self::Bytes(bytes) => Digest::of(&[bytes]),
            Self::File(file) => Digest { len: file.len, checksum: file.checksum },
            Self::Spool(spool) => Digest::of(&spool.chunks()),
        }
    }

    fn whole(&self) -> Body {
        match (self, self.len()) {
            (Self::Spool(spool), None) => spool.read(0, None),
            (_, len) => self.part(0..len.unwrap_or(0)),
        }
    }

    pub fn part(&self, range: Range<u64>) -> Body {
        match self {
            Self::Bytes(bytes) => Body::Full(bytes.slice(range.start as usize..range.end as usize)),
            Self::File(StoredFile { file, .. }) => Body::File(file.clone(), range),
            Self::Spool(spool) => spool.read(range.start, Some(range.end)),
        }
    }
}

pub struct Stored {
    pub head: Head,
    pub content: Content,
    /// The last purge that it is known to have survived.
    pub checked: AtomicU64,
    /// When it was last used, in microseconds since 1970. 0 once the store has taken note of that.
    pub used: AtomicU64,
}

impl Stored {
    pub fn new(head: Head, content: Content) -> Arc<Self> {
        Arc::new(Self { checked: head.stamp.into(), used: 0.into(), head, content })
    }

    /// Whether its body is not whole, and nothing has come of it for `patience`, or ever will.
    pub fn has_stalled(&self, patience: Duration) -> bool {
        matches!(&self.content, Content::Spool(spool) if spool.has_stalled(patience))
    }

    /// The answer to `request`: a 304, the ranges that it asks for, or all of it.
    pub fn answer(&self, request: &Request, now: Millis) -> Response {
        let age = Some(self.head.freshness.age(now) as u64);
        self.answer_with(request, age, |range: Range<u64>| self.content.part(range))
    }

    /// Of the whole object, if that is known.
    #[inline]
    pub fn len(&self) -> Option<u64> {
        match self.head.part {
            Part::Outline(Layout { len, .. }) => Some(len),
            Part::Whole | Part::Slice { .. } => self.content.len(),
        }
    }

    /// `part` gives those bytes of the object.
    #[inline]
    pub fn answer_with(
        &self,
        request: &Request,
        age: Option<u64>,
        mut part: impl FnMut(Range<u64>) -> Body,
    ) -> Response {
        let (status, len) = (self.head.status, self.len());
        let head = |status: StatusCode, part: Option<Range<u64>>| {
            ResponseHead::of_stored(status, self.head.template.clone(), View { age, len, part })
        };
        if conditional::is_not_modified(&request.fields, status, self.head.fields()) {
            return Response::of(head(StatusCode::NOT_MODIFIED, None), Body::EMPTY);
        }
        if request.is_head() {
            return Response::of(head(status, None), Body::EMPTY);
        }
        match self.ranges(request).as_deref().zip(len) {
            None => Response::of(
                head(status, None),
                len.map_or_else(|| self.content.whole(), |len| part(0..len)),
            ),
            Some(([], len)) => {
                // The object's own fields would let a cache further on store this refusal.
                let mut fields = Fields::default();
                fields.append(Name::ContentRange, format!("bytes */{len}").as_bytes());
                Response::new(StatusCode::RANGE_NOT_SATISFIABLE, fields, Body::EMPTY)
            }
            Some(([range], _)) => Response::of(
                head(StatusCode::PARTIAL_CONTENT, Some(range.clone())),
                part(range.clone()),
            ),
            Some((ranges, len)) => {
                self.multipart(head(StatusCode::PARTIAL_CONTENT, None), ranges, len, part)
            }
        }
    }

    pub fn ranges(&self, request: &Request) -> Option<Ranges> {
        let ranges = range::requested(&request.fields, self.len()?)?;
        (self.head.status == StatusCode::OK
            && conditional::allows_range(&request.fields, self.head.fields()))
        .then_some(ranges)
    }

    fn multipart(
        &self,
        mut head: ResponseHead,
        ranges: &[Range<u64>],
        len: u64,
        mut part: impl FnMut(Range<u64>) -> Body,
    ) -> Response {
        let boundary = format!("{:016x}", getrandom::u64().unwrap_or(self.head.family));
        let kind =
            self.head.fields().get(Name::ContentType).and_then(|kind| str::from_utf8(kind).ok());
        let kind = kind.map(|kind| format!("Content-Type: {kind}\r\n")).unwrap_or_default();
        let parts = ranges.iter().flat_map(|range| {
            let (first, last) = (range.start, range.end - 1);
            let head = format!(
                "\r\n--{boundary}\r\n{kind}Content-Range: bytes {first}-{last}/{len}\r\n\r\n"
            );
            [Body::Full(head.into()), part(range.clone())]
        });
        let parts: Vec<Body> =
            parts.chain([Body::Full(format!("\r\n--{boundary}--\r\n").into())]).collect();
        let multipart = format!("multipart/byteranges; boundary={boundary}");
        head.change_fields(|fields| {
            fields.remove(Name::ContentLength);
            fields.set(Name::ContentType, multipart.as_bytes());
        });
        let len = parts.iter().map(Body::length).sum();
        Response::of(head, Body::Stream { len, pieces: stream::iter(parts).flatten().boxed() })
    }
}
