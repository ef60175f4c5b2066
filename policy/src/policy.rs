//! One node's counts and router, and what they learn. `planner` decides requests with them.

mod planner;

use std::ops::Range;
use std::time::Duration;

use rand::SeedableRng;

use crate::misses::Misses;
use crate::routers::{self, Random, Routing, nearest};
use crate::slices::Slices;
use crate::{
    Costs, Delivery, Extent, Facts, Miss, NodeId, OVERLOADED, ObjectId, Prefix, Report,
    RouteFeedback, Router, Rules, Score, Source, Subject, Tables, Topic,
};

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

    /// Whether this node turns a search away, hit or not.
    pub fn declines(rules: &Rules, load: u8) -> bool {
        rules.router == Router::QLearning && load >= OVERLOADED
    }

    /// Decides a request that another node has passed to this one, for the nodes of `waiting`.
    /// A search that has missed here too gives the `path` that it has taken, and may be sent on.
    pub fn resolve(
        &mut self,
        miss: &Miss<'_>,
        path: Option<&[NodeId]>,
        waiting: &[NodeId],
    ) -> Step {
        let source = match path.and_then(|path| self.router.next_hop(miss, path, &mut self.random))
        {
            Some(next) if next.is_border => {
                self.router.saw(miss.subject);
                return Step::Refer(next.node);
            }
            Some(parent) => Source::Through(parent.node),
            None => nearest::upstream(miss, path.unwrap_or(waiting)),
        };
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

    pub fn learn(&mut self, feedback: &RouteFeedback, now: Duration) {
        self.router.learn(feedback, now);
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

    /// Learns that an object is sliced. Its counts start again when it changes or expires.
    pub fn observe_slices(
        &mut self,
        object: ObjectId,
        extent: Extent,
        fresh_for: u64,
        now: Duration,
    ) {
        self.misses.forget(object);
        self.slices.observe(object, extent, fresh_for, now);
    }

    /// `None` unless the object is known to be sliced.
    pub fn extent(&self, object: ObjectId) -> Option<Extent> {
        self.slices.extent(object)
    }

    /// Counts one reference to these bytes of a sliced object.
    pub fn refer(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |count| count.saturating_add(1));
    }

    /// Takes one reference back, for bytes that a client has not waited for.
    pub fn retract(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |count| count.saturating_sub(1));
    }

    /// The object is in this node's cache now. If only its outline is, its slices keep their counts.
    pub fn stored(&mut self, subject: Subject, is_outline: bool) {
        if !is_outline {
            self.forget(subject.object);
        }
        self.router.stored(subject);
    }

    /// These bytes of a sliced object are in this node's cache now.
    pub fn stored_slices(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |_| 0);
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

#[cfg(test)]
mod tests;
