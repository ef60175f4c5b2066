//! One configuration of an array, request by request. Each border has the policy of a live node;
//! only the caches, the clock and the network are modelled. docs/simulator.md states the model.

mod cache;
mod ledger;

use std::sync::Arc;
use std::time::Duration;

use offramp_policy::{
    Costs, Errand, FetchReason, Lesson, Miss, Neighbour, NodeId, Policy, Prefix, Report, Router,
    Rules, Search, Source, Step, Subject, Threshold, Trips, WaitPrice, Waits,
};

pub use ledger::{LinkLoad, NodeLoad, Outcome};

use crate::topology::Topology;
use crate::trace::Request;
use cache::Cache;
use ledger::Ledger;

/// As good as unbounded. Memory is taken only as objects come.
const COUNTED_OBJECTS: usize = 1 << 27;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub rules: Rules,
    pub costs: Costs,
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

/// The paper's model.
impl Default for Settings {
    fn default() -> Self {
        Self {
            rules: Rules { router: Router::Nearest, min_size: 0, ..Rules::default() },
            costs: Costs::default(),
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
    /// Cooperative caching with no handoff.
    pub fn baseline(self) -> Self {
        Self {
            rules: Rules { threshold: Threshold::NEVER, router: Router::Nearest, ..self.rules },
            ..self
        }
    }
}

struct Border {
    policy: Policy,
    cache: Cache,
    /// Each with its number.
    neighbours: Vec<(usize, Neighbour)>,
    is_up: bool,
}

/// A node that has the response in hand.
#[derive(Clone, Copy)]
struct Found {
    node: usize,
    is_copy: bool,
}

pub struct Engine<'a> {
    pub settings: Settings,
    topology: &'a Topology,
    /// Of the borders, and then the origin's agent.
    ids: Vec<NodeId>,
    borders: Vec<Border>,
    ledger: Ledger<'a>,
    /// The time of the first request.
    start: Option<i64>,
    next_expiry: Duration,
    next_summary: Duration,
    in_view: Vec<Neighbour>,
    routed_by: fn(Subject) -> Subject,
    price: Option<WaitPrice>,
    /// From each border to each node.
    round_trips: Arc<[Vec<(NodeId, Duration)>]>,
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
                (other, kind(ids[other], topology.hops(index, other)))
            };
            let neighbours = (0..=origin).filter(|other| *other != index).map(neighbour).collect();
            Border {
                policy,
                cache: Cache::new(settings.cache_size, settings.summary_delay.is_some()),
                neighbours,
                is_up: true,
            }
        };
        Self {
            borders: topology.borders().map(border).collect(),
            ledger: Ledger::new(topology, settings.service_time),
            start: None,
            next_expiry: next_multiple(settings.ttl, Duration::ZERO),
            next_summary: Duration::ZERO,
            in_view: Vec::new(),
            routed_by: std::convert::identity,
            price: None,
            round_trips: topology
                .borders()
                .map(|from| {
                    (0..=origin).map(|to| (ids[to], topology.known_round_trip(from, to))).collect()
                })
                .collect(),
            settings,
            topology,
            ids,
        }
    }

    /// Has `auto` weigh the client's wait, and the latency include all of it. The paper's model does neither.
    pub fn set_wait_price(&mut self, price: WaitPrice) {
        self.price = Some(price);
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
            self.borders[border].cache.clear();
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

    pub fn request(&mut self, request: &Request) {
        let now = Duration::from_micros(
            request.time.saturating_sub(*self.start.get_or_insert(request.time)).max(0) as u64,
        );
        self.advance(now);
        let entry = usize::from(request.border);
        self.ledger.begin(request, now);
        if self.hits(entry, request) {
            return self.ledger.hit(entry, request);
        }
        // The hash's low bits have picked the border.
        let is_on_net =
            ((request.client >> 32) as f64) < self.settings.on_net_share * 2.0_f64.powi(32);
        let rules = self.settings.rules;
        let round_trips = self.round_trips.clone();
        let trips = |target: NodeId| {
            let known = round_trips[entry].iter().find(|(node, _)| *node == target);
            Trips { backbone: known.map_or(Duration::ZERO, |(_, time)| *time), ..Trips::default() }
        };
        let waits = Waits { price: self.price.unwrap_or(Waits::NONE.price), trips: &trips };
        let decision = self.consult(entry, request, |policy, miss| {
            let miss = Miss { pinned: is_on_net.then_some(FetchReason::OnNet), ..*miss };
            policy.decide_with(&rules, &miss, waits)
        });
        let offered = self.ask(entry, request, decision.source, &[]);
        match (offered, decision.handoff) {
            (Some(found), Ok(min_size)) if request.bytes >= min_size => {
                if self.price.is_some() {
                    self.ledger.wait_for_return(entry, found.node);
                }
                self.ledger.handoff(
                    entry,
                    found.node,
                    found.is_copy,
                    request,
                    self.settings.costs.handoff(request.bytes),
                );
            }
            _ => {
                let is_copy =
                    self.fetch(entry, request, offered, decision.fallback, &[], decision.store);
                self.ledger.fetch(entry, is_copy, request);
            }
        }
    }

    fn advance(&mut self, now: Duration) {
        if now >= self.next_expiry {
            self.next_expiry = next_multiple(self.settings.ttl, now);
            for border in &mut self.borders {
                border.cache.clear();
                border.policy.forget_all();
            }
        }
        if now >= self.next_summary {
            self.next_summary = next_multiple(self.settings.summary_delay, now);
            self.borders.iter_mut().for_each(|border| border.cache.publish());
        }
    }

    /// Looks in a border's cache.
    fn hits(&mut self, node: usize, request: &Request) -> bool {
        let border = &mut self.borders[node];
        let is_hit = border.cache.get(request.object);
        if is_hit && Policy::follows_hits(&self.settings.rules) {
            border.policy.hit(request.subject);
            border.policy.take_evicted().into_iter().for_each(|object| border.cache.evict(object));
        }
        is_hit
    }

    /// Puts the request to a border's policy, as that border sees it.
    fn consult<T>(
        &mut self,
        node: usize,
        request: &Request,
        ask: impl FnOnce(&mut Policy, &Miss<'_>) -> T,
    ) -> T {
        self.in_view.clear();
        for &(other, neighbour) in &self.borders[node].neighbours {
            let border = self.borders.get(other);
            if border.is_none_or(|border| border.is_up) {
                let holds = border.is_some_and(|border| border.cache.is_listed(request.object));
                self.in_view.push(Neighbour { holds, load: self.ledger.load(other), ..neighbour });
            }
        }
        let miss = Miss {
            client: Prefix(request.client),
            now: self.ledger.now(),
            size: Some(request.bytes),
            may_store: request.is_storable,
            origin_hops: Some(self.topology.hops(node, self.topology.origin())),
            load: self.ledger.load(node),
            ..Miss::of((self.routed_by)(request.subject), &self.in_view)
        };
        let border = &mut self.borders[node];
        let answer = ask(&mut border.policy, &miss);
        border.policy.take_evicted().into_iter().for_each(|object| border.cache.evict(object));
        answer
    }

    fn number(&self, id: NodeId) -> Option<usize> {
        self.ids.iter().position(|known| *known == id)
    }

    fn teach(&mut self, node: usize, lesson: &Lesson) {
        self.borders[node].policy.learn(lesson, self.ledger.now());
    }

    /// Takes an offer from `from` to `source` and onwards, until some node has the response.
    fn ask(
        &mut self,
        from: usize,
        request: &Request,
        source: Source,
        waiting: &[NodeId],
    ) -> Option<Found> {
        let search = Search::begin(
            self.ids[from],
            request.subject,
            source,
            self.settings.rules.max_hops,
            self.ledger.now(),
        );
        let mut search = search?.on_behalf_of(waiting);
        let (found, report) = loop {
            let (target, errand) = (self.number(search.target())?, search.errand());
            self.ledger.ask(from, target);
            let (found, referral, report) = self.answer(target, request, &errand);
            self.ledger.answer(from, target);
            if found.is_none() {
                self.ledger.carry(from, target, self.settings.costs.request_bytes, request);
            }
            if !referral
                .zip(report)
                .is_some_and(|(next, report)| search.refer(next, report, true, self.ledger.now()))
            {
                break (found, report);
            }
        };
        if self.settings.rules.router != Router::Nearest {
            for (learner, lesson) in search.end(report, self.ledger.now()) {
                self.teach(self.number(learner)?, &lesson);
            }
        }
        found
    }

    /// What `node` makes of an errand: the response or another node's name, and its report.
    fn answer(
        &mut self,
        node: usize,
        request: &Request,
        errand: &Errand,
    ) -> (Option<Found>, Option<NodeId>, Option<Report>) {
        let load = self.ledger.load(node);
        let plain = |hit: bool| Some(Report { hit, load, value: None });
        let (path, waiting) = match errand {
            Errand::Origin => return (Some(Found { node, is_copy: false }), None, plain(false)),
            Errand::Copy if self.hits(node, request) => {
                return (Some(Found { node, is_copy: true }), None, plain(true));
            }
            Errand::Copy => {
                self.ledger.false_hit();
                return (None, None, plain(false));
            }
            _ if Policy::declines(&self.settings.rules, load) => return (None, None, None),
            Errand::Search(path) => (Some(path), &path[..1]),
            Errand::Resolve(waiting) => (None, &waiting[..]),
        };
        let is_hit = self.hits(node, request);
        let step = (!is_hit).then(|| {
            self.consult(node, request, |policy, miss| match path {
                Some(path) => policy.pass_on(miss, path),
                None => policy.resolve(miss, waiting),
            })
        });
        let (found, referral) = match step {
            None => (Some(Found { node, is_copy: true }), None),
            Some(Step::Refer(next)) => (None, Some(next)),
            Some(Step::Fetch { source, store }) => (
                Some(Found {
                    node,
                    is_copy: self.fetch(node, request, None, source, waiting, store),
                }),
                None,
            ),
        };
        (
            found,
            referral,
            Some(self.consult(node, request, |policy, miss| policy.report(miss, is_hit))),
        )
    }

    /// Brings the body to `node`: from where it has been found, or `source`, or the origin.
    /// Returns whether it came from a cache.
    fn fetch(
        &mut self,
        node: usize,
        request: &Request,
        found: Option<Found>,
        source: Source,
        waiting: &[NodeId],
        store: bool,
    ) -> bool {
        let found =
            found.or_else(|| self.ask(node, request, source, waiting)).unwrap_or_else(|| {
                let (origin, asked) = (self.topology.origin(), self.ledger.now());
                self.ledger.ask(node, origin);
                self.ledger.answer(node, origin);
                self.teach(
                    node,
                    &Lesson::of_origin(
                        self.ids[node],
                        request.subject,
                        self.ledger.now() - asked,
                        true,
                    ),
                );
                Found { node: origin, is_copy: false }
            });
        self.ledger.transfer(found.node, node, self.settings.costs.fetch(request.bytes), request);
        if store && request.is_storable && self.borders[node].cache.insert(request) {
            self.borders[node].policy.stored(request.subject);
        }
        found.is_copy
    }
}

#[cfg(test)]
mod tests;
