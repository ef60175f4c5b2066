//! The one record of a request. Its entry writes it when the exchange is dropped, however and wherever
//! the response has ended. The access log and the metrics both count from it.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use offramp_cluster::Peer;
use offramp_http::{CacheStatus, Fields};
use offramp_session::{Cause, End, Progress, Stage};
use tokio::time::timeout;

use crate::node::metrics::{Account, Record, Served};
use crate::request::{Exchange, Reply};

/// How long a write goes on without its client. A page that is closing sends its last ones and does
/// not wait.
const GRACE: Duration = Duration::from_secs(1);
/// The status of a request that has had no response, as nginx logs it.
const UNANSWERED: u16 = 499;

/// What is known of a response so far.
#[derive(Default)]
pub(super) struct Tally {
    /// As its first sender has them.
    head: Option<(Account, StatusCode)>,
    /// Set if that was a target.
    target: Option<Arc<Peer>>,
    /// How long it took to begin.
    waited: Option<Duration>,
    /// Of the body, by all senders.
    bytes: u64,
    /// How the last sender's part has ended.
    end: Option<End>,
    uploaded: Option<Arc<AtomicU64>>,
}

/// Each thread counts up from a random number, so no two requests of an array share one.
pub(super) fn next_id() -> u64 {
    thread_local!(static LAST: Cell<u64> = Cell::new(RandomState::new().hash_one(())));
    LAST.set(LAST.get().wrapping_add(1));
    LAST.get()
}

impl Exchange<'_> {
    /// Notes what the response is, unless an earlier sender has.
    #[inline]
    pub(crate) fn note_head(&self, account: Account, status: StatusCode) {
        self.tally.lock().head.get_or_insert((account, status));
    }

    #[inline]
    pub(crate) fn note_beginning(&self) {
        self.tally.lock().waited.get_or_insert_with(|| self.started.elapsed());
    }

    /// Notes that `target` has sent the head, after `waited`, unless an earlier sender has.
    pub(crate) fn note_target(
        &self,
        target: Arc<Peer>,
        head: (Account, StatusCode),
        waited: Duration,
    ) {
        let tally = &mut *self.tally.lock();
        if tally.head.is_none() {
            (tally.head, tally.target, tally.waited) = (Some(head), Some(target), Some(waited));
        }
    }

    /// Adds one sender's part of the body. With no `end`, the part has ended with its connection.
    #[inline]
    pub(crate) fn note_part(&self, bytes: u64, end: Option<End>) {
        let tally = &mut *self.tally.lock();
        (tally.bytes, tally.end) = (tally.bytes + bytes, end);
    }

    /// What a target tells the entry of a part that has ended.
    pub(crate) fn progress(&self) -> Progress {
        let tally = self.tally.lock();
        let end = tally.end.unwrap_or(End::Failed(self.connection.cause()));
        Progress { sent: tally.bytes, stage: Stage::Ended(end) }
    }

    /// Counts the bytes that the client sends after the request's head.
    pub(crate) fn upload_counter(&self) -> Arc<AtomicU64> {
        self.tally.lock().uploaded.get_or_insert_default().clone()
    }

    /// For a request whose client has left before `answer`, for which it was waiting.
    pub(crate) async fn give_up(&self, answer: impl Future<Output = Reply>) {
        let Some(write) = self.request().filter(|request| !request.method.is_safe()) else {
            return;
        };
        match (timeout(GRACE, answer).await, self.site()) {
            (Ok(reply), _) => self.note_head(reply.account, reply.response.status()),
            // It may have changed something all the same.
            (Err(_), Some(site)) => {
                Box::pin(self.node().invalidate(write, &Fields::default(), site)).await;
            }
            (Err(_), None) => {}
        }
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        let tally = std::mem::take(self.tally.get_mut());
        if !self.is_at_entry && tally.waited.is_none() && tally.bytes == 0 {
            return;
        }
        let (account, status) = tally.head.unwrap_or_else(|| {
            let status = StatusCode::from_u16(UNANSWERED).unwrap_or(StatusCode::BAD_REQUEST);
            (Account::new(CacheStatus::default(), Served::Fetch), status)
        });
        let failure: Option<Cause> = match tally.end {
            Some(End::Complete) => None,
            Some(End::Paused) if !self.is_at_entry => None,
            Some(End::Failed(cause)) => Some(cause),
            Some(End::Paused) | None => Some(self.connection.cause()),
        };
        let (node, request) = (self.node(), self.request());
        let uploaded = tally.uploaded.map_or(0, |uploaded| uploaded.load(Relaxed));
        let record = Record {
            id: self.id,
            client: self.client,
            request,
            request_bytes: request.map_or(0, |request| request.head_len as u64) + uploaded,
            status,
            bytes: tally.bytes,
            account: &account,
            failure,
            entry: self.connection.entry.as_deref().map_or(&node.name, |entry| &entry.name),
            served_by: tally.target.as_ref().map_or(&node.name, |target| &target.config.name),
            started: self.started,
            waited: tally.waited.unwrap_or_else(|| self.started.elapsed()),
        };
        node.metrics.count(&record);
        // An entry that is lost may never write its line.
        if self.connection.entry.as_ref().is_none_or(|entry| entry.is_lost.load(Relaxed)) {
            node.access_log.write(&self.config.log, &record, || self.site());
        }
    }
}
