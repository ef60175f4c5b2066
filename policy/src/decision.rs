//! What the policy answers.

use serde::{Deserialize, Serialize};

use crate::{NodeId, ObjectId, Prefix};

/// Where a response is to come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Origin,
    /// The origin, by way of its agent.
    Agent(NodeId),
    /// That node's cache, and nothing else.
    Copy(NodeId),
    /// That node's cache, or whatever lies behind it.
    Through(NodeId),
    /// That node, or one to which it refers us.
    Search(NodeId),
}

impl Source {
    pub const fn node(self) -> Option<NodeId> {
        match self {
            Self::Origin => None,
            Self::Agent(node) | Self::Copy(node) | Self::Through(node) | Self::Search(node) => {
                Some(node)
            }
        }
    }
}

/// What the entry does with a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub source: Source,
    /// The smallest body for which the connection moves to the source, or why it stays.
    /// A smaller body is fetched from the source instead.
    pub handoff: Result<u64, FetchReason>,
    /// Whether a body that does come here is stored.
    pub store: bool,
    /// Where to fetch from if the source fails.
    pub fallback: Source,
}

/// Why a miss was not handed off. The order is part of the peer protocol.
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
    /// Every target reaches this client far worse than the entry does.
    PoorExit,
    /// What the target sends does not reach clients.
    BlackHole,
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
            Self::PoorExit => "poor_exit",
            Self::BlackHole => "black_hole",
        }
    }
}

/// What the next miss would bring, and the figures behind that.
#[derive(Clone, Debug)]
pub struct Explanation {
    pub decision: Decision,

    /// The object's count, with that miss.
    pub count: u32,
    pub size: Option<u64>,
    /// What its handoffs have cost so far, in bytes x hops.
    pub spent: f64,
    pub scores: Vec<Score>,
}

/// What a router knows of one way. `None` is the way to the origin.
#[derive(Clone, Debug)]
pub struct Score {
    pub node: Option<NodeId>,
    pub figures: Vec<(&'static str, f64)>,
}

/// What a row of a router's table is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Prefix(Prefix),
    Domain(ObjectId),
    Object(ObjectId),
}
