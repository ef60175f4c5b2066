//! The flows that an earlier process of this node has left in the pinned map. Their visits went
//! with it, so the targets are asked what has become of each connection, until all have ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::place::reset;
use crate::datapath::Flow;
use crate::http::Endpoints;
use crate::node::Node;

const INTERVAL: Duration = Duration::from_millis(500);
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
    pub fn new() -> Self {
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

/// Removes each flow when its connection has ended. If no target knows of one, its client is reset.
pub async fn see_out(node: Arc<Node>, mut flows: Vec<(Endpoints, Flow)>) {
    let patience = node.config.load().cluster.clone().unwrap_or_default().dead_after;
    let mut all_answered_at = Instant::now();
    if !flows.is_empty() {
        info!("carrying on {} flows of an earlier process", flows.len());
    }
    while !flows.is_empty() {
        let (peers, connections) = (
            node.peers.all().clone(),
            Vec::from_iter(flows.iter().map(|(endpoints, _)| *endpoints)),
        );
        let censuses = peers.iter().filter(|peer| peer.proxy.is_none()).map(|peer| {
            let (session, connections) = (peer.session(), connections.clone());
            async move { session?.census(connections, patience).await }
        });
        let answers = join_all(censuses).await;
        if answers.iter().all(Option::is_some) {
            all_answered_at = Instant::now();
        }
        let has_heard_enough =
            answers.iter().all(Option::is_some) || all_answered_at.elapsed() > patience;
        let fates: HashMap<_, _> = answers.into_iter().flatten().flatten().collect();
        let ended = flows.extract_if(.., |(endpoints, _)| {
            fates.get(endpoints).map_or(has_heard_enough, |fate| *fate == Fate::Closed)
        });
        // A flow that has been replaced belongs to a new connection. The others go before the reset.
        let lost = ended.filter_map(|(endpoints, flow)| {
            (!fates.contains_key(&endpoints) && flow.packets().is_some()).then_some(endpoints)
        });
        lost.for_each(reset);
        tokio::time::sleep(INTERVAL).await;
    }
}
