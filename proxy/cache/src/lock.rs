//! The cache lock: of concurrent misses for one object, the leader fetches and the followers wait for its result.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Key;
use super::rules::Selector;
use super::stored::Stored;
use offramp_transport::OriginError;

/// A URL, the variant of it if that is known, and the depth of the query.
pub type LockKey = (Key, Selector, usize);

#[derive(Clone)]
pub enum FetchResult {
    /// The response is for anyone whom it suits. Its body may still be arriving.
    Shared(Arc<Stored>),
    /// The response was for its own client only.
    Private,
    /// The origin answered with an error of its own.
    ServerError,
    Failed(OriginError),
}

/// How long a fetch may go unanswered before one of those who wait makes a second. The next such wait is
/// twice as long. So a hung request holds nobody up for long, and a slow one is seldom repeated.
const FIRST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct Entry {
    result: watch::Receiver<Option<FetchResult>>,
    attempts: Weak<Attempts>,
}

/// What the leaders for one key share. The key is unlocked when the last of them is dropped.
struct Attempts {
    result: watch::Sender<Option<FetchResult>>,
    /// When the next may start, and how long the wait for that is.
    next: Mutex<(Instant, Duration)>,
    own: Follower,
}

#[derive(Default)]
pub struct CacheLock(Mutex<HashMap<LockKey, Entry>>);

pub enum Role {
    Leader(Leader),
    Follower(Follower),
}

/// The right to fetch for a key. Followers wait for it, and can join until it is dropped.
pub struct Leader(Arc<Attempts>);

pub struct Follower {
    lock: Arc<CacheLock>,
    key: LockKey,
    entry: Entry,
}

impl CacheLock {
    pub fn has(&self, key: &LockKey) -> bool {
        self.0.lock().contains_key(key)
    }

    pub fn followers(&self) -> usize {
        // Each has a copy of its entry, and so have the map and the leaders.
        self.0.lock().values().map(|entry| entry.attempts.weak_count().saturating_sub(2)).sum()
    }

    pub fn acquire(self: &Arc<Self>, key: LockKey) -> Role {
        let mut entries = self.0.lock();
        if let Some(entry) = entries.get(&key).cloned() {
            return Role::Follower(Follower { lock: self.clone(), key, entry });
        }
        let (sender, result) = watch::channel(None);
        Role::Leader(Leader(Arc::new_cyclic(|attempts| {
            let entry = Entry { result, attempts: attempts.clone() };
            entries.insert(key.clone(), entry.clone());
            Attempts {
                result: sender,
                next: Mutex::new((Instant::now() + FIRST_WAIT, FIRST_WAIT)),
                own: Follower { lock: self.clone(), key, entry },
            }
        })))
    }
}

impl Leader {
    pub fn publish(&self, result: FetchResult) {
        self.0.result.send_replace(Some(result));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        // Another attempt may hang on, and must not keep an old answer in the way.
        if self.0.own.has_result() {
            self.0.own.close();
        }
    }
}

impl Drop for Attempts {
    fn drop(&mut self) {
        self.own.close();
    }
}

impl Follower {
    /// `None` if every leader left with nothing.
    pub async fn result(&mut self) -> Option<FetchResult> {
        self.entry.result.wait_for(Option::is_some).await.ok()?.clone()
    }

    pub fn has_result(&self) -> bool {
        self.entry.result.borrow().is_some()
    }

    /// When a further request is due. `None` if no leader is left.
    pub fn next_attempt(&self) -> Option<Instant> {
        Some(self.entry.attempts.upgrade()?.next.lock().0)
    }

    /// The right to make that request, for the first who asks once it is due.
    pub fn attempt(&self) -> Option<Leader> {
        let (attempts, now) = (self.entry.attempts.upgrade()?, Instant::now());
        let mut next = attempts.next.lock();
        let (due, wait) = *next;
        (due <= now).then(|| *next = (now + 2 * wait, 2 * wait))?;
        drop(next);
        Some(Leader(attempts))
    }

    /// Unlocks the key, so that later requests do not wait for this fetch.
    pub fn close(&self) {
        let mut entries = self.lock.0.lock();
        if entries.get(&self.key).is_some_and(|it| it.attempts.ptr_eq(&self.entry.attempts)) {
            entries.remove(&self.key);
        }
    }
}
