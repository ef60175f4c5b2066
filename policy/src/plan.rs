//! What the policy answers.

use std::ops::Range;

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

/// What the entry does with a request, or with the next leg of its response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    /// It sends what it holds.
    Send,
    /// It keeps the connection for this reason, and the body crosses the backbone.
    Fetch(Fetch, FetchReason),
    Offer(Offer),
}

/// An offer of the connection to another node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub target: Source,
    /// The target sends a smaller body over the backbone instead.
    pub min_size: u64,
    /// The bytes of a sliced object that the target is to send. They have been counted.
    pub leg: Option<Range<u64>>,
    /// What is done if the target declines. `None` for a hit, which the entry then sends.
    pub otherwise: Option<Fetch>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetch {
    /// They are tried in turn, and then the origin.
    pub sources: [Source; 2],
    /// A fetch that does not store takes only the bytes that the client wants.
    pub store: bool,
    pub read_ahead: ReadAhead,
    /// The bytes of a sliced object to ask for first, at an entry that has no outline of it.
    pub opening: Option<Range<u64>>,
}

impl Fetch {
    /// For a [`Plan::Send`] whose copy turns out to be of no use.
    pub const FROM_ORIGIN: Self = Self {
        sources: [Source::Origin; 2],
        store: true,
        read_ahead: ReadAhead::All,
        opening: None,
    };
}

/// Which missing slices a response fetches, a [run](crate::Extent::run) at a time. At the first
/// other one it pauses, and the rest is planned anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadAhead {
    All,
    /// Those with at least this count.
    Hot(u32),
    Nothing,
}

impl ReadAhead {
    /// How far the fetch goes into `missing`. It calls [`hot_until`](crate::Policy::hot_until) only
    /// if counts matter, so that the caller need not lock the policy otherwise.
    pub fn until(self, missing: Range<u64>, hot_until: impl FnOnce(Range<u64>, u32) -> u64) -> u64 {
        match self {
            Self::All => missing.end,
            Self::Hot(count) => hot_until(missing, count),
            Self::Nothing => missing.start,
        }
    }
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

/// What the next request would bring, and the figures behind that.
#[derive(Clone, Debug)]
pub struct Explanation {
    pub plan: Plan,
    /// The object's count, with that request.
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
