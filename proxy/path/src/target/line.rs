//! The target's end of a visit's messages, checked by the state machine.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use offramp_cluster::Caller;
use offramp_cluster::protocol::{InterimHead, TargetState, ToEntry, ToTarget, VisitId};
use offramp_transport::Interim;

/// For one offer. The control connection is shared, and nothing holds them back.
const MAX_INTERIM: usize = 64;

/// If it is dropped while the connection is here, the entry is told to make sure of the reset.
pub struct Line {
    caller: Arc<Caller>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
    pub state: TargetState,
    /// The entry is leaving or gone: finish the response, and close.
    pub released: CancellationToken,
}

impl Line {
    pub fn new(caller: Arc<Caller>, id: VisitId, inbox: mpsc::UnboundedReceiver<ToTarget>) -> Self {
        Self {
            caller,
            id,
            inbox,
            state: TargetState::Preparing,
            released: CancellationToken::new(),
        }
    }

    /// Whether the entry can no longer be told anything.
    pub fn is_lost(&self) -> bool {
        self.inbox.is_closed()
    }

    pub fn send(&mut self, message: ToEntry) {
        if self.state.emit(&message) {
            self.caller.send(self.id, message);
        }
    }

    /// Passes interim responses on to the entry.
    pub fn interim(&self) -> Interim {
        let (caller, id, count) = (self.caller.clone(), self.id, AtomicUsize::new(0));
        Interim::to(move |head| {
            if let Some(head) = InterimHead::of(&head)
                && count.fetch_add(1, Relaxed) < MAX_INTERIM
            {
                caller.send(id, ToEntry::Interim(head));
            }
        })
    }

    /// `None` if the link is lost.
    pub async fn receive(&mut self) -> Option<ToTarget> {
        while let Some(message) = self.inbox.recv().await {
            if self.state.handle(&message) {
                if matches!(message, ToTarget::Release | ToTarget::Cancel) {
                    self.released.cancel();
                }
                return Some(message);
            }
            debug!("ignored a message that a visit in state {:?} does not allow", self.state);
        }
        self.released.cancel();
        None
    }

    /// Runs `work`, unless the entry cancels. A lost link stops it only if no connection is here.
    pub async fn unless_cancelled<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Some(done),
                message = self.receive() => match message {
                    _ if !self.state.owns_connection() => return None,
                    Some(_) => {}
                    None => return Some(work.await),
                },
            }
        }
    }

    pub async fn until_released(&mut self) {
        while !self.released.is_cancelled() {
            self.receive().await;
        }
    }

    /// The entry cancels the visit once it has a parked response, or no longer wants it.
    pub async fn until_claimed(&mut self) {
        if self.state == TargetState::Parked {
            self.until_released().await;
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.send(ToEntry::Aborted);
        self.caller.end_visit(self.id);
    }
}
