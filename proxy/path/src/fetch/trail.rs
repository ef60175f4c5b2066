//! A search on the live cluster: whom to ask now, and the feedback for those who were asked.

use std::sync::Arc;

use offramp_policy::{FetchReason, LookupMode, NodeId, Report, Search, Source, Subject};

use crate::node::Node;
use offramp_cluster::Peer;
use offramp_cluster::protocol::Answer;

pub struct Trail<'a> {
    node: &'a Node,
    /// `None` once it has ended.
    search: Option<Search>,
}

impl<'a> Trail<'a> {
    /// `waiting` are the nodes on whose behalf this one asks.
    pub fn begin(node: &'a Node, subject: Subject, source: Source, waiting: &[NodeId]) -> Self {
        let max_hops = node.config.load().forwarding.max_hops;
        let search = Search::begin(node.id, subject, source, max_hops, node.uptime());
        Self { node, search: search.map(|search| search.on_behalf_of(waiting)) }
    }

    /// Whom to ask now, and for what.
    pub fn next(&self) -> Option<(Arc<Peer>, LookupMode)> {
        let search = self.search.as_ref()?;
        self.node.metrics.asked();
        Some((self.node.array.peers.get(search.target())?, search.lookup_mode()))
    }

    /// Takes an answer in. Returns whether the search goes on to another node.
    pub fn goes_on(&mut self, answer: &Answer, report: Report) -> bool {
        if let (Answer::Referred(next), Some(search)) = (answer, &mut self.search) {
            let is_reachable =
                self.node.array.peers.get(*next).is_some_and(|peer| peer.session().is_some());
            if search.refer(*next, report, is_reachable, self.node.uptime()) {
                return true;
            }
        }
        let has_failed =
            matches!(answer, Answer::Refused(FetchReason::TargetBusy | FetchReason::TargetFailed));
        self.end((!has_failed).then_some(report));
        false
    }

    /// `None` if the last node gave no service.
    pub fn end(&mut self, report: Option<Report>) {
        let (node, now) = (self.node, self.node.uptime());
        let Some(search) = self.search.take() else { return };
        for (learner, feedback) in search.end(report, now) {
            if learner == node.id {
                node.policy.lock().learn(&feedback, now);
            } else if let Some(link) = node.array.peers.get(learner).and_then(|it| it.session()) {
                link.teach(feedback);
            }
        }
    }
}
