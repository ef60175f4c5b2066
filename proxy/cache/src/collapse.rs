//! A miss that waits for another request's fetch.

use http::StatusCode;
use offramp_http::{CacheStatus, Name};
use offramp_policy::ObjectId;
use offramp_transport::OriginError;
use tokio::time::{Instant, timeout_at};

use crate::fetch::{Answer, Trip};
use crate::flights::{Landing, Passenger, Seat};
use crate::rules::{Millis, Reuse};
use crate::stored::{Content, Stored};
use crate::{Lookup, Miss, now};

/// How far ahead of a fill a range may start, and still wait for it.
const RANGE_REACH: u64 = 1 << 20;
/// An answer that takes this long has been held back for news.
const SLOW: Millis = 1000;

/// A request has stopped waiting, and makes its own.
struct Impatient;

impl Trip<'_> {
    /// Waits for another request's fetch. `None` means that this one must make its own.
    pub(crate) async fn join(&mut self) -> Option<Answer> {
        let Self { cache, query, .. } = *self;
        let (patience, since) = (query.site.stall_timeout(), Instant::now());
        // Two rounds may show the variant, and one more may end in a purge or a pilot that leaves.
        for _ in 0..4 {
            let may_pilot = self.asks_for_all();
            let may_ride = may_pilot
                || (query.is_for_everyone()
                    && !self.is_unshared()
                    && cache.flights.has(&self.route()));
            if !may_ride || !query.takes_copies() {
                break;
            }
            let mut passenger = match cache.flights.board(self.route()) {
                Seat::Passenger(passenger) => passenger,
                Seat::Pilot(_) if !may_pilot => break,
                // A flight may have ended since the lookup.
                Seat::Pilot(pilot) => match cache.lookup(query).await {
                    Lookup::Hit(hit, _) => {
                        return Some(Ok((hit.response(&query.request), hit.status)));
                    }
                    Lookup::Sliced(outline, _) => {
                        drop(pilot);
                        let response =
                            outline.answer(query, Some(self.source.clone())).await.ok()?;
                        return Some(Ok((response, CacheStatus::collapsed(self.miss.why))));
                    }
                    Lookup::Miss(miss)
                        if self.miss.variant.is_empty() && !miss.variant.is_empty() =>
                    {
                        self.miss = miss;
                        continue;
                    }
                    Lookup::Miss(miss) => {
                        (self.miss, self.pilot) =
                            (Miss { variant: self.miss.variant.clone(), ..miss }, Some(pilot));
                        break;
                    }
                },
            };
            let was_waiting = !passenger.has_landed();
            let landing = self.wait(&mut passenger, since).await.ok()?;
            let is_fresh = |stored: &Stored| {
                let Some(freshness) = stored.head.freshness.under(&query.site) else {
                    return false;
                };
                // No answer could be newer than one that came while this request waited.
                let time = if was_waiting { freshness.born } else { now() };
                freshness.reuse(&query.asked, time) == Reuse::Serve
            };
            match landing {
                Some(Landing::Shared(stored))
                    if cache.store.purges.has_killed(&stored) || stored.has_stalled(patience) =>
                {
                    passenger.close()
                }
                Some(Landing::Shared(stored))
                    if !stored.head.selector.matches(&query.request.fields) =>
                {
                    self.miss.variant = stored.head.selector.for_request(&query.request.fields);
                }
                Some(Landing::Shared(stored)) if !is_fresh(&stored) => passenger.close(),
                Some(Landing::Shared(stored)) if self.is_within_reach(&stored) => {
                    let status = CacheStatus::collapsed(self.miss.why);
                    return self.answer_from(&stored, status).await.map(Ok);
                }
                Some(Landing::Failed(error @ OriginError::Unreachable)) => {
                    return Some(self.stale_for_error(None).await.ok_or(error));
                }
                Some(Landing::Failed(error @ OriginError::TimedOut))
                    if since.elapsed() > patience =>
                {
                    return Some(self.stale_for_error(None).await.ok_or(error));
                }
                // It may have been that request which the origin could not answer.
                Some(Landing::Failed(_)) => return self.stale_for_error(None).await.map(Ok),
                Some(Landing::ServerError) => {
                    return self
                        .stale_for_error(Some(StatusCode::INTERNAL_SERVER_ERROR))
                        .await
                        .map(Ok);
                }
                Some(Landing::Shared(_) | Landing::Private) => break,
                None => {}
            }
        }
        None
    }

    /// Whether the bytes that the request wants are here, or soon will be.
    fn is_within_reach(&self, stored: &Stored) -> bool {
        let Content::Spool(spool) = &stored.content else { return true };
        match stored.ranges(&self.query.request) {
            Some(ranges) => {
                ranges.iter().all(|range| range.start <= spool.available() + RANGE_REACH)
            }
            None => spool.len().is_some() || !self.query.request.fields.has(Name::Range),
        }
    }

    /// Long polls differ in their query, so it is left out.
    fn path_id(&self) -> ObjectId {
        ObjectId::of(self.query.key.url().split('?').next().unwrap_or_default().as_bytes())
    }

    /// Its response is for all who have waited.
    pub(crate) fn note_shared(&self) {
        if now() - self.miss.departure.time >= SLOW {
            self.cache.slow_and_shared.insert(self.path_id(), ());
        }
    }

    /// `None` if the fetch has ended with nothing.
    async fn wait(
        &mut self,
        passenger: &mut Passenger,
        since: Instant,
    ) -> Result<Option<Landing>, Impatient> {
        let (site, may_pilot) = (&self.query.site, self.asks_for_all());
        // A request with credentials may be one user's own long poll, which must not wait behind another's.
        let is_patient = site.collapse_timeout.is_none()
            && may_pilot
            && (!self.query.has_credentials()
                || self.cache.slow_and_shared.get(&self.path_id()).is_some());
        let deadline = since + if is_patient { site.read_timeout } else { site.stall_timeout() };
        loop {
            let attempt = passenger.next_attempt().filter(|due| is_patient && *due < deadline);
            if let Ok(landing) = timeout_at(attempt.unwrap_or(deadline), passenger.landing()).await
            {
                return Ok(landing);
            }
            if attempt.is_none() {
                // Later requests wait for this one, which may be quicker.
                passenger.close();
                self.pilot = may_pilot.then(|| self.pilot_seat()).flatten();
                return Err(Impatient);
            }
            self.pilot = passenger.attempt();
            if self.pilot.is_some() {
                return Err(Impatient);
            }
        }
    }
}
