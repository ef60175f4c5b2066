//! Tells the nodes that have dialled this one what it holds.

use std::sync::Arc;
use std::time::Duration;

use offramp_policy::{Delta, Holdings};
use parking_lot::Mutex;
use tokio::sync::broadcast;

/// A subscriber that falls this many intervals behind starts afresh.
const BACKLOG: usize = 1024;

pub struct Publisher {
    pub holdings: Arc<Mutex<Holdings>>,
    changes: broadcast::Sender<Arc<[Delta]>>,
}

impl Default for Publisher {
    fn default() -> Self {
        Self { holdings: Arc::default(), changes: broadcast::Sender::new(BACKLOG) }
    }
}

impl Publisher {
    /// Everything held now, and the changes from now on.
    pub fn subscribe(&self) -> (Vec<Delta>, broadcast::Receiver<Arc<[Delta]>>) {
        let holdings = self.holdings.lock();
        (holdings.snapshot(), self.changes.subscribe())
    }

    pub async fn run(&self, interval: Duration) {
        loop {
            tokio::time::sleep(interval).await;
            let mut holdings = self.holdings.lock();
            let changes = holdings.take_changes();
            if !changes.is_empty() {
                // It fails only when nobody is subscribed.
                let _ = self.changes.send(changes.into());
            }
        }
    }
}
