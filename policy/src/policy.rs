//! One node's decisions: the router says where, and the threshold whether the connection moves.

mod legs;

use std::time::Duration;

use rand::SeedableRng;

pub use legs::Leg;

use crate::misses::{Misses, Record};
use crate::routers::{self, Random, Route, Routing, nearest};
use crate::slices::Slices;
use crate::{
    Costs, Decision, Delivery, Explanation, Facts, FetchReason, Lesson, Miss, Mode, NodeId,
    OVERLOADED, ObjectId, Prefix, Report, Router, Rules, Score, Source, Subject, Tables, Threshold,
    Topic, Waits,
};

/// A smaller hit takes less work to send than to hand off.
const MIN_SHED_SIZE: u64 = 256 << 10;

/// The counts of one sliced object take about as much room as those of this many others.
const SLICED_SHARE: usize = 16;

/// What a node does with another's request that it cannot answer from its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Refer(NodeId),
    Fetch { source: Source, store: bool },
}

pub struct Policy {
    pub costs: Costs,
    node: NodeId,
    misses: Misses,
    slices: Slices,
    router: Box<dyn Routing>,
    built_for: (Router, Tables),
    random: Random,
}

impl Policy {
    /// A policy for `node` that keeps the miss counts of at most `objects` objects.
    pub fn new(node: NodeId, rules: &Rules, objects: usize, seed: u64) -> Self {
        Self {
            costs: Costs::default(),
            node,
            misses: Misses::new(objects),
            slices: Slices::new(objects.div_ceil(SLICED_SHARE).max(SLICED_SHARE)),
            router: routers::build(node, rules),
            built_for: (rules.router, rules.tables),
            random: Random::seed_from_u64(seed ^ node.0),
        }
    }

    /// Takes up changed rules. Another router starts with nothing learned.
    pub fn adopt(&mut self, rules: &Rules) {
        if std::mem::replace(&mut self.built_for, (rules.router, rules.tables)) != self.built_for {
            self.router = routers::build(self.node, rules);
        }
    }

    /// It weighs bytes alone.
    pub fn decide(&mut self, rules: &Rules, miss: &Miss<'_>) -> Decision {
        self.decide_with(rules, miss, Waits::NONE)
    }

    /// Under `auto`, the client's wait is part of what a handoff costs.
    pub fn decide_with(&mut self, rules: &Rules, miss: &Miss<'_>, waits: Waits<'_>) -> Decision {
        let mut random = self.random.clone();
        let (decision, record) = self.plan(rules, miss, waits, &mut random);
        self.random = random;
        if miss.may_store && pinned(rules, miss.pinned).is_none() {
            self.misses.put(miss.subject.object, record);
        }
        if miss.takes_copies && miss.may_store && !record.unstorable {
            self.router.saw(miss.subject);
        }
        if decision.handoff.is_ok() || decision.handoff == Err(FetchReason::PoorExit) {
            self.router.chose(miss, decision.handoff.ok().and(decision.source.node()));
        }
        decision
    }

    /// The same decision for an agent that stores: what may be stored is asked of it, and not of the origin.
    /// Threshold 0 makes no use of an agent.
    pub fn shield(&self, rules: &Rules, miss: &Miss<'_>, decision: Decision) -> Decision {
        let agent = miss.neighbours.iter().find(|agent| agent.is_agent);
        let Some(agent) = agent.map(|agent| Source::Agent(agent.node)) else { return decision };
        if rules.mode != Mode::Origin
            || rules.threshold == Threshold::NEVER
            || !miss.may_store
            || self.misses.next(miss.subject.object, miss.now).unstorable
        {
            return decision;
        }
        match (decision.source, decision.fallback) {
            (Source::Origin, _) => Decision { source: agent, ..decision },
            (source, Source::Origin) if source != agent => Decision { fallback: agent, ..decision },
            _ => decision,
        }
    }

    /// Why a miss goes straight to the origin whatever has been counted or learned, if it does.
    /// It is for an object that cannot be stored, on a node with no parent and no holder in sight.
    /// `connection` is as [`Miss::pinned`].
    pub fn foregone(
        rules: &Rules,
        connection: Option<FetchReason>,
        has_agent: bool,
    ) -> Option<FetchReason> {
        let has_target = has_agent && rules.mode == Mode::Origin;
        pinned(rules, connection).or((!has_target).then_some(FetchReason::NoTarget))
    }

    /// What [`Self::decide`] would say now. It changes nothing.
    pub fn explain(&self, rules: &Rules, miss: &Miss<'_>) -> Explanation {
        self.explain_with(rules, miss, Waits::NONE)
    }

    /// The same, for [`Self::decide_with`].
    pub fn explain_with(&self, rules: &Rules, miss: &Miss<'_>, waits: Waits<'_>) -> Explanation {
        let (decision, _) = self.plan(rules, miss, waits, &mut self.random.clone());
        let record = self.misses.next(miss.subject.object, miss.now);
        let size = miss.size.or(record.size);
        Explanation {
            decision,

            count: record.count,
            size,
            spent: record.spent
                + f64::from(record.unpriced_hops) * self.costs.handoff(size.unwrap_or(0)),
            scores: self.router.scores(rules, miss),
        }
    }

    fn plan(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        waits: Waits<'_>,
        random: &mut Random,
    ) -> (Decision, Record) {
        let mut record = self.misses.next(miss.subject.object, miss.now);
        let may_store = miss.may_store && !record.unstorable;
        // There is no use in searching for what no cache can have.
        let is_routed = rules.router.locates() || (miss.takes_copies && may_store);
        let route = if is_routed {
            self.router.route(rules, miss, random)
        } else {
            nearest::route(rules, miss)
        };
        let store = !is_routed || self.router.keeps(miss.subject, random);
        let handoff = pinned(rules, miss.pinned).map_or(Ok(()), Err).and_then(|()| {
            let is_counted = may_store && store;
            let limit = match rules.threshold {
                Threshold::Count(count) => count,
                Threshold::Auto => rules.max_handoffs,
            };
            if is_counted && record.count > limit {
                return Err(FetchReason::Threshold);
            }
            let target = route.target?;
            let toll = target.node().map_or(0.0, |node| waits.toll(node));
            let least = match rules.threshold {
                Threshold::Auto if is_counted => {
                    let costs =
                        Costs { control_bytes: self.costs.control_bytes + toll, ..self.costs };
                    rent(&costs, miss, &route, target, &mut record)?
                }
                Threshold::Auto => toll as u64,
                Threshold::Count(_) => 0,
            };
            // Only a size that the caller knows can spare the offer: the object may have changed.
            if miss.size.is_some_and(|size| size < least.max(rules.min_size)) {
                return Err(FetchReason::TooSmall);
            }
            Ok((target, least.max(rules.min_size)))
        });
        let source = handoff.map_or(route.fetch, |(target, _)| target);
        let fallback = nearest::upstream(miss, source.node().as_slice());
        (
            Decision { source, handoff: handoff.map(|(_, min_size)| min_size), store, fallback },
            record,
        )
    }

    /// Whether a hit of this size might be shed, so that it is worth finding the other holders.
    pub fn may_shed(rules: &Rules, load: u8, size: u64) -> bool {
        rules.router == Router::Adaptive
            && load >= OVERLOADED
            && size >= MIN_SHED_SIZE.max(rules.min_size)
    }

    /// The holder to which this overloaded entry hands a hit, if one has room.
    pub fn shed(&mut self, rules: &Rules, hit: &Miss<'_>) -> Option<Source> {
        if !Self::may_shed(rules, hit.load, hit.size?) || pinned(rules, hit.pinned).is_some() {
            return None;
        }
        let relief: Vec<_> = hit
            .neighbours
            .iter()
            .copied()
            .filter(|other| other.holds && other.load < OVERLOADED - 20)
            .collect();
        let hit = Miss { neighbours: &relief, ..*hit };
        let target = self
            .router
            .route(&Rules { mode: Mode::Peers, ..*rules }, &hit, &mut self.random)
            .target
            .ok()?;
        self.router.chose(&hit, target.node());
        Some(target)
    }

    /// Whether this node turns a search away, hit or not.
    pub fn declines(rules: &Rules, load: u8) -> bool {
        rules.router == Router::QLearning && load >= OVERLOADED
    }

    /// A search has missed here too. It has been to the nodes of `path`.
    pub fn pass_on(&mut self, miss: &Miss<'_>, path: &[NodeId]) -> Step {
        match self.router.next_hop(miss, path, &mut self.random) {
            Some(next) if next.is_border => {
                self.router.saw(miss.subject);
                Step::Refer(next.node)
            }
            Some(parent) => self.fetch(miss, Source::Through(parent.node)),
            None => self.resolve(miss, path),
        }
    }

    /// This node must get the object for those of `waiting`.
    pub fn resolve(&mut self, miss: &Miss<'_>, waiting: &[NodeId]) -> Step {
        self.fetch(miss, nearest::upstream(miss, waiting))
    }

    fn fetch(&mut self, miss: &Miss<'_>, source: Source) -> Step {
        let store = self.router.keeps(miss.subject, &mut self.random);
        self.router.saw(miss.subject);
        Step::Fetch { source, store }
    }

    /// What this node says along with an answer.
    pub fn report(&self, miss: &Miss<'_>, hit: bool) -> Report {
        Report { hit, load: miss.load, value: self.router.value(miss) }
    }

    /// Whether [`Self::hit`] and [`Self::take_evicted`] matter under these rules.
    pub fn follows_hits(rules: &Rules) -> bool {
        rules.router == Router::Adc
    }

    pub fn hit(&mut self, subject: Subject) {
        self.router.saw(subject);
    }

    /// An object that selective caching has given up, which the caller must remove.
    pub fn take_evicted(&mut self) -> Option<ObjectId> {
        self.router.take_evicted()
    }

    pub fn learn(&mut self, lesson: &Lesson, now: Duration) {
        self.router.learn(lesson, now);
    }

    /// Learns how a target's exit, or with `None` this node's own, has served a client.
    pub fn delivered(
        &mut self,
        exit: Option<NodeId>,
        client: Prefix,
        delivery: &Delivery,
        now: Duration,
    ) {
        if exit.is_some() {
            self.costs.observe(delivery);
        }
        self.router.delivered(exit, client, delivery, now);
    }

    /// Learns from the response to a miss. A count starts again when its object changes or expires.
    pub fn observe(&mut self, object: ObjectId, facts: Facts, now: Duration) {
        self.misses.observe(object, facts, now);
    }

    /// The object is in this node's cache now.
    pub fn stored(&mut self, subject: Subject) {
        self.forget(subject.object);
        self.router.stored(subject);
    }

    /// Drops the count of an object that has been invalidated.
    pub fn forget(&mut self, object: ObjectId) {
        self.misses.forget(object);
        self.slices.forget(object);
    }

    pub fn forget_all(&mut self) {
        self.misses.clear();
        self.slices.clear();
    }

    /// How many objects have a count.
    pub fn counted_objects(&self) -> usize {
        self.misses.len()
    }

    /// Up to `limit` rows of the router's tables.
    pub fn learned(&self, limit: usize) -> Vec<(Topic, Score)> {
        self.router.table(limit)
    }

    /// How many entries the router's tables hold.
    pub fn learned_entries(&self) -> usize {
        self.router.entries()
    }
}

/// Those of a handoff, and of a fetch.
fn hops(miss: &Miss<'_>, route: &Route, target: Source) -> (u32, f64) {
    let hops = |source: Source| {
        source.node().and_then(|node| miss.neighbour(node)).map(|neighbour| neighbour.hops)
    };
    let handoff_hops = hops(target).unwrap_or(1).max(1);
    let fetch_hops =
        f64::from(hops(route.fetch).or(miss.origin_hops).unwrap_or(handoff_hops).max(1));
    (handoff_hops, fetch_hops)
}

/// Rent or buy: books one more handoff, if with it they still cost less than one fetch.
/// While the size is unknown, it returns the least for which that holds, and the target decides.
fn rent(
    costs: &Costs,
    miss: &Miss<'_>,
    route: &Route,
    target: Source,
    record: &mut Record,
) -> Result<u64, FetchReason> {
    let (handoff_hops, fetch_hops) = hops(miss, route, target);
    let unpriced = record.unpriced_hops.saturating_add(handoff_hops);
    let Some(size) = miss.size.or(record.size) else {
        record.unpriced_hops = unpriced;
        return costs
            .break_even(record.spent, unpriced.into(), fetch_hops)
            .ok_or(FetchReason::Threshold);
    };
    let spent = record.spent + f64::from(unpriced) * costs.handoff(size);
    if spent >= fetch_hops * costs.fetch(size) {
        return Err(FetchReason::Threshold);
    }
    (record.spent, record.unpriced_hops) = (spent, 0);
    Ok(0)
}

/// Why no request like this one is handed off, whatever its count.
fn pinned(rules: &Rules, connection: Option<FetchReason>) -> Option<FetchReason> {
    match (rules.mode, rules.threshold) {
        (Mode::Off, _) => Some(FetchReason::Off),
        (_, Threshold::NEVER) => Some(FetchReason::Threshold),
        _ => connection,
    }
}

#[cfg(test)]
mod tests;
