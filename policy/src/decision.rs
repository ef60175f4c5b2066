//! What the entry does with a miss: the threshold, and the `nearest` router.

use serde::{Deserialize, Serialize};

use crate::misses::Misses;
use crate::{Facts, ObjectId};

/// A peer, numbered by the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub usize);

/// Who may be given a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Off,
    /// Peers that hold a copy.
    Peers,
    /// Those peers, and the origin's agent.
    #[default]
    Origin,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub mode: Mode,
    /// Hand off while an object's miss count is at most this.
    pub threshold: u32,
    pub min_size: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub node: NodeId,
    pub hops: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    /// An origin at an unknown distance counts as further than any peer.
    pub hops: Option<u32>,
    /// Its agent, if it has one that is up.
    pub agent: Option<NodeId>,
}

#[derive(Clone, Copy, Debug)]
pub struct Miss<'a> {
    pub object: ObjectId,
    /// Seconds, on any clock that the caller keeps to.
    pub now: u64,
    /// Why this request's connection cannot move, if it cannot.
    pub pinned: Option<FetchReason>,
    /// The peers believed to hold a copy.
    pub holders: &'a [Candidate],
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Origin,
    Peer(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Fetch(Source, FetchReason),
    /// `target` answers from `source`. Responses under `min_size` are fetched through it instead.
    Offer {
        target: NodeId,
        source: Source,
        min_size: u64,
    },
}

/// Why a miss was not handed off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FetchReason {
    Off,
    Threshold,
    NoTarget,
    OnNet,
    /// The request has a body, or is not a GET.
    Request,
    /// The client does not reach the entry by its public interface.
    NotSteerable,
    TooSmall,
    /// The target has no way to the client but the backbone.
    TargetRoute,
    FalseHit,
    TargetBusy,
    TargetFailed,
    MoveFailed,
}

impl FetchReason {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Threshold => "threshold",
            Self::NoTarget => "no_target",
            Self::OnNet => "on_net",
            Self::Request => "request",
            Self::NotSteerable => "not_steerable",
            Self::TooSmall => "too_small",
            Self::TargetRoute => "target_route",
            Self::FalseHit => "false_hit",
            Self::TargetBusy => "target_busy",
            Self::TargetFailed => "target_failed",
            Self::MoveFailed => "move_failed",
        }
    }
}

/// One entry's decisions, and what it remembers for them.
pub struct Policy {
    misses: Misses,
}

impl Policy {
    /// A policy that keeps the miss counts of at most `objects` objects.
    pub fn new(objects: usize) -> Self {
        Self { misses: Misses::new(objects) }
    }

    pub fn decide(&mut self, rules: &Rules, miss: &Miss<'_>) -> Decision {
        let holder = miss.holders.iter().min_by_key(|holder| (holder.hops, holder.node));
        // A tie goes to the peer, which spares the origin.
        let nearest =
            holder.filter(|holder| miss.origin.hops.is_none_or(|hops| holder.hops <= hops));
        let source = nearest.map_or(Source::Origin, |holder| Source::Peer(holder.node));
        let fetch = |reason: FetchReason| Decision::Fetch(source, reason);

        if rules.mode == Mode::Off {
            return fetch(FetchReason::Off);
        }
        if rules.threshold == 0 {
            return fetch(FetchReason::Threshold);
        }
        if let Some(reason) = miss.pinned {
            return fetch(reason);
        }
        let record = self.misses.count(miss.object, miss.now);
        if record.count > rules.threshold && !record.unstorable {
            return fetch(FetchReason::Threshold);
        }

        let agent = miss.origin.agent.filter(|_| rules.mode == Mode::Origin && nearest.is_none());
        let min_size = rules.min_size;
        match (agent, holder) {
            (Some(target), _) => Decision::Offer { target, source: Source::Origin, min_size },
            (None, Some(&Candidate { node, .. })) => {
                Decision::Offer { target: node, source: Source::Peer(node), min_size }
            }
            (None, None) => fetch(FetchReason::NoTarget),
        }
    }

    /// Learns from the response to a miss. A count starts again when its object changes or expires.
    pub fn observe(&mut self, object: ObjectId, facts: Facts, now: u64) {
        self.misses.observe(object, facts, now);
    }

    /// Drops an object's count, because it has been stored here or invalidated.
    pub fn forget(&mut self, object: ObjectId) {
        self.misses.forget(object);
    }

    /// How many objects have a count.
    pub fn counted_objects(&self) -> usize {
        self.misses.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: ObjectId = ObjectId(7);
    const AGENT: NodeId = NodeId(9);
    const NEAR: Candidate = Candidate { node: NodeId(1), hops: 2 };
    const FAR: Candidate = Candidate { node: NodeId(2), hops: 3 };
    const RULES: Rules = Rules { mode: Mode::Origin, threshold: 2, min_size: 4096 };
    const FACTS: Facts = Facts { size: Some(10_000), version: 1, fresh_for: Some(60) };
    const TO_AGENT: Decision =
        Decision::Offer { target: AGENT, source: Source::Origin, min_size: 4096 };
    const OVER: Decision = Decision::Fetch(Source::Origin, FetchReason::Threshold);

    fn miss(now: u64, holders: &[Candidate]) -> Miss<'_> {
        let origin = Origin { hops: Some(2), agent: Some(AGENT) };
        Miss { object: OBJECT, now, pinned: None, holders, origin }
    }

    fn first(rules: Rules, miss: Miss) -> Decision {
        Policy::new(100).decide(&rules, &miss)
    }

    fn to_peer(holder: Candidate) -> Decision {
        Decision::Offer { target: holder.node, source: Source::Peer(holder.node), min_size: 4096 }
    }

    /// The decisions for misses at these times, each answered with these facts.
    fn decisions(steps: &[(u64, Facts)]) -> Vec<Decision> {
        let mut policy = Policy::new(100);
        let step = |&(now, facts): &(u64, Facts)| {
            let decision = policy.decide(&RULES, &miss(now, &[]));
            policy.observe(OBJECT, facts, now);
            decision
        };
        steps.iter().map(step).collect()
    }

    #[test]
    fn third_miss_fetches_when_threshold_is_two() {
        assert_eq!(decisions(&[(0, FACTS); 3]), [TO_AGENT, TO_AGENT, OVER]);
    }

    #[test]
    fn count_starts_again_when_the_object_expires() {
        let steps = [(0, FACTS), (59, FACTS), (60, FACTS), (61, FACTS), (62, FACTS)];
        assert_eq!(decisions(&steps), [TO_AGENT, TO_AGENT, TO_AGENT, TO_AGENT, OVER]);
    }

    #[test]
    fn count_starts_again_when_the_object_changes() {
        let new = Facts { version: 2, ..FACTS };
        let steps = [(0, FACTS), (0, new), (0, new), (0, new)];
        assert_eq!(decisions(&steps), [TO_AGENT, TO_AGENT, TO_AGENT, OVER]);
    }

    #[test]
    fn unstorable_object_is_always_handed_off() {
        assert_eq!(decisions(&[(0, Facts { fresh_for: None, ..FACTS }); 5]), [TO_AGENT; 5]);
    }

    #[test]
    fn nearest_of_holders_and_origin_is_the_target() {
        assert_eq!(first(RULES, miss(0, &[FAR, NEAR])), to_peer(NEAR));
        assert_eq!(first(RULES, miss(0, &[FAR])), TO_AGENT);
    }

    #[test]
    fn peers_mode_never_offers_to_the_agent() {
        let rules = Rules { mode: Mode::Peers, ..RULES };
        assert_eq!(first(rules, miss(0, &[FAR])), to_peer(FAR));
        assert_eq!(
            first(rules, miss(0, &[])),
            Decision::Fetch(Source::Origin, FetchReason::NoTarget)
        );
    }

    #[test]
    fn fetch_comes_from_the_nearest_of_holders_and_origin() {
        let rules = Rules { threshold: 0, ..RULES };
        assert_eq!(first(rules, miss(0, &[FAR])), OVER);
        let from_near = Decision::Fetch(Source::Peer(NEAR.node), FetchReason::Threshold);
        assert_eq!(first(rules, miss(0, &[FAR, NEAR])), from_near);
    }

    #[test]
    fn pinned_connection_and_mode_off_fetch() {
        let on_net = Miss { pinned: Some(FetchReason::OnNet), ..miss(0, &[]) };
        assert_eq!(first(RULES, on_net), Decision::Fetch(Source::Origin, FetchReason::OnNet));
        let off = Rules { mode: Mode::Off, ..RULES };
        assert_eq!(first(off, miss(0, &[])), Decision::Fetch(Source::Origin, FetchReason::Off));
    }

    #[test]
    fn counts_stay_within_their_bound() {
        let mut policy = Policy::new(100);
        for object in 0..10_000 {
            policy.decide(&RULES, &Miss { object: ObjectId(object), ..miss(0, &[]) });
        }
        assert_eq!(policy.counted_objects(), 100);
    }
}
