//! What a caller tells the policy of a request, and of the nodes around it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{FetchReason, ObjectId};

/// The load, in percent, from which a node sheds and declines work.
pub const OVERLOADED: u8 = 90;

/// A hash of a node's name, so all nodes agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    pub fn named(name: &str) -> Self {
        Self(ObjectId::of(name.as_bytes()).0)
    }
}

/// A client's /24 or /48: the longest prefixes that the Internet routes apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Prefix(pub u64);

impl Prefix {
    pub const fn is_ipv6(self) -> bool {
        self.0 >> 48 != 0
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_ipv6() {
            true => write!(f, "{}/48", Ipv6Addr::from_bits(u128::from(self.0) << 80)),
            false => write!(f, "{}/24", Ipv4Addr::from_bits((self.0 << 8) as u32)),
        }
    }
}

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V4(address) => u64::from(address.to_bits() >> 8),
            IpAddr::V6(address) => (address.to_bits() >> 80) as u64 | 1 << 48,
        })
    }
}

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    pub object: ObjectId,
    /// A hash of the host name. It is SOAP's category, and Q-learning's state.
    pub domain: ObjectId,
}

/// A node that is up, and of use for the request in hand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub node: NodeId,
    pub hops: u32,
    /// In percent.
    pub load: u8,
    /// It is believed to have a fresh copy.
    pub holds: bool,
    /// It is an Offramp border: it has a cache, takes connections, and passes a search on.
    pub is_border: bool,
    /// It stands before this request's origin.
    pub is_agent: bool,
    /// It stands between this node and all origins.
    pub is_parent: bool,
    /// What it sends to this client would be lost, so it is only fetched from.
    pub is_black_hole: bool,
    /// The wait that a handoff to it adds for this client, [in bytes](crate::WaitPrice::wait_cost).
    pub wait_cost: u64,
}

impl Neighbour {
    /// An idle border with no copy.
    pub const fn border(node: NodeId, hops: u32) -> Self {
        Self {
            node,
            hops,
            load: 0,
            holds: false,
            is_border: true,
            is_agent: false,
            is_parent: false,
            is_black_hole: false,
            wait_cost: 0,
        }
    }

    pub const fn agent(node: NodeId, hops: u32) -> Self {
        Self { is_border: false, is_agent: true, ..Self::border(node, hops) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Miss<'a> {
    pub subject: Subject,
    pub client: Prefix,
    /// On any clock that the caller keeps to.
    pub now: Duration,
    /// The body's length, for a caller that knows it beforehand.
    pub size: Option<u64>,
    /// Whether a copy could answer the request.
    pub takes_copies: bool,
    /// False if it is known beforehand that the response may not be stored.
    pub may_store: bool,
    /// Whether the agent's cache could answer it, so that fetches go there and not to the origin.
    pub may_shield: bool,
    /// Why this request's connection cannot move, if it cannot.
    pub pinned: Option<FetchReason>,
    /// Among equals, the earlier is preferred.
    pub neighbours: &'a [Neighbour],
    /// An origin at an unknown distance counts as further than any peer.
    pub origin_hops: Option<u32>,
    /// This node's own, in percent.
    pub load: u8,
}

impl<'a> Miss<'a> {
    /// An ordinary request, of which nothing more is known.
    pub fn of(subject: Subject, neighbours: &'a [Neighbour]) -> Self {
        Self {
            subject,
            client: Prefix::default(),
            now: Duration::ZERO,
            size: None,
            takes_copies: true,
            may_store: true,
            may_shield: true,
            pinned: None,
            neighbours,
            origin_hops: None,
            load: 0,
        }
    }

    pub(crate) fn neighbour(&self, node: NodeId) -> Option<&'a Neighbour> {
        self.neighbours.iter().find(|neighbour| neighbour.node == node)
    }
}
