//! Reads one range of a sliced object, and has what is missing fetched a little ahead.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use offramp_http::Name;
use offramp_transport::{Body, Piece};
use tokio::time::timeout;

use super::arrivals::Arrival;
use super::rescue::Sent;
use super::run::{Line, Run};
use super::{Failure, Outline, Tap};
use crate::{Query, Source};

/// How often a slice may be lost to others' failures, or to eviction, with no byte gained.
const MAX_TRIES: u32 = 4;

pub struct Reader {
    outline: Outline,
    query: Query,
    source: Option<Arc<dyn Source>>,
    /// What it has yet to give.
    wanted: Range<u64>,
    /// It may end early, where the source leaves a slice to another sender.
    may_pause: bool,
    first_index: u64,
    /// What is left to give of the present slice.
    open: Option<(Body, Supplier)>,
    /// Its own claims, from the next slice that it opens on. They are kept here, since there may be no
    /// room to store them.
    claimed: VecDeque<Arc<Arrival>>,
    line: Option<Arc<Line>>,
    is_storing: bool,
    /// `None` unless it may come to a rescue.
    sent: Option<Sent>,
    /// The client has had bytes of this version, from any sender.
    has_begun: bool,
    /// The response that a rescue has brought.
    rest: Option<Box<Tap>>,
}

enum Supplier {
    Store,
    Own(Arc<Arrival>),
    Another(Arc<Arrival>),
}

impl Reader {
    pub fn new(
        outline: Outline,
        query: Query,
        source: Option<Arc<dyn Source>>,
        wanted: Range<u64>,
        may_pause: bool,
    ) -> Self {
        let first_index = wanted.start / outline.layout.slice;
        let can_prove = may_pause && (query.version.is_none() || query.begun_at.is_some());
        let has_begun = query.version.is_some();
        let may_fail = || {
            (has_begun || wanted.end > (first_index + 1) * outline.layout.slice)
                && outline.held_until(wanted.clone()) < wanted.end
        };
        Self {
            sent: (can_prove && source.is_some() && may_fail()).then(Sent::new),
            has_begun,
            rest: None,
            outline,
            query,
            source,
            wanted,
            may_pause,
            first_index,
            open: None,
            claimed: VecDeque::new(),
            line: None,
            is_storing: true,
        }
    }

    /// Claims the first slices, and takes them from `tap` if they are at its start.
    pub fn start_with(&mut self, tap: Tap) {
        self.line = Some(Line::of(tap));
        self.start_run(self.first_index, true);
    }

    /// `first` is a piece that it has given.
    pub fn into_body(self, first: Option<Piece>, len: u64) -> Body {
        match first {
            Some(Piece::File(file, range)) if range.end - range.start == len => {
                Body::File(file, range)
            }
            Some(Piece::Bytes(bytes)) if bytes.len() as u64 == len => Body::Full(bytes),
            first => {
                let rest = stream::try_unfold(Box::new(self), |mut reader| async move {
                    let piece = reader.next().await.map_err(|_| ErrorKind::UnexpectedEof)?;
                    Ok(piece.map(|piece| (piece, reader)))
                });
                let pieces = stream::iter(first.map(Ok)).chain(rest).fuse().boxed();
                Body::Stream { len: Some(len), pieces }
            }
        }
    }

    /// `None` at the end, or at a pause.
    pub async fn next(&mut self) -> Result<Option<Piece>, Failure> {
        if self.rest.is_none() {
            let failure = match self.next_of_slices().await {
                Err(failure) if self.has_begun => failure,
                next => {
                    self.has_begun = true;
                    return next;
                }
            };
            let (Some(sent), Some(source)) = (self.sent.take(), &self.source) else {
                return Err(failure);
            };
            let rescue = self.outline.rescue(&self.query, &**source, sent, self.wanted.clone());
            self.rest = Some(Box::pin(rescue).await.ok_or(failure)?.into());
            self.line = None;
        }
        let Some(rest) = self.rest.as_mut().filter(|_| !self.wanted.is_empty()) else {
            return Ok(None);
        };
        let bytes = rest.take(self.wanted.clone()).await.ok_or(Failure::Unavailable)?;
        self.wanted.start += bytes.len() as u64;
        Ok(Some(Piece::Bytes(bytes)))
    }

    fn note_sent(&mut self, supplier: &Supplier) {
        if let (Some(sent), Supplier::Own(arrival) | Supplier::Another(arrival)) =
            (&mut self.sent, supplier)
        {
            sent.push((arrival.index, arrival.digest()));
        }
    }

    async fn next_of_slices(&mut self) -> Result<Option<Piece>, Failure> {
        let mut tries = 0;
        while !self.wanted.is_empty() {
            let Some((mut body, supplier)) = self.open.take() else {
                tries += 1;
                if tries > MAX_TRIES {
                    return Err(Failure::Unavailable);
                }
                if !self.open_slice(tries > 1).await {
                    return if self.may_pause { Ok(None) } else { Err(Failure::Unavailable) };
                }
                continue;
            };
            let next = match &supplier {
                Supplier::Another(_) => {
                    let patience = self.query.site.stall_timeout();
                    Box::pin(timeout(patience, body.next())).await.ok().flatten()
                }
                _ => body.next().await,
            };
            let Some(Ok(piece)) = next else {
                self.note_sent(&supplier);
                self.give_up(supplier)?;
                continue;
            };
            self.wanted.start += piece.length();
            if !self.wanted.start.is_multiple_of(self.outline.layout.slice) {
                self.open = Some((body, supplier));
            } else {
                self.note_sent(&supplier);
                if let Supplier::Own(arrival) = supplier {
                    self.is_storing = self.is_held(arrival.index);
                }
            }
            return Ok(Some(piece));
        }
        // Else one request with many short ranges would start all their fetches at once.
        if let Some((_, Supplier::Own(arrival))) = self.open.take().filter(|_| !self.may_pause) {
            arrival.spool.ended().await;
        }
        Ok(None)
    }

    /// Makes ready to open the present slice again, unless nothing can come of that.
    fn give_up(&mut self, supplier: Supplier) -> Result<(), Failure> {
        // They are for later slices. If they are still fetched, they are found as another's.
        self.claimed.clear();
        match supplier {
            Supplier::Store => Ok(()),
            Supplier::Own(arrival) => arrival.failure.get().map_or(Ok(()), |failure| Err(*failure)),
            Supplier::Another(arrival) => {
                if arrival.failure.get() == Some(&Failure::Changed) {
                    return Err(Failure::Changed);
                }
                let Outline { cache, layout, .. } = &self.outline;
                cache.arrivals.withdraw(*layout, &arrival, self.query.depth);
                self.line = None;
                Ok(())
            }
        }
    }

    /// Opens the slice with the next byte, if it can. Returns false if nobody here is to fetch it.
    /// With `doubts`, the catalog may be wrong about it.
    async fn open_slice(&mut self, doubts: bool) -> bool {
        let extent = self.outline.extent();
        let index = self.wanted.start / extent.slice;
        let bytes = extent.bytes(index..index + 1);
        let part = self.wanted.start - bytes.start..self.wanted.end.min(bytes.end) - bytes.start;
        let read = |arrival: &Arrival| arrival.spool.read(part.start, Some(part.end));
        if self.claimed.is_empty() {
            if let Some(stored) = self.outline.slice(index).await {
                self.open = Some((stored.content.part(part.clone()), Supplier::Store));
                self.sent.iter_mut().for_each(|sent| sent.push((index, stored.content.digest())));
                self.line.take_if(|line| line.next() <= bytes.start);
            } else if self.source.is_some()
                && let Some(arrival) = self.outline.arrival(index, &self.query)
            {
                self.line = arrival.line.upgrade();
                self.open = Some((read(&arrival), Supplier::Another(arrival)));
            } else if !self.start_run(index, doubts) {
                return false;
            }
        }
        if self.open.is_none()
            && let Some(arrival) = self.claimed.pop_front_if(|claim| claim.index == index)
        {
            self.open = Some((read(&arrival), Supplier::Own(arrival)));
        }
        let wants_next = self.open.is_some() && bytes.end < self.wanted.end;
        if wants_next && self.claimed.is_empty() && !self.is_held(index + 1) {
            self.start_run(index + 1, false);
        }
        true
    }

    fn is_held(&self, index: u64) -> bool {
        !self.outline.runs(index..index + 1).is_empty()
    }

    /// A request with no `Range` is a download, whose client would not recover from a cut. So the missing
    /// slices from `index` on come by one request, which a change at the origin does not disturb.
    fn ask_until(&self, source: &dyn Source, index: u64) -> u64 {
        if self.query.request.fields.has(Name::Range) {
            return 0;
        }
        let extent = self.outline.extent();
        let end = extent.indices(0..extent.len).end;
        let held = self.outline.runs(index + 1..end).first().map_or(end, |run| run.start);
        let until = source.takes_until(extent.bytes(index..held));
        extent.bytes(extent.indices(0..until)).end
    }

    /// Fetches the run of slices from `index` on. Returns false if the source leaves the slice at
    /// `index` to others. With `insists`, that one is fetched even if the catalog has it.
    fn start_run(&mut self, index: u64, insists: bool) -> bool {
        let (Some(source), extent) = (&self.source, self.outline.extent()) else { return false };
        let read = self.first_index..extent.indices(self.wanted.clone()).end;
        let bytes =
            extent.bytes(if self.is_storing { extent.run(read, index) } else { index..index + 1 });
        let mut wanted = bytes.start.max(self.wanted.start)..bytes.end.min(self.wanted.end);
        if self.may_pause {
            wanted.end = source.takes_until(wanted.clone());
        }
        if wanted.is_empty() {
            return false;
        }
        let line =
            self.line.clone().filter(|line| line.may_go_on_at(bytes.start)).unwrap_or_default();
        let is_held = |other: u64| !(insists && other == index) && self.is_held(other);
        let (Outline { cache, layout, .. }, depth) = (&self.outline, self.query.depth);
        let claims = cache.arrivals.claim(*layout, extent.indices(wanted), depth, &line, is_held);
        if !claims.is_empty() {
            self.claimed.extend(claims.iter().map(|claim| claim.arrival.clone()));
            let until = self.ask_until(&**source, index);
            Run::start(self.outline.clone(), &self.query, source.clone(), &line, claims, until);
            self.line = Some(line);
        }
        true
    }
}
