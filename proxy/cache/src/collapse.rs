//! A miss that waits for another request's fetch.

use http::StatusCode;
use offramp_http::{CacheStatus, Name};
use offramp_policy::ObjectId;
use offramp_transport::OriginError;
use tokio::time::{Instant, timeout_at};

use crate::fetch::{Answer, Fetch};
use crate::lock::{FetchResult, Follower, Role};
use crate::rules::{Millis, Reuse};
use crate::stored::{Content, Stored};
use crate::{Lookup, now};

/// How far ahead of a fill a range may start, and still wait for it.
const RANGE_REACH: u64 = 1 << 20;
/// An answer that takes this long has been held back for news.
const SLOW: Millis = 1000;

/// A request has stopped waiting, and makes its own.
struct Impatient;

impl Fetch<'_> {
    /// Waits for another request's fetch. `None` means that this one must make its own.
    pub(crate) async fn join(&mut self) -> Option<Answer> {
        let Self { cache, query, .. } = *self;
        let (patience, since) = (query.site.stall_timeout(), Instant::now());
        // Two rounds may show the variant, and one more may end in a purge or a leader that leaves.
        for _ in 0..4 {
            let may_lead = self.asks_for_all();
            let may_share = || query.is_for_everyone() && !self.is_unshared();
            let may_follow = may_lead || (may_share() && cache.locks.has(&self.lock_key()));
            if !may_follow || !query.takes_copies() {
                break;
            }
            let mut follower = match cache.locks.acquire(self.lock_key()) {
                Role::Follower(follower) => follower,
                Role::Leader(_) if !may_lead => break,
                // A fetch may have ended since the lookup.
                Role::Leader(leader) => match cache.lookup(query).await {
                    Lookup::Hit(hit, _) => {
                        return Some(Ok((hit.response(&query.request), hit.status)));
                    }
                    Lookup::Sliced(outline, _) => {
                        drop(leader);
                        let response =
                            outline.answer(query, Some(self.source.clone())).await.ok()?;
                        return Some(Ok((response, CacheStatus::collapsed(self.miss.why))));
                    }
                    Lookup::Miss(mut miss) => {
                        if self.miss.variant.is_empty() && !miss.variant.is_empty() {
                            self.miss = miss;
                            continue;
                        }
                        miss.variant = self.miss.variant.clone();
                        (self.miss, self.leader) = (miss, Some(leader));
                        break;
                    }
                },
            };
            let was_waiting = !follower.has_result();
            let Some(result) = self.wait(&mut follower, since).await.ok()? else { continue };
            let is_fresh = |stored: &Stored| {
                let Some(freshness) = stored.head.freshness.under(&query.site) else {
                    return false;
                };
                // No answer could be newer than one that came while this request waited.
                let time = if was_waiting { freshness.born } else { now() };
                freshness.reuse(&query.asked, time) == Reuse::Serve
            };
            let stored = match result {
                FetchResult::Shared(stored) => stored,
                FetchResult::Private => break,
                FetchResult::ServerError => {
                    let status = StatusCode::INTERNAL_SERVER_ERROR;
                    return self.stale_for_error(Some(status)).await.map(Ok);
                }
                FetchResult::Failed(error) => {
                    // After any other failure, the origin may still answer this request.
                    let is_final = error == OriginError::Unreachable
                        || (error == OriginError::TimedOut && since.elapsed() > patience);
                    let stale = self.stale_for_error(None).await;
                    return if is_final { Some(stale.ok_or(error)) } else { stale.map(Ok) };
                }
            };
            if cache.store.purges.has_killed(&stored) || stored.has_stalled(patience) {
                follower.close();
            } else if !stored.head.selector.matches(&query.request.fields) {
                self.miss.variant = stored.head.selector.for_request(&query.request.fields);
            } else if !is_fresh(&stored) {
                follower.close();
            } else if self.is_within_reach(&stored) {
                let status = CacheStatus::collapsed(self.miss.why);
                return self.answer_from(&stored, status).await.map(Ok);
            } else {
                break;
            }
        }
        None
    }

    /// Whether the bytes that the request wants are here, or soon will be.
    fn is_within_reach(&self, stored: &Stored) -> bool {
        let Content::Spool(spool) = &stored.content else { return true };
        match stored.ranges(&self.query.request) {
            Some(ranges) => ranges.iter().all(|it| it.start <= spool.available() + RANGE_REACH),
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
        follower: &mut Follower,
        since: Instant,
    ) -> Result<Option<FetchResult>, Impatient> {
        let (site, may_lead) = (&self.query.site, self.asks_for_all());
        // A request with credentials may be one user's own long poll, which must not wait behind another's.
        let is_patient = site.collapse_timeout.is_none()
            && may_lead
            && (!self.query.has_credentials()
                || self.cache.slow_and_shared.get(&self.path_id()).is_some());
        let deadline = since + if is_patient { site.read_timeout } else { site.stall_timeout() };
        loop {
            let attempt = follower.next_attempt().filter(|due| is_patient && *due < deadline);
            if let Ok(result) = timeout_at(attempt.unwrap_or(deadline), follower.result()).await {
                return Ok(result);
            }
            if attempt.is_none() {
                // Later requests wait for this one, which may be quicker.
                follower.close();
                self.leader = may_lead.then(|| self.try_lead()).flatten();
                return Err(Impatient);
            }
            self.leader = follower.attempt();
            if self.leader.is_some() {
                return Err(Impatient);
            }
        }
    }
}
