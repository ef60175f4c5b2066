//! The times at which a peer may have purged something without this node hearing of it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use tracing::{info, warn};

use crate::now;
use crate::rules::Millis;

/// For how long a node that is cut off trusts a validation.
const TRUSTED_FOR: Millis = 5000;

/// Each field is 0 while there is no such doubt.
#[derive(Default)]
pub struct Doubt {
    started: AtomicI64,
    cut_off: AtomicI64,
}

impl Doubt {
    /// Whether a response that was last asked for at `asked` must be validated, though it is fresh.
    #[inline]
    pub(crate) fn covers(&self, asked: Millis, now: Millis) -> bool {
        let cut_off = self.cut_off.load(Relaxed);
        asked < self.started.load(Relaxed)
            || (cut_off != 0 && asked < cut_off.max(now - TRUSTED_FOR))
    }

    /// All that is stored so far may have been purged while the node was down.
    pub fn begin_for_start(&self) {
        self.started.store(now(), Relaxed);
    }

    pub fn end_for_start(&self) {
        self.started.store(0, Relaxed);
    }

    pub fn set_cut_off(&self, is_cut_off: bool) {
        match (is_cut_off, self.cut_off.load(Relaxed)) {
            (true, 0) => {
                warn!("no peer answers, so this node may miss purges, and validates its copies");
                self.cut_off.store(now(), Relaxed);
            }
            (false, 1..) => {
                info!("this node is no longer cut off from its peers' purges");
                self.cut_off.store(0, Relaxed);
            }
            _ => {}
        }
    }

    pub fn is_any(&self) -> bool {
        self.started.load(Relaxed) != 0 || self.cut_off.load(Relaxed) != 0
    }
}
