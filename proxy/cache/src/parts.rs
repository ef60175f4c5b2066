//! A miss whose request or response is about part of its object. The range is widened to whole slices.
//! What comes becomes an outline, or is cut back to what the client has asked for.

use std::ops::Range;

use bytes::Bytes;
use http::StatusCode;
use offramp_http::fields::is_among;
use offramp_http::{CacheStatus, Fields, Name, Request};
use offramp_policy::Extent;
use offramp_transport::{OriginError, Response};

use crate::fetch::{Answer, Fetch};
use crate::now;
use crate::rules::{conditional, range};
use crate::slices::{Outline, Tap};
use crate::stored::{Content, Head, Layout, Part, Stored};

impl Fetch<'_> {
    /// The range to ask for in the client's stead. It covers the client's own, if that is one, so
    /// nothing need be asked twice for an object that turns out not to be stored.
    pub fn wider_range(&self) -> Option<Range<u64>> {
        let (query, slice) = (self.query, self.cache.slice());
        let wants_part = query.request.fields.has(Name::Range) || query.first_slices.is_some();
        if !wants_part || !self.cache.may_slice(query) || self.is_unshared() {
            return None;
        }
        let first_slices = query.first_slices.as_ref().map(|bytes| (bytes.start, Some(bytes.end)));
        let (start, end) = first_slices.or_else(|| query.first_range())?;
        let end = end.and_then(|end| end.checked_next_multiple_of(slice));
        Some(start / slice * slice..end.unwrap_or(u64::MAX))
    }

    /// Asks as the client has.
    pub async fn ask_plainly(&mut self) -> Result<Response, OriginError> {
        self.is_widened = false;
        self.source.ask(&self.query.request).await
    }

    /// The outline of a response's object, if that is to be sliced, with the bytes that the response has.
    pub fn outline_for(&self, response: &Response) -> Option<(Head, Range<u64>)> {
        let (status, fields) = (response.status(), &self.query.request.fields);
        let is_long =
            status == StatusCode::PARTIAL_CONTENT || response.body.length()? > self.cache.slice();
        let ignores_ranges = status == StatusCode::OK
            && (self.is_widened || fields.has(Name::Range))
            && !fields.has(Name::IfRange);
        if !is_long || ignores_ranges || !self.cache.may_slice(self.query) {
            return None;
        }
        let span = self.query.span(response)?;
        let Extent { len, slice, version } = span.extent(self.cache.slice())?;
        let mut head = self.head_of_part(response, len)?;
        let stale = self.miss.stale.as_ref().filter(|stale| {
            stale.head.answers_same_requests(&head) && !self.cache.store.purges.has_killed(stale)
        });
        head.part = Part::Outline(match stale.and_then(|stale| stale.head.layout()) {
            Some(known) if known.version == version => known,
            _ => Layout { len, slice, version, edition: getrandom::u64().ok()? },
        });
        Some((head, span.range))
    }

    /// As a 200 would have it.
    fn head_of_part(&self, response: &Response, len: u64) -> Option<Head> {
        let mut fields = response.head.fields().into_owned();
        as_whole(&mut fields, len);
        if !fields.has(Name::AcceptRanges) {
            fields.append(Name::AcceptRanges, b"bytes");
        }
        self.head_of(StatusCode::OK, fields)
    }

    /// Stores an outline, and answers from its slices. The first come from `response`, which has `range`.
    pub async fn store_outline(
        mut self,
        mut head: Head,
        range: Range<u64>,
        response: Response,
        status: CacheStatus,
    ) -> Answer {
        let Self { cache, query, .. } = self;
        let store = &cache.store;
        let stale = self.miss.stale.take();
        if let Some(same) = stale.as_ref().filter(|stale| stale.head.part == head.part) {
            (head.family, head.is_variant) = (same.head.family, same.head.is_variant);
        } else {
            stale.iter().for_each(|stale| store.remove(stale.head.slot()));
            // Another request may have stored this version meanwhile.
            store.place(&mut head).await;
            if let Some(there) = store.get(head.slot(), &head.key).await
                && there.head.selector == head.selector
                && let Some((theirs, ours)) = there.head.layout().zip(head.layout())
                && theirs.version == ours.version
            {
                head.part = Part::Outline(theirs);
            }
        }
        let is_renewal = store.get_same_part(&head).await.is_some();
        let stored = Stored::new(head, Content::Bytes(Bytes::new()));
        let outline = Outline::of(cache, &stored, status).ok_or(OriginError::Failed)?;
        let is_kept = store.purges.spares(&stored.head);
        if is_kept {
            if is_renewal {
                store.renew(stored.clone())
            } else {
                store.insert(stored.clone())
            }
            tokio::spawn(store.clone().persist(stored.clone()));
        }
        self.leader = self.leader.take().or_else(|| self.try_lead());
        // A short range that has come as it was asked for is not worth a second request.
        let slice = outline.extent().slice;
        if !self.is_widened
            && range.end - range.start < slice
            && outline.ranges(&query.request)[..] == [range.clone()]
        {
            self.share(Some(&stored));
            return Ok((response, status));
        }
        let age = stored.head.age_on_arrival(now());
        let tap = Tap::new(range, response.body);
        let begun = outline.begin(query, Some(self.source.clone()), age, Some(tap));
        self.share(Some(&stored));
        self.leader = None;
        match begun.await_first().await {
            Ok(response) => Ok((response, CacheStatus { stored: is_kept, ..status })),
            Err(_) => Ok((self.ask_plainly().await?, status)),
        }
    }

    /// A response that is passed on, as the client has asked for it.
    pub async fn narrow(&mut self, response: Response) -> Result<Response, OriginError> {
        if !self.is_widened || !matches!(response.status().as_u16(), 206 | 416) {
            return Ok(response);
        }
        match cut_back(response, &self.query.request) {
            Some(response) => Ok(response),
            None => self.ask_plainly().await,
        }
    }
}

fn as_whole(fields: &mut Fields, len: u64) {
    fields.remove(Name::ContentRange);
    fields.set_number(Name::ContentLength, len);
    // These are of the part alone.
    fields.remove_spelled(|name| is_among(name, &["content-md5", "content-digest"]));
}

/// `None` unless it has the one range that `request` asks for.
fn cut_back(mut response: Response, request: &Request) -> Option<Response> {
    let fields = response.head.fields();
    let (part, len) = range::delivered(&fields)?;
    let ranges = range::requested(&request.fields, len)
        .filter(|_| conditional::allows_range(&request.fields, &fields))?;
    let [wanted] = &ranges[..] else { return None };
    let skip = wanted.start.checked_sub(part.start).filter(|_| wanted.end <= part.end)?;
    if *wanted != part {
        response.head.change_fields(|fields| {
            as_whole(fields, len);
            range::deliver(fields, wanted.clone(), len);
        });
        response.body = response.body.slice(skip, Some(wanted.end - wanted.start));
    }
    Some(response)
}
