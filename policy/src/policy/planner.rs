//! The one decision about a request: the router says where a response comes from, and the threshold
//! whether the connection goes there. A sliced object's response is planned one leg at a time.

use std::ops::Range;
use std::time::Duration;

use super::Policy;
use crate::misses::Record;
use crate::routers::{Random, nearest};
use crate::slices::Sliced;
use crate::threshold::Budget;
use crate::{
    Explanation, Fetch, FetchReason, Held, Miss, Mode, Neighbour, OVERLOADED, ObjectId, Offer,
    Plan, ReadAhead, Router, Rules, Source, Threshold,
};

/// A smaller hit takes less work to send than to hand off.
const MIN_SHED_SIZE: u64 = 256 << 10;

/// What making a plan adds to the counts.
enum Count {
    Nothing,
    /// The record that a whole object is left with.
    Miss(Record),
    /// One reference to these bytes of a sliced object.
    Bytes(Range<u64>),
}

impl Policy {
    /// Decides a request whose response has `ranges` of its object, and counts it. A leg that is
    /// offered is counted in full, so [`Self::retract`] what is not sent of it.
    ///
    /// The answer is [`Plan::Send`] if nothing is [missing](Held::missing), unless the node
    /// [may shed](Self::may_shed) the hit. So an ordinary hit needs no access to the policy.
    pub fn plan(
        &mut self,
        rules: &Rules,
        miss: &Miss<'_>,
        ranges: &[Range<u64>],
        held: &Held,
    ) -> Plan {
        let (object, mut random) = (miss.subject.object, self.random.clone());
        if let Held::Slices { extent, fresh_for: Some(fresh_for), .. } = *held {
            self.observe_slices(object, extent, fresh_for, miss.now);
        }
        let (plan, count) = self.assess(rules, miss, ranges, held, &mut random);
        self.random = random;
        match count {
            Count::Nothing => {}
            Count::Miss(record) => {
                if miss.may_store && pinned(rules, miss.pinned).is_none() {
                    self.misses.put(object, record);
                }
                if miss.takes_copies && miss.may_store && !record.unstorable {
                    self.router.saw(miss.subject);
                }
            }
            Count::Bytes(bytes) => {
                self.refer(object, bytes);
                self.router.saw(miss.subject);
            }
        }
        match &plan {
            Plan::Offer(offer) => self.router.chose(miss, offer.target.node()),
            Plan::Fetch(_, FetchReason::PoorExit) => self.router.chose(miss, None),
            Plan::Fetch(..) | Plan::Send => {}
        }
        plan
    }

    /// What [`Self::plan`] would answer now, with the figures behind it. It changes nothing.
    pub fn explain(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        ranges: &[Range<u64>],
        held: &Held,
    ) -> Explanation {
        let (plan, _) = self.assess(rules, miss, ranges, held, &mut self.random.clone());
        let (count, size, spent) = match (held, held.missing(ranges)) {
            (&Held::Slices { extent, .. }, Some(bytes)) => {
                let count = self.slices.current(miss.subject.object, extent, miss.now).count(bytes);
                let spent = f64::from(count) * self.costs.handoff(extent.slice);
                (count.saturating_add(1), Some(extent.len), spent)
            }
            _ => {
                let record = self.next_record(miss, ranges, held);
                let size = miss.size.or(record.size);
                let each = self.costs.handoff(size.unwrap_or(0));
                (record.count, size, record.spent + f64::from(record.unpriced_hops) * each)
            }
        };
        Explanation { plan, count, size, spent, scores: self.router.scores(rules, miss) }
    }

    fn assess(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        ranges: &[Range<u64>],
        held: &Held,
        random: &mut Random,
    ) -> (Plan, Count) {
        match (held.missing(ranges), held) {
            (None, _) => {
                let size = ranges.iter().map(|range| range.end - range.start).sum();
                let offer = self.shed(rules, miss, size, random);
                (offer.map_or(Plan::Send, Plan::Offer), Count::Nothing)
            }
            (Some(bytes), &Held::Slices { extent, .. }) => {
                let sliced = self.slices.current(miss.subject.object, extent, miss.now);
                self.assess_leg(rules, miss, &sliced, ranges, bytes, random)
            }
            _ => self.assess_whole(rules, miss, self.next_record(miss, ranges, held), random),
        }
    }

    /// The object's record with this miss. A range past the first slice may be one part of a download,
    /// so while the object's size is unknown, the other parts do not count against it.
    fn next_record(&self, miss: &Miss<'_>, ranges: &[Range<u64>], held: &Held) -> Record {
        let record = self.misses.next(miss.subject.object, miss.now);
        let is_later_part = matches!((held, ranges),
            (Held::Nothing { slice: Some(slice) }, [first, ..]) if first.start >= *slice);
        if is_later_part && record.size.is_none() { Record::first() } else { record }
    }

    fn assess_whole(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        mut record: Record,
        random: &mut Random,
    ) -> (Plan, Count) {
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
            let budget = Budget::new(rules, &self.costs, miss, &route);
            let is_counted = may_store && store;
            if is_counted && record.count > budget.max_count {
                return Err(FetchReason::Threshold);
            }
            let target = route.target?;
            let least =
                if is_counted { budget.spend(&mut record, miss.size)? } else { budget.wait_cost };
            let min_size = least.max(rules.min_size);
            // Only a size that the caller knows can spare the offer: the object may have changed.
            if miss.size.is_some_and(|size| size < min_size) {
                return Err(FetchReason::TooSmall);
            }
            Ok((target, min_size))
        });
        let miss = &Miss { may_store, ..*miss };
        let fetch = |sources| Fetch { sources, store, read_ahead: ReadAhead::All, opening: None };
        let plan = match handoff {
            Ok((target, min_size)) => {
                let otherwise = Some(fetch([sources(rules, miss, target)[1], Source::Origin]));
                Plan::Offer(Offer { target, min_size, leg: None, otherwise })
            }
            Err(reason) => Plan::Fetch(fetch(sources(rules, miss, route.fetch)), reason),
        };
        (plan, Count::Miss(record))
    }

    /// Plans the leg at the start of `missing`. Hot slices are fetched and stored. Cold ones are
    /// offered, or are fetched without being stored if they are too few bytes for a handoff.
    fn assess_leg(
        &self,
        rules: &Rules,
        miss: &Miss<'_>,
        sliced: &Sliced,
        ranges: &[Range<u64>],
        missing: Range<u64>,
        random: &mut Random,
    ) -> (Plan, Count) {
        let route = self.router.route(rules, miss, random);
        let keeps = self.router.keeps(miss.subject, random);
        let fetch = |sources, store, read_ahead, until| {
            let first = if ranges.len() > 1 { ranges[0].clone() } else { missing.start..until };
            Fetch { sources, store, read_ahead, opening: Some(sliced.extent.opening(first)) }
        };
        let keep_connection = |reason, store: bool, read_ahead, until| {
            let fetch = fetch(sources(rules, miss, route.fetch), store, read_ahead, until);
            // Slices that are stored need no count.
            let counted = missing.start..if store { missing.start } else { until };
            (Plan::Fetch(fetch, reason), Count::Bytes(counted))
        };
        let target = match pinned(rules, miss.pinned).map_or(route.target, Err) {
            Ok(target) => target,
            Err(reason) => return keep_connection(reason, keeps, ReadAhead::All, missing.end),
        };
        let budget = Budget::new(rules, &self.costs, miss, &route);
        // Slices that the router would not keep never get hot.
        let hot_count = keeps.then(|| budget.hot_count(sliced.extent, &missing));
        let read_ahead = match hot_count {
            None => ReadAhead::Nothing,
            Some(0) => ReadAhead::All,
            Some(count) => ReadAhead::Hot(count),
        };
        let hot_until =
            read_ahead.until(missing.clone(), |missing, count| sliced.hot_until(missing, count));
        if hot_until > missing.start {
            return keep_connection(FetchReason::Threshold, true, read_ahead, hot_until);
        }
        let end = hot_count.map_or(missing.end, |count| sliced.cold_until(missing.clone(), count));
        let leg = missing.start..end;
        let min_size = rules.min_size.max(budget.wait_cost);
        if leg.end - leg.start < min_size {
            return keep_connection(FetchReason::TooSmall, false, read_ahead, leg.end);
        }
        let fallback = [sources(rules, miss, target)[1], Source::Origin];
        let otherwise = Some(fetch(fallback, keeps, ReadAhead::All, leg.end));
        let offer = Offer { target, min_size, leg: Some(leg.clone()), otherwise };
        (Plan::Offer(offer), Count::Bytes(leg))
    }

    /// Whether a node at this load might offer a hit of this size to another holder.
    pub fn may_shed(rules: &Rules, load: u8, size: u64) -> bool {
        rules.router == Router::Adaptive
            && load >= OVERLOADED
            && size >= MIN_SHED_SIZE.max(rules.min_size)
    }

    /// The offer of a hit by an overloaded entry, if another holder has room.
    fn shed(&self, rules: &Rules, hit: &Miss<'_>, size: u64, random: &mut Random) -> Option<Offer> {
        if !Self::may_shed(rules, hit.load, size) || pinned(rules, hit.pinned).is_some() {
            return None;
        }
        let has_room = |other: &Neighbour| other.holds && other.load < OVERLOADED - 20;
        let relief = Vec::from_iter(hit.neighbours.iter().copied().filter(has_room));
        let hit = Miss { neighbours: &relief, ..*hit };
        let route = self.router.route(&Rules { mode: Mode::Peers, ..*rules }, &hit, random);
        Some(Offer { target: route.target.ok()?, min_size: 0, leg: None, otherwise: None })
    }

    /// Where a fetch that is under way gets its next run of slices, as [`Fetch::sources`].
    pub fn run_sources(&mut self, rules: &Rules, miss: &Miss<'_>) -> [Source; 2] {
        sources(rules, miss, self.router.route(rules, miss, &mut self.random).fetch)
    }

    /// How far a fetch with [`ReadAhead::Hot`] goes into `missing`.
    pub fn hot_until(
        &self,
        object: ObjectId,
        missing: Range<u64>,
        hot_count: u32,
        now: Duration,
    ) -> u64 {
        let Some(extent) = self.extent(object) else { return missing.end };
        self.slices.current(object, extent, now).hot_until(missing, hot_count)
    }
}

impl ReadAhead {
    /// For a response that begins without a plan for its missing slices, as a hit does. They are
    /// fetched only if no plan could offer them. `connection` is as [`Miss::pinned`].
    pub fn unplanned(rules: &Rules, connection: Option<FetchReason>) -> Self {
        if pinned(rules, connection).is_some() { Self::All } else { Self::Nothing }
    }
}

/// `first`, and where to go if it fails. The agent shields the origin: what it may store is asked of
/// it instead. Threshold 0 makes no use of an agent.
fn sources(rules: &Rules, miss: &Miss<'_>, first: Source) -> [Source; 2] {
    let is_shielded = rules.mode == Mode::Origin
        && rules.threshold != Threshold::NEVER
        && miss.may_store
        && miss.may_shield;
    let agent = miss.neighbours.iter().find(|agent| is_shielded && agent.is_agent);
    let origin = agent.map_or(Source::Origin, |agent| Source::Agent(agent.node));
    match (first, nearest::upstream(miss, first.node().as_slice())) {
        (Source::Origin, fallback) => [origin, fallback],
        (_, Source::Origin) if first != origin => [first, origin],
        (_, fallback) => [first, fallback],
    }
}

/// Why no request like this one is handed off, whatever its count.
fn pinned(rules: &Rules, connection: Option<FetchReason>) -> Option<FetchReason> {
    match (rules.mode, rules.threshold) {
        (Mode::Off, _) => Some(FetchReason::Off),
        (_, Threshold::NEVER) => Some(FetchReason::Threshold),
        _ => connection,
    }
}
