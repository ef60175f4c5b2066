//! One configuration of an array, request by request. Each border has the policy of a live node;
//! only the caches, the clock and the network are modelled. docs/simulator.md states the model.

mod asking;
mod cache;
mod ledger;
mod legs;
mod whole;

use std::time::Duration;

use offramp_policy::{
    Costs, Extent, Neighbour, NodeId, Policy, Router, Rules, Subject, Threshold, Trips, WaitPrice,
};

pub use ledger::{LinkLoad, NodeLoad, Outcome};

use crate::topology::Topology;
use crate::trace::{Access, Request};
use cache::{Cache, Piece};
use ledger::Ledger;
use legs::Reading;

/// A response with more slices is taken as one whole, so that an absurd size costs no more than any other.
const MAX_SLICES: u64 = 1 << 17;
/// As good as unbounded. Memory is taken only as objects come.
const COUNTED_OBJECTS: usize = 1 << 27;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub rules: Rules,
    pub costs: Costs,
    /// With one, `auto` weighs the client's wait, and the latency includes all of it.
    pub wait_price: Option<WaitPrice>,
    /// A longer object is stored in slices of this length. With 0 none is.
    pub slice: u64,
    /// The agent has a cache like a border's.
    pub has_shield: bool,
    /// All copies and counts go at each multiple of it after the first request.
    pub ttl: Option<Duration>,
    /// At each border, in bytes.
    pub cache_size: Option<u64>,
    pub on_net_share: f64,
    /// How often borders learn what the others hold. `None` is at once.
    pub summary_delay: Option<Duration>,
    /// For each request at each node.
    pub service_time: Duration,
    pub seed: u64,
}

/// A live node with its default config.
impl Default for Settings {
    fn default() -> Self {
        Self {
            rules: Rules::default(),
            costs: Costs::default(),
            wait_price: Some(WaitPrice::default()),
            slice: Extent::DEFAULT_SLICE,
            has_shield: true,
            ttl: None,
            cache_size: None,
            on_net_share: 0.0,
            summary_delay: None,
            service_time: Duration::from_micros(100),
            seed: 0,
        }
    }
}

impl Settings {
    /// The paper's model: whole objects of any size, the nearest copy, and bytes as the only cost.
    pub fn paper() -> Self {
        Self {
            rules: Rules { router: Router::Nearest, min_size: 0, ..Rules::default() },
            wait_price: None,
            slice: 0,
            has_shield: false,
            ..Self::default()
        }
    }

    /// Cooperative caching with no handoff.
    pub fn baseline(self) -> Self {
        let rules = Rules { threshold: Threshold::NEVER, router: Router::Nearest, ..self.rules };
        Self { rules, ..self }
    }
}

struct Border {
    policy: Policy,
    /// Each with its number.
    neighbours: Vec<(usize, Neighbour)>,
    is_up: bool,
}

/// A request, and the piece of its object that is looked for now.
#[derive(Clone, Copy)]
struct Want<'a> {
    request: &'a Request,
    index: u64,
    /// The response's, as the policy is told it.
    size: u64,
    /// What a copy of all of it takes.
    len: u64,
    is_range: bool,
    is_sliced: bool,
}

impl Want<'_> {
    fn piece(self) -> Piece {
        Piece { object: self.request.object, index: self.index }
    }

    fn at(self, index: u64) -> Self {
        Self { index, ..self }
    }
}

pub struct Engine<'a> {
    pub settings: Settings,
    topology: &'a Topology,
    /// Of the borders, and then the origin's agent.
    ids: Vec<NodeId>,
    borders: Vec<Border>,
    /// The borders', and then the agent's.
    caches: Vec<Cache>,
    ledger: Ledger<'a>,
    /// The time of the first request.
    start: Option<i64>,
    next_expiry: Duration,
    next_summary: Duration,
    in_view: Vec<Neighbour>,
    routed_by: fn(Subject) -> Subject,
}

/// The first multiple of `period` after `now`.
fn next_multiple(period: Option<Duration>, now: Duration) -> Duration {
    let period = period.map(|period| period.as_micros().max(1));
    period
        .and_then(|period| u64::try_from((now.as_micros() / period + 1) * period).ok())
        .map_or(Duration::MAX, Duration::from_micros)
}

impl<'a> Engine<'a> {
    pub fn new(topology: &'a Topology, settings: Settings) -> Self {
        let origin = topology.origin();
        let ids: Vec<_> =
            topology.names()[..=origin].iter().map(|name| NodeId::named(name)).collect();
        let border = |index: usize| {
            let mut policy =
                Policy::new(ids[index], &settings.rules, COUNTED_OBJECTS, settings.seed);
            policy.costs = settings.costs;
            let neighbour = |other: usize| {
                let kind = if other == origin { Neighbour::agent } else { Neighbour::border };
                let backbone = topology.known_round_trip(index, other);
                let trips = Trips { backbone, ..Trips::default() };
                let wait_cost = settings.wait_price.map_or(0, |price| price.wait_cost(trips));
                (other, Neighbour { wait_cost, ..kind(ids[other], topology.hops(index, other)) })
            };
            let neighbours = (0..=origin).filter(|other| *other != index).map(neighbour).collect();
            Border { policy, neighbours, is_up: true }
        };
        let cache = |node: usize| {
            let is_border = node < origin;
            let has_summary = is_border && settings.summary_delay.is_some();
            let evicts_by_id = is_border && Policy::follows_hits(&settings.rules);
            Cache::new(settings.cache_size, has_summary, evicts_by_id)
        };
        Self {
            borders: topology.borders().map(border).collect(),
            caches: (0..=origin).map(cache).collect(),
            ledger: Ledger::new(topology, settings.service_time),
            start: None,
            next_expiry: next_multiple(settings.ttl, Duration::ZERO),
            next_summary: Duration::ZERO,
            in_view: Vec::new(),
            routed_by: std::convert::identity,
            settings,
            topology,
            ids,
        }
    }

    /// Makes a hierarchy: `border` knows only these nodes, as its parents.
    pub fn set_parents(&mut self, border: usize, parents: &[usize]) {
        let neighbours = &mut self.borders[border].neighbours;
        neighbours.retain(|(other, _)| parents.contains(other));
        neighbours.iter_mut().for_each(|(_, parent)| parent.is_parent = true);
    }

    /// Shows the policy something else than a request's own subject, such as only its server.
    pub(crate) fn route_by(&mut self, view: fn(Subject) -> Subject) {
        self.routed_by = view;
    }

    /// A border that goes down loses its copies. The caller must send it no clients meanwhile.
    pub fn set_up(&mut self, border: usize, is_up: bool) {
        self.borders[border].is_up = is_up;
        if !is_up {
            self.caches[border].clear();
        }
    }

    /// Fixes a node's load, which otherwise follows its queue.
    pub fn set_load(&mut self, node: usize, percent: u8) {
        self.ledger.set_load(node, percent);
    }

    /// How many requests a node has handled.
    pub fn handled(&self, node: usize) -> u64 {
        self.ledger.handled(node)
    }

    pub fn outcome(&self) -> Outcome {
        self.ledger.outcome()
    }

    /// For an object that is as long as the response.
    pub fn request(&mut self, request: &Request) {
        self.access(&Access::whole(*request));
    }

    pub fn access(&mut self, access: &Access) {
        let Access { ref request, offset, end, len, is_range } = *access;
        let since_start = request.time.saturating_sub(*self.start.get_or_insert(request.time));
        let now = Duration::from_micros(since_start.max(0) as u64);
        self.advance(now);
        self.ledger.begin(request, now);
        let asked_end = end.unwrap_or(len).min(len);
        let slice = self.settings.slice;
        let is_sliced = request.is_storable
            && (1..len).contains(&slice)
            && offset < asked_end
            && request.bytes / slice < MAX_SLICES;
        let want = Want {
            request,
            index: 0,
            size: request.bytes,
            // A whole response has its own line's size.
            len: if is_range { len } else { request.bytes },
            is_range,
            is_sliced,
        };
        if is_sliced {
            let extent = Extent { len, slice, version: 0 };
            let stop = offset.saturating_add(request.bytes.max(1)).min(asked_end);
            self.serve_in_legs(want, Reading { extent, start: offset, stop, end: asked_end });
        } else {
            self.serve_whole(want);
        }
        self.ledger.end(request);
    }

    fn advance(&mut self, now: Duration) {
        if now >= self.next_expiry {
            self.next_expiry = next_multiple(self.settings.ttl, now);
            self.caches.iter_mut().for_each(Cache::clear);
            self.borders.iter_mut().for_each(|border| border.policy.forget_all());
        }
        if now >= self.next_summary {
            self.next_summary = next_multiple(self.settings.summary_delay, now);
            self.caches.iter_mut().for_each(Cache::publish);
        }
    }

    fn hand_off(&mut self, target: usize, request: &Request, bytes: u64) {
        let entry = usize::from(request.border);
        if self.settings.wait_price.is_some() {
            self.ledger.wait_for_return(entry, target);
        }
        self.ledger.handoff(entry, target, request, self.settings.costs.handoff(bytes));
        self.ledger.send(target, bytes);
    }
}

#[cfg(test)]
mod tests;
