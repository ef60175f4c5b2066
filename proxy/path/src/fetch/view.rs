//! What the policy is told of a request: the bytes that it wants, what is held, and the other nodes.

use std::net::IpAddr;
use std::ops::Range;

use offramp_cache::{Outline, Query};
use offramp_cluster::location;
use offramp_config::Compiled;
use offramp_http::Name;
use offramp_policy::{FetchReason, Held, Miss, Neighbour, Rules, WaitPrice};
use offramp_transport::task::boxed;

use super::Reach;
use crate::node::Node;

/// The bytes of a response, and what this node holds of them.
pub struct Wanted {
    /// While an object's length is unknown, it has only the first range, and only if slices are possible.
    pub ranges: Vec<Range<u64>>,
    pub held: Held,
}

impl Wanted {
    /// For a stored response with a body of `size` bytes.
    pub fn of_hit(size: u64) -> Self {
        Self { ranges: Vec::from_iter(std::iter::once(0..size)), held: Held::Whole }
    }

    /// For a request that found no fresh copy.
    pub fn of_miss(node: &Node, query: &Query, miss: &offramp_cache::Miss) -> Self {
        let may_slice = node.cache.may_slice(query);
        if may_slice
            && miss.is_first_sight()
            && let Some(wanted) = Self::of_known_extent(node, query)
        {
            return wanted;
        }
        if node.cache.is_arriving(query, miss) {
            return Self { ranges: Vec::new(), held: Held::Whole };
        }
        let first = query.first_range().filter(|_| may_slice);
        let ranges = Vec::from_iter(first.map(|(start, end)| start..end.unwrap_or(u64::MAX)));
        Self { ranges, held: Held::Nothing { slice: may_slice.then(|| node.cache.slice()) } }
    }

    /// For an object with no outline here, if earlier handoffs have shown it to be sliced.
    fn of_known_extent(node: &Node, query: &Query) -> Option<Self> {
        node.datapath.as_ref()?;
        let extent = node.policy.lock().extent(query.key.id())?;
        let ranges = query.ranges(extent.len).into_vec();
        let longest = ranges.iter().map(|range| range.end - range.start).max()?;
        // If its condition fails, a request for a few bytes is answered with all.
        let is_doubtful = query.request.fields.has(Name::IfRange) && longest < extent.slice;
        (!is_doubtful).then(|| Self { ranges, held: Held::no_slices(extent) })
    }

    /// For a request that found a fresh outline.
    pub async fn of_outline(query: &Query, outline: &Outline) -> Self {
        let (extent, ranges) = (outline.extent(), outline.ranges(&query.request).into_vec());
        let has_start = match &ranges[..] {
            [one] => outline.has(one.start).await || outline.is_arriving(one.start, query),
            _ => false,
        };
        let runs = if has_start { Vec::new() } else { outline.runs(0..extent.count()) };
        let fresh_for = Some(outline.fresh_for());
        Self { ranges, held: Held::Slices { extent, fresh_for, has_start, runs } }
    }

    /// Whether the response can begin from what is held.
    pub fn is_held(&self) -> bool {
        self.held.missing(&self.ranges).is_none()
    }

    /// The first byte that is missing, if the slice with it is to be looked for at other nodes.
    pub fn offset(&self) -> Option<u64> {
        self.held.missing(&self.ranges).filter(|bytes| !bytes.is_empty()).map(|bytes| bytes.start)
    }

    pub fn size(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }
}

/// The nodes that could serve one request, and the rules that hold for it.
pub struct View<'a> {
    node: &'a Node,
    query: &'a Query,
    client: IpAddr,
    pub rules: Rules,
    neighbours: Vec<Neighbour>,
    origin_hops: Option<u32>,
    /// A peer has only some slices of it.
    pub is_sliced: bool,
}

impl<'a> View<'a> {
    /// It knows of no copies yet.
    pub fn of(node: &'a Node, config: &Compiled, query: &'a Query, client: IpAddr) -> Self {
        let rules = config.rules_for(&query.site, query.request.path());
        let (peers, agent) = (node.array.peers.all(), query.site.agent.as_ref());
        let takes_proxies = query.site.suits_plain_proxies(query.request.is_secure);
        let neighbours = peers
            .iter()
            .filter(|peer| takes_proxies || peer.proxy.is_none())
            .filter_map(|peer| peer.as_neighbour(&node.origins, agent, client))
            .collect();
        let agent = peers.iter().find(|peer| Some(&peer.config.name) == agent);
        let origin_hops = agent.map(|agent| agent.config.hops);
        Self { node, query, client, rules, neighbours, origin_hops, is_sliced: false }
    }

    /// Finds out who holds a whole copy or the slice with the byte at `offset`, if the router asks that.
    pub async fn locate(mut self, offset: Option<u64>) -> Self {
        if self.rules.router.locates() && self.query.takes_copies() && !self.neighbours.is_empty() {
            let (array, key, neighbours) =
                (&self.node.array, &self.query.key, &mut self.neighbours);
            self.is_sliced = boxed(|| location::mark_holders(array, key, offset, neighbours)).await;
        }
        self
    }

    /// Prices the wait that a handoff to each neighbour would add for a client at `reach`.
    pub fn price_waits(&mut self, reach: Reach, price: WaitPrice) {
        for neighbour in &mut self.neighbours {
            neighbour.wait_cost = price.wait_cost(reach.trips_to(self.node, neighbour.node));
        }
    }

    pub fn miss(&self, pinned: Option<FetchReason>) -> Miss<'_> {
        Miss {
            client: self.client.into(),
            now: self.node.uptime(),
            takes_copies: self.query.takes_copies(),
            may_shield: self.query.is_for_everyone() && !self.node.cache.is_unshared(self.query),
            pinned,
            origin_hops: self.origin_hops,
            load: self.node.load.percent(),
            ..Miss::of(self.query.subject(), &self.neighbours)
        }
    }
}
