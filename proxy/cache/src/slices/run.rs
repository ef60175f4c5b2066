//! Fetches a run of slices, and stores each as it becomes whole.

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::StatusCode;
use offramp_policy::Extent;
use offramp_transport::{Body, Supplier};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::arrivals::{Arrival, Claim};
use super::{Failure, Outline};
use crate::disk::format::Digest;
use crate::spool::End;
use crate::stored::Content;
use crate::{Query, Source};

/// How long a fetch that nobody waits for may be silent.
const UNWANTED_SILENCE: Duration = Duration::from_secs(1);
/// How far the origin may get ahead with a response that is longer than any run. When that is given
/// up, what waits in the kernel has crossed the backbone in vain.
const MAX_LEAD: usize = 2 << 20;
/// How many requests in a row may bring no byte.
const MAX_ASKS: u32 = 2;

/// A response's body, which has these bytes of the object left.
pub struct Tap {
    range: Range<u64>,
    in_hand: Bytes,
    body: Body,
}

/// Runs that follow one another on one response, which is read only as they need it. The readers
/// that want those slices keep it open.
#[derive(Default)]
pub struct Line(Mutex<LineState>);

#[derive(Default)]
struct LineState {
    /// From where the last run ends to where the response does.
    unclaimed: Range<u64>,
    /// Where its first request ends, until that is answered.
    asked_until: u64,
    tap: Option<Tap>,
    /// The last run, which has the tap meanwhile.
    last: Option<JoinHandle<Option<Tap>>>,
}

pub struct Run {
    outline: Outline,
    query: Query,
    source: Arc<dyn Source>,
    line: Weak<Line>,
    /// Where the bytes end that it asks for. Later runs may take over what it leaves of them.
    end: u64,
}

impl Tap {
    pub fn new(range: Range<u64>, mut body: Body) -> Self {
        let is_long = range.end - range.start > Extent::MAX_RUN_BYTES;
        if is_long && let Body::Download(download) = &mut body {
            download.limit_lead(MAX_LEAD);
        }
        Self { range, in_hand: Bytes::new(), body }
    }

    /// The next bytes of `wanted`. What lies before them is skipped.
    pub(super) async fn take(&mut self, wanted: Range<u64>) -> Option<Bytes> {
        while self.range.start <= wanted.start && wanted.start < self.range.end {
            if self.in_hand.is_empty() {
                self.in_hand = self.body.next_bytes().await?.ok()?;
            }
            let skipped = (wanted.start - self.range.start).min(self.in_hand.len() as u64);
            self.in_hand.advance(skipped as usize);
            let most = wanted.end.min(self.range.end) - wanted.start;
            let bytes = self.in_hand.split_to(most.min(self.in_hand.len() as u64) as usize);
            self.range.start += skipped + bytes.len() as u64;
            if !bytes.is_empty() {
                return Some(bytes);
            }
        }
        None
    }

    /// `taken` must be the last bytes that it has given.
    pub(super) fn put_back(&mut self, mut taken: Vec<u8>) {
        self.range.start -= taken.len() as u64;
        taken.extend_from_slice(&self.in_hand);
        self.in_hand = taken.into();
    }
}

impl Line {
    pub fn of(tap: Tap) -> Arc<Self> {
        let state =
            LineState { unclaimed: tap.range.clone(), tap: Some(tap), ..LineState::default() };
        Arc::new(Self(state.into()))
    }

    /// The first byte that no run has claimed.
    pub fn next(&self) -> u64 {
        self.0.lock().unclaimed.start
    }

    pub fn goes_on_at(&self, offset: u64) -> bool {
        let unclaimed = &self.0.lock().unclaimed;
        unclaimed.start == offset && offset < unclaimed.end
    }

    /// Also while its response is still awaited. A new line would give that up, and ask again.
    pub fn may_go_on_at(&self, offset: u64) -> bool {
        let LineState { unclaimed, asked_until, .. } = &*self.0.lock();
        unclaimed.start == offset && offset < unclaimed.end.max(*asked_until)
    }
}

impl Run {
    /// `claims` are consecutive. If it has to make a request, that reaches to `ask_until` at least.
    pub fn start(
        outline: Outline,
        query: &Query,
        source: Arc<dyn Source>,
        line: &Arc<Line>,
        claims: Vec<Claim>,
        ask_until: u64,
    ) {
        let end = claims.last().map_or(0, |claim| claim.arrival.index + 1);
        let end = outline.extent().bytes(0..end).end;
        let (query, weak) = (query.clone(), Arc::downgrade(line));
        let run = Self { outline, query, source, line: weak, end: end.max(ask_until) };
        let mut state = line.0.lock();
        let (tap, earlier) = (state.tap.take(), state.last.take());
        state.unclaimed.start = end;
        if tap.is_none() && earlier.is_none() {
            state.asked_until = run.end;
        }
        state.last = Some(tokio::spawn(async move {
            let tap = match earlier {
                Some(earlier) => earlier.await.ok().flatten(),
                None => tap,
            };
            run.fill_all(claims, tap).await
        }));
    }

    async fn fill_all(self, claims: Vec<Claim>, mut tap: Option<Tap>) -> Option<Tap> {
        let (mut claims, mut is_first) = (claims.into_iter(), true);
        while let Some(claim) = claims.next() {
            if !std::mem::take(&mut is_first) && !self.is_wanted(&claim.arrival) {
                return None;
            }
            match self.while_wanted(&claim.arrival, self.fill(&claim.arrival, &mut tap)).await? {
                Ok(()) => claim.arrival.spool.finish(End::Whole),
                Err(failure) => {
                    if failure == Failure::Changed {
                        self.outline.remove_changed(claim.arrival.index).await;
                    }
                    let failed = [claim].into_iter().chain(claims);
                    failed.for_each(|claim| _ = claim.arrival.failure.set(failure));
                    return None;
                }
            }
        }
        tap.filter(|tap| !tap.range.is_empty())
    }

    fn is_wanted(&self, arrival: &Arrival) -> bool {
        self.line.strong_count() > 0 || arrival.spool.has_readers()
    }

    /// A slice that has begun is finished for nobody too, as long as its bytes come.
    async fn while_wanted<T>(&self, arrival: &Arrival, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            if let Ok(done) = timeout(UNWANTED_SILENCE, &mut work).await {
                return Some(done);
            }
            if !self.is_wanted(arrival) && arrival.spool.has_stalled(UNWANTED_SILENCE) {
                return None;
            }
        }
    }

    async fn fill(&self, arrival: &Arrival, tap: &mut Option<Tap>) -> Result<(), Failure> {
        let Arrival { index, spool, checksum, .. } = arrival;
        let bytes = self.outline.extent().bytes(*index..index + 1);
        let (mut at, mut asks) = (bytes.start, 0);
        let last = loop {
            let chunk = match tap {
                Some(tap) => tap.take(at..bytes.end).await,
                None => None,
            };
            match chunk {
                Some(chunk) if at + chunk.len() as u64 == bytes.end => break chunk,
                Some(chunk) => {
                    (at, asks) = (at + chunk.len() as u64, 0);
                    spool.push(chunk);
                }
                None if asks == MAX_ASKS => return Err(Failure::Unavailable),
                None => {
                    (*tap, asks) = (None, asks + 1);
                    *tap = Some(self.ask(at..self.end).await?);
                }
            }
        };
        // The last bytes go out only once the slice can be found, by peers too.
        let chunks = [spool.chunks(), vec![last.clone()]].concat();
        let checksum = *checksum.get_or_init(|| Digest::of(&chunks).checksum);
        match self.outline.keep(*index, chunks, checksum).await {
            Some(Content::File(file)) => spool.advance_in(file.file, bytes.end - bytes.start),
            _ => spool.push(last),
        }
        self.source.note_stored(bytes);
        Ok(())
    }

    async fn ask(&self, bytes: Range<u64>) -> Result<Tap, Failure> {
        let (response, range) = self.outline.ask(&self.query, &*self.source, bytes).await?;
        if response.status() == StatusCode::OK && response.supplier == Supplier::Origin {
            // It ignores ranges after all. This response is read on, and the next is stored whole.
            self.outline.cache.note_unsliced(&self.query);
            self.outline.remove().await;
        }
        if let Some(line) = self.line.upgrade() {
            let mut state = line.0.lock();
            (state.unclaimed.end, state.asked_until) = (range.end, 0);
        }
        Ok(Tap::new(range, response.body))
    }
}
