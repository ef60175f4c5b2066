//! The flows that an earlier process of this node has left in the pinned map. Their visits went
//! with it, so the targets are asked what has become of each connection, until all have ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use offramp_cluster::census::Fate;
use tracing::info;

use super::handoff::steering::reset;
use crate::node::Node;
use offramp_session::Cause;
use offramp_transport::Endpoints;
use offramp_transport::datapath::Flow;

const INTERVAL: Duration = Duration::from_millis(500);
/// A client that has stopped reading still answers window probes, which come at most 120 s apart.
const LONGEST_SILENCE: Duration = Duration::from_secs(150);

/// Removes each flow when its connection has ended. If no target knows of one, its client is reset.
pub async fn see_out(node: Arc<Node>, mut flows: Vec<(Endpoints, Flow)>) {
    let patience = node.config.load().cluster.clone().unwrap_or_default().dead_after;
    let mut all_answered_at = Instant::now();
    if !flows.is_empty() {
        info!("carrying on {} flows of an earlier process", flows.len());
    }
    while !flows.is_empty() {
        let (peers, connections) = (
            node.array.peers.all().clone(),
            Vec::from_iter(flows.iter().map(|(endpoints, _)| *endpoints)),
        );
        if peers.iter().any(|peer| peer.was_of_other_release.load(Relaxed)) {
            return keep_until_silent(flows).await;
        }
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
        for endpoints in lost {
            node.count_drop(Cause::Restart);
            reset(endpoints);
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// A target of another release cannot be asked, and its next process will not know its connections.
/// So each flow stays for as long as its client sends packets.
async fn keep_until_silent(flows: Vec<(Endpoints, Flow)>) {
    let mut flows = Vec::from_iter(flows.into_iter().map(|(_, flow)| (flow, None, Instant::now())));
    while !flows.is_empty() {
        tokio::time::sleep(INTERVAL).await;
        flows.retain_mut(|(flow, last_count, heard_at)| {
            let count = flow.packets();
            if std::mem::replace(last_count, count) != count {
                *heard_at = Instant::now();
            }
            count.is_some() && heard_at.elapsed() < LONGEST_SILENCE
        });
    }
}
