//! Decides a sliced object's response, one leg at a time. A leg is what one node sends without a break.

use std::ops::Range;
use std::time::Duration;

use super::{Policy, pinned};
use crate::routers::{Random, Route, nearest};
use crate::{
    Costs, Decision, Explanation, Extent, FetchReason, Miss, ObjectId, Rules, Source, Subject,
    Threshold, Waits,
};

/// What the entry does about the first slice that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leg {
    /// A fetch that does not `store` takes only the bytes that are wanted.
    pub decision: Decision,
    /// The offset up to which it holds.
    pub until: u64,
    /// A slice with this count is hot. At 0 all are.
    pub limit: u32,
}

impl Policy {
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

    pub fn extent(&self, object: ObjectId) -> Option<Extent> {
        self.slices.get(object).map(|sliced| sliced.extent)
    }

    /// For a request that may be one part of a download. While nothing is known of the object, the
    /// other parts do not count against it.
    pub fn overlook(&mut self, object: ObjectId, now: Duration) {
        if self.misses.next(object, now).size.is_none() {
            self.misses.forget(object);
        }
    }

    /// `wanted` starts in a slice that is missing, and ends at the next [run](Extent::MIN_RUN) that is
    /// stored, if not before. A leg that is not stored is counted at once, so [`Self::retract`] what is not sent.
    /// `None` unless the object has been [observed](Self::observe_slices).
    pub fn decide_leg(
        &mut self,
        rules: &Rules,
        miss: &Miss<'_>,
        waits: Waits<'_>,
        wanted: Range<u64>,
    ) -> Option<Leg> {
        let mut random = self.random.clone();
        let leg = self.plan_leg(rules, miss, waits, wanted.clone(), &mut random)?;
        self.random = random;
        let Decision { source, handoff, store, .. } = leg.decision;
        if handoff.is_ok() || !store {
            self.refer(miss.subject.object, wanted.start..leg.until);
        }
        self.router.saw(miss.subject);
        if handoff.is_ok() || handoff == Err(FetchReason::PoorExit) {
            self.router.chose(miss, handoff.ok().and(source.node()));
        }
        Some(leg)
    }

    /// What [`Self::decide_leg`] would say now. It changes nothing.
    pub fn explain_leg(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        waits: Waits<'_>,
        wanted: Range<u64>,
    ) -> Option<Explanation> {
        let leg = self.plan_leg(rules, miss, waits, wanted.clone(), &mut self.random.clone())?;
        let sliced = self.slices.get(miss.subject.object)?;
        let count = sliced.count(wanted, miss.now);
        Some(Explanation {
            decision: leg.decision,
            count: count.saturating_add(1),
            size: Some(sliced.extent.len),
            spent: f64::from(count) * self.costs.handoff(sliced.extent.slice),
            scores: self.router.scores(rules, miss),
        })
    }

    fn plan_leg(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        waits: Waits<'_>,
        wanted: Range<u64>,
        random: &mut Random,
    ) -> Option<Leg> {
        let sliced = self.slices.get(miss.subject.object).filter(|_| !wanted.is_empty())?;
        let route = self.router.route(rules, miss, random);
        let keeps = self.router.keeps(miss.subject, random);
        let leg = |source: Source,
                   handoff: Result<u64, FetchReason>,
                   store: bool,
                   until: u64,
                   limit: u32| {
            let fallback = nearest::upstream(miss, source.node().as_slice());
            Some(Leg { decision: Decision { source, handoff, store, fallback }, until, limit })
        };
        let target = match pinned(rules, miss.pinned).map_or(route.target, Err) {
            Ok(target) => target,
            Err(reason) => return leg(route.fetch, Err(reason), keeps, wanted.end, 0),
        };
        let toll = match rules.threshold {
            Threshold::Auto => target.node().map_or(0.0, |node| waits.toll(node)),
            Threshold::Count(_) => 0.0,
        };
        let limit = match rules.threshold {
            _ if !keeps => u32::MAX,
            Threshold::Count(count) => count,
            Threshold::Auto => {
                let costs = Costs { control_bytes: self.costs.control_bytes + toll, ..self.costs };
                rents(&costs, miss, &route, target, sliced.extent, wanted.clone())
                    .min(rules.max_handoffs)
            }
        };
        let hot_until = sliced.hot_until(wanted.clone(), limit, miss.now);
        if hot_until > wanted.start {
            return leg(route.fetch, Err(FetchReason::Threshold), true, hot_until, limit);
        }
        let until = sliced.cold_until(wanted.clone(), limit, miss.now);
        let min_size = rules.min_size.max(toll as u64);
        if until - wanted.start < min_size {
            return leg(route.fetch, Err(FetchReason::TooSmall), false, until, limit);
        }
        leg(target, Ok(min_size), keeps, until, limit)
    }

    /// Where the slices end, from the start of `wanted` on, that have a [`Leg::limit`]'s count.
    pub fn hot_until(
        &self,
        object: ObjectId,
        wanted: Range<u64>,
        limit: u32,
        now: Duration,
    ) -> u64 {
        self.slices.get(object).map_or(wanted.end, |sliced| sliced.hot_until(wanted, limit, now))
    }

    /// Where hot slices are fetched from, and from where if that fails.
    pub fn slice_sources(&mut self, rules: &Rules, miss: &Miss<'_>) -> [Source; 2] {
        let source = self.router.route(rules, miss, &mut self.random).fetch;
        let fallback = nearest::upstream(miss, source.node().as_slice());
        let decision =
            Decision { source, handoff: Err(FetchReason::Threshold), store: true, fallback };
        let Decision { source, fallback, .. } = self.shield(rules, miss, decision);
        [source, fallback]
    }

    /// Counts one reference to these bytes.
    pub fn refer(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |count| count.saturating_add(1));
    }

    /// Takes one back, for bytes that a client has not waited for.
    pub fn retract(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |count| count.saturating_sub(1));
    }

    /// A sliced object has come into this node's cache. Unlike [`Self::stored`], this keeps its counts.
    pub fn stored_outline(&mut self, subject: Subject) {
        self.router.stored(subject);
    }

    /// These bytes are being stored here.
    pub fn stored_slices(&mut self, object: ObjectId, bytes: Range<u64>) {
        self.slices.change(object, bytes, |_| 0);
    }
}

/// Rent or buy: how many legs like `wanted` cost less, for each of their slices, than fetching that.
fn rents(
    costs: &Costs,
    miss: &Miss<'_>,
    route: &Route,
    target: Source,
    extent: Extent,
    wanted: Range<u64>,
) -> u32 {
    let (handoff_hops, fetch_hops) = super::hops(miss, route, target);
    let len = wanted.end - wanted.start;
    let rent = (f64::from(handoff_hops) * costs.handoff(len)).min(fetch_hops * costs.fetch(len));
    let price = fetch_hops * costs.fetch(extent.slice) * len.div_ceil(extent.slice) as f64;
    ((price / rent).ceil() - 1.0) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Neighbour, NodeId};

    const MIB: u64 = 1 << 20;
    const FILM: ObjectId = ObjectId(1);
    const AGENT: [Neighbour; 1] = [Neighbour::agent(NodeId(9), 3)];

    fn policy(threshold: Threshold) -> (Policy, Rules) {
        let rules = Rules { threshold, ..Rules::default() };
        let mut policy = Policy::new(NodeId(1), &rules, 100, 0);
        policy.observe_slices(
            FILM,
            Extent { len: 200 * MIB, slice: MIB, version: 1 },
            60,
            Duration::ZERO,
        );
        (policy, rules)
    }

    fn decide(
        (policy, rules): &mut (Policy, Rules),
        wanted: Range<u64>,
    ) -> (Result<(), FetchReason>, u64) {
        let miss = Miss::of(Subject { object: FILM, domain: FILM }, &AGENT);
        let leg = policy.decide_leg(rules, &miss, Waits::NONE, wanted).unwrap();
        (leg.decision.handoff.map(drop), leg.until)
    }

    #[test]
    fn reading_once_is_one_reference_however_many_ranges_it_takes() {
        let mut node = policy(Threshold::Count(1));
        for start in (0..5 * MIB).step_by(70_000) {
            assert_eq!(decide(&mut node, start..start + 70_000).0, Ok(()));
        }
        assert_eq!(decide(&mut node, 9..200 * MIB), (Err(FetchReason::Threshold), 6 * MIB));
    }

    #[test]
    fn only_what_viewers_wait_for_gets_hot() {
        let mut node = policy(Threshold::Count(2));
        for left_at in [3 * MIB, 2 * MIB] {
            assert_eq!(decide(&mut node, 0..200 * MIB), (Ok(()), 200 * MIB));
            node.0.retract(FILM, left_at..200 * MIB);
        }
        assert_eq!(decide(&mut node, 0..200 * MIB), (Err(FetchReason::Threshold), 2 * MIB));
        assert_eq!(decide(&mut node, 2 * MIB..200 * MIB), (Ok(()), 200 * MIB));
    }

    #[test]
    fn handoff_ends_at_a_hot_run_that_is_worth_a_move() {
        let mut node = policy(Threshold::Count(1));
        decide(&mut node, 10 * MIB..11 * MIB).0.unwrap();
        decide(&mut node, 50 * MIB + 5..60 * MIB).0.unwrap();
        assert_eq!(decide(&mut node, 0..200 * MIB), (Ok(()), 50 * MIB));
    }

    #[test]
    fn auto_stores_an_opening_once_its_handoffs_have_cost_as_much() {
        let mut node = policy(Threshold::Auto);
        let handoffs = (0..200).take_while(|_| decide(&mut node, 0..4 * MIB).0.is_ok()).count();
        // 4 x (1 MiB + 300) / (700 + 2% of 4 MiB)
        assert_eq!(handoffs, 49);
    }

    #[test]
    fn tiny_range_is_fetched_alone_until_it_is_hot() {
        let mut node = policy(Threshold::Count(2));
        let reasons = [(); 3].map(|()| decide(&mut node, 0..2).0.unwrap_err());
        assert_eq!(reasons, [FetchReason::TooSmall, FetchReason::TooSmall, FetchReason::Threshold]);
    }

    #[test]
    fn counts_start_again_with_another_version() {
        let mut node = policy(Threshold::Count(1));
        decide(&mut node, 0..MIB).0.unwrap();
        node.0.observe_slices(
            FILM,
            Extent { len: 200 * MIB, slice: MIB, version: 2 },
            60,
            Duration::ZERO,
        );
        decide(&mut node, 0..MIB).0.unwrap();
    }
}
