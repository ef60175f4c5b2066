//! An offer's way from node to node. The entry asks each in turn, so the connection moves only
//! once, and afterwards tells those on the way how it ended.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{NodeId, Source, Subject};

/// What a node is asked to do. The order is part of the peer protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LookupMode {
    /// Answer from the cache, or refuse.
    Copy,
    /// Answer from the cache, or ask the origin.
    Origin,
    /// Answer from the cache, or fetch. These nodes wait for the body, so none can be asked for it.
    Resolve(Vec<NodeId>),
    /// Answer from the cache, fetch, or name a better node. These have been asked already.
    Search(Vec<NodeId>),
}

/// What a node says along with its answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub hit: bool,
    /// In percent.
    pub load: u8,
    /// Its best Q value for the domain, if it learns those.
    pub value: Option<f32>,
}

/// How one node's choice of the next has turned out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RouteFeedback {
    pub subject: Subject,
    /// `None` is the origin.
    pub next: Option<NodeId>,
    /// The node that had the object, or asked the origin. `None` if the search failed.
    pub resolver: Option<NodeId>,
    /// From asking the next node until the response was ready.
    pub latency: Duration,
    /// What the next node said. `None` if it gave no service.
    pub report: Option<Report>,
}

impl RouteFeedback {
    /// For `node`, which has asked the origin itself.
    pub fn of_origin(node: NodeId, subject: Subject, latency: Duration, succeeded: bool) -> Self {
        Self {
            subject,
            next: None,
            resolver: succeeded.then_some(node),
            latency,
            report: succeeded.then(Report::default),
        }
    }
}

struct Stop {
    node: NodeId,
    asked: Duration,
    report: Option<Report>,
}

pub struct Search {
    subject: Subject,
    entry: NodeId,
    /// Those who wait for the entry in turn.
    waiting: Vec<NodeId>,
    passed: Vec<Stop>,
    current: Stop,
    source: Source,
    max_hops: usize,
    /// The current node may not pass the search on.
    is_last: bool,
}

impl Search {
    /// `None` if `source` is the origin.
    pub fn begin(
        entry: NodeId,
        subject: Subject,
        source: Source,
        max_hops: u8,
        now: Duration,
    ) -> Option<Self> {
        let current = Stop { node: source.node()?, asked: now, report: None };
        Some(Self {
            subject,
            entry,
            waiting: Vec::new(),
            passed: Vec::new(),
            current,
            source,
            max_hops: max_hops.into(),
            is_last: false,
        })
    }

    /// For a node that resolves the request on behalf of these.
    #[must_use]
    pub fn on_behalf_of(self, waiting: &[NodeId]) -> Self {
        Self { waiting: waiting.to_vec(), ..self }
    }

    /// The node to ask now.
    pub fn target(&self) -> NodeId {
        self.current.node
    }

    pub fn lookup_mode(&self) -> LookupMode {
        match self.source {
            Source::Copy(_) => LookupMode::Copy,
            Source::Origin | Source::Agent(_) => LookupMode::Origin,
            Source::Search(_) if !self.is_last && self.passed.len() + 1 < self.max_hops => {
                let passed = self.passed.iter().map(|stop| stop.node);
                LookupMode::Search([self.entry].into_iter().chain(passed).collect())
            }
            Source::Search(_) | Source::Through(_) => {
                LookupMode::Resolve([&self.waiting[..], &[self.entry]].concat())
            }
        }
    }

    /// The target has named `next`. Returns false if the search is over, because it has come back
    /// to the entry, or the target had no right to pass it on.
    pub fn refer(
        &mut self,
        next: NodeId,
        report: Report,
        is_reachable: bool,
        now: Duration,
    ) -> bool {
        if !matches!(self.lookup_mode(), LookupMode::Search(_)) {
            return false;
        }
        if next != self.entry && !is_reachable {
            self.is_last = true;
            return true;
        }
        let left =
            std::mem::replace(&mut self.current, Stop { node: next, asked: now, report: None });
        self.passed.push(Stop { report: Some(report), ..left });
        // A node that is asked twice ends the loop.
        self.is_last = self.passed.iter().any(|stop| stop.node == next);
        next != self.entry
    }

    /// Each node that chose a next one, and what it learns. `report` is `None` if the last failed.
    pub fn end(
        mut self,
        report: Option<Report>,
        now: Duration,
    ) -> impl Iterator<Item = (NodeId, RouteFeedback)> {
        self.current.report = report;
        let (subject, resolver) = (self.subject, report.map(|_| self.current.node));
        // To a router, an agent or a parent is the way to the origin.
        let is_direct =
            self.passed.is_empty() && matches!(self.source, Source::Agent(_) | Source::Through(_));
        let latency = now.saturating_sub(self.current.asked);
        let direct = RouteFeedback::of_origin(self.entry, subject, latency, report.is_some());
        let stops = self.passed.into_iter().chain([self.current]);
        let feedback = stops.scan(self.entry, move |learner, Stop { node, asked, report }| {
            let latency = now.saturating_sub(asked);
            let feedback = RouteFeedback { subject, next: Some(node), resolver, latency, report };
            Some((std::mem::replace(learner, node), feedback))
        });
        feedback.chain(is_direct.then_some((self.entry, direct)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ObjectId;

    const A: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);
    const C: NodeId = NodeId(3);
    const D: NodeId = NodeId(4);

    fn search(max_hops: u8) -> Search {
        let subject = Subject { object: ObjectId(1), domain: ObjectId(2) };
        Search::begin(A, subject, Source::Search(B), max_hops, Duration::ZERO).unwrap()
    }

    fn refer(search: &mut Search, next: NodeId) -> bool {
        search.refer(next, Report::default(), true, Duration::from_secs(1))
    }

    #[test]
    fn each_node_on_the_way_learns_the_resolver_and_its_own_wait() {
        let mut search = search(9);
        assert!(refer(&mut search, C));
        assert_eq!((search.target(), search.lookup_mode()), (C, LookupMode::Search(vec![A, B])));
        let feedback = search.end(Some(Report::default()), Duration::from_secs(3));
        let feedback: Vec<_> = feedback
            .map(|(node, feedback)| {
                (node, feedback.next, feedback.resolver, feedback.latency.as_secs())
            })
            .collect();
        assert_eq!(feedback, [(A, Some(B), Some(C), 3), (B, Some(C), Some(C), 2)]);
    }

    #[test]
    fn loop_or_hop_limit_or_stranger_ends_the_search() {
        let resolve = LookupMode::Resolve(vec![A]);
        let (mut looped, mut limited, mut stranded, mut home) =
            (search(9), search(2), search(9), search(9));
        assert!(refer(&mut looped, C) && refer(&mut looped, B));
        assert_eq!((looped.target(), looped.lookup_mode()), (B, resolve.clone()));
        assert!(refer(&mut limited, C));
        assert_eq!(limited.lookup_mode(), resolve);
        assert!(!refer(&mut limited, D));
        assert!(stranded.refer(D, Report::default(), false, Duration::ZERO));
        assert_eq!((stranded.target(), stranded.lookup_mode()), (B, resolve));
        assert!(!refer(&mut home, A));
    }
}
