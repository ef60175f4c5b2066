//! A sliced object's head, and the answers that are made from it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use offramp_http::{CacheStatus, Request};
use offramp_policy::Extent;
use offramp_transport::{Body, Response};
use smallvec::smallvec;

use super::arrivals::Arrival;
use super::reader::Reader;
use super::{Failure, Tap};
use crate::rules::range::Ranges;
use crate::rules::{Span, conditional};
use crate::store::on_disk;
use crate::stored::{Content, Head, Layout, Part, Stored};
use crate::{Cache, Miss, Query, Source, now};

/// It may be served, as far as its slices go.
#[derive(Clone)]
pub struct Outline {
    pub(super) cache: Arc<Cache>,
    pub(super) stored: Arc<Stored>,
    pub(super) layout: Layout,
    pub status: CacheStatus,
}

/// An answer whose first bytes have been asked for.
pub(crate) struct Begun {
    response: Response,
    /// Of the first range. The response has the others.
    first: Option<Reader>,
}

impl Outline {
    /// `None` unless `stored` is one.
    pub(crate) fn of(
        cache: &Arc<Cache>,
        stored: &Arc<Stored>,
        status: CacheStatus,
    ) -> Option<Self> {
        let layout = stored.head.layout()?;
        Some(Self { cache: cache.clone(), stored: stored.clone(), layout, status })
    }

    pub fn extent(&self) -> Extent {
        self.layout.extent()
    }

    /// In seconds.
    pub fn fresh_for(&self) -> u64 {
        self.stored.head.freshness.counts_for(now())
    }

    /// The bytes that the answer to `request` has.
    pub fn ranges(&self, request: &Request) -> Ranges {
        let (status, fields) = (self.stored.head.status, self.stored.head.fields());
        if request.is_head() || conditional::is_not_modified(&request.fields, status, fields) {
            return Ranges::new();
        }
        self.stored.ranges(request).unwrap_or_else(|| smallvec![0..self.layout.len])
    }

    /// `None` unless the answer to `request` has one range.
    pub fn span(&self, request: &Request) -> Option<Span> {
        let [range] = &self.ranges(request)[..] else { return None };
        Some(Span { range: range.clone(), len: self.layout.len, version: self.layout.version })
    }

    /// Whether it has every slice of the answer to `request`.
    pub fn has_all(&self, request: &Request) -> bool {
        self.ranges(request).into_iter().all(|range| self.held_until(range.clone()) == range.end)
    }

    /// For a request that is to be passed on as it is.
    pub fn miss(&self) -> Miss {
        self.cache.miss("partial", self.stored.head.selector.clone())
    }

    pub(super) async fn slice(&self, index: u64) -> Option<Arc<Stored>> {
        let (store, head) = (&self.cache.store, &self.stored.head);
        let found = store.get(head.slot().slice(index), &head.key).await?;
        let bytes = self.extent().bytes(index..index + 1);
        let is_ours = found.head.part == Part::Slice { edition: self.layout.edition, index };
        (is_ours && found.content.len() == Some(bytes.end - bytes.start)).then_some(found)
    }

    /// Whether the slice with this byte is stored.
    pub async fn has(&self, offset: u64) -> bool {
        self.slice(offset / self.layout.slice).await.is_some()
    }

    pub(super) fn arrival(&self, index: u64, query: &Query) -> Option<Arc<Arrival>> {
        self.cache.arrivals.get(self.layout, index, query.depth)
    }

    pub fn is_arriving(&self, offset: u64, query: &Query) -> bool {
        self.arrival(offset / self.layout.slice, query).is_some()
    }

    /// The runs of stored slices among `indices`.
    pub fn runs(&self, indices: Range<u64>) -> Vec<Range<u64>> {
        self.cache.store.catalog.runs(self.stored.head.slot(), indices)
    }

    /// Where the stored slices end, from the start of `wanted` on.
    pub fn held_until(&self, wanted: Range<u64>) -> u64 {
        let extent = self.extent();
        extent.held_until(&self.runs(extent.indices(wanted.clone())), wanted)
    }

    /// Waits for the first bytes, so that a failure can still be answered otherwise. If it has one
    /// range, the body ends without an error at a missing slice that `source` leaves to others.
    pub async fn answer(
        &self,
        query: &Query,
        source: Option<Arc<dyn Source>>,
    ) -> Result<Response, Failure> {
        let age = Some(self.stored.head.freshness.age(now()) as u64);
        self.begin(query, source, age, None).await_first().await
    }

    /// `tap` is a response that is on its way. The slices at its start are claimed at once.
    pub(crate) fn begin(
        &self,
        query: &Query,
        source: Option<Arc<dyn Source>>,
        age: Option<u64>,
        mut tap: Option<Tap>,
    ) -> Begun {
        let is_single = self.ranges(&query.request).len() == 1;
        let mut first = None;
        let response = self.stored.answer_with(&query.request, age, |range: Range<u64>| {
            let len = range.end - range.start;
            let mut reader =
                Reader::new(self.clone(), query.clone(), source.clone(), range, is_single);
            if let Some(tap) = tap.take() {
                reader.start_with(tap);
            }
            if is_single {
                first = Some(reader);
                return Body::Stream { len: Some(len), pieces: stream::empty().boxed() };
            }
            reader.into_body(None, len)
        });
        Begun { response, first }
    }

    /// The stored outline, if it is still of this edition.
    async fn current(&self) -> Option<Arc<Stored>> {
        self.cache.store.get_same_part(&self.stored.head).await
    }

    /// Removes it with its slices, unless it has been replaced.
    pub async fn remove(&self) {
        if self.current().await.is_some() {
            self.cache.store.remove(self.stored.head.slot());
        }
    }

    /// `None` if there is no room, or the outline has gone.
    pub(super) async fn keep(
        &self,
        index: u64,
        chunks: Vec<Bytes>,
        checksum: u32,
    ) -> Option<Content> {
        let (store, outline) = (&self.cache.store, self.current().await?);
        let part = Part::Slice { edition: self.layout.edition, index };
        let head = Head { part, ..outline.head.clone() };
        let content = match store.disk.clone() {
            None => Content::Bytes(chunks.concat().into()),
            Some(disk) => {
                let head = head.clone();
                Content::File(on_disk(move || disk.write(&head, &chunks, checksum)).await?)
            }
        };
        let slot = head.slot();
        store.insert(Stored::new(head, content.clone()));
        match self.current().await {
            Some(outline) => store.catalog.describe(&outline.head, now()),
            None => store.remove(slot),
        }
        Some(content)
    }
}

impl Begun {
    pub async fn await_first(self) -> Result<Response, Failure> {
        let Self { mut response, first } = self;
        if let Some(mut reader) = first {
            let piece = reader.next().await?;
            response.body = reader.into_body(piece, response.body.length().unwrap_or(0));
        }
        Ok(response)
    }
}
