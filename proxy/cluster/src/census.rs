//! What a target remembers of its connections, for an entry whose process has been replaced.

use std::collections::HashMap;

use offramp_transport::Endpoints;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// How many closes a target remembers for entries that were away.
const REMEMBERED: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Open,
    Closed,
}

/// The connections that this node has taken over, as a census needs them.
pub struct Guests {
    /// A port can be used again before its last connection's visit has ended.
    open: Mutex<HashMap<Endpoints, usize>>,
    closed_unheard: quick_cache::sync::Cache<Endpoints, ()>,
}

/// Listed until it is dropped.
pub struct Listed<'a> {
    guests: &'a Guests,
    endpoints: Endpoints,
    /// It has been closed in order, and its entry could not be told.
    pub has_closed_unheard: bool,
}

/// A flow does not show whether it carries TLS.
fn bare(endpoints: Endpoints) -> Endpoints {
    Endpoints { is_secure: false, ..endpoints }
}

impl Guests {
    pub(crate) fn new() -> Self {
        Self { open: Mutex::default(), closed_unheard: quick_cache::sync::Cache::new(REMEMBERED) }
    }

    pub fn list(&self, endpoints: Endpoints) -> Listed<'_> {
        *self.open.lock().entry(bare(endpoints)).or_default() += 1;
        Listed { guests: self, endpoints: bare(endpoints), has_closed_unheard: false }
    }

    pub fn fates(&self, connections: &[Endpoints]) -> Vec<(Endpoints, Fate)> {
        let open = self.open.lock();
        let fate = |endpoints: &Endpoints| match open.contains_key(endpoints) {
            true => Some((*endpoints, Fate::Open)),
            false => self.closed_unheard.remove(endpoints).map(|_| (*endpoints, Fate::Closed)),
        };
        connections.iter().filter_map(fate).collect()
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let mut open = self.guests.open.lock();
        if let Some(others @ 1..) = open.remove(&self.endpoints).map(|count| count - 1) {
            open.insert(self.endpoints, others);
        }
        if self.has_closed_unheard {
            self.guests.closed_unheard.insert(self.endpoints, ());
        }
    }
}
