//! `adaptive`: `nearest`, with hops added for a target's load, its failures, and its delay to the
//! client's prefix beyond that of the best target.

use std::time::Duration;

use quick_cache::unsync::Cache;

use super::exits::{Exit, Recent};
use super::{Random, Route, Routing, Ways, nearest, rows, update};
use crate::{
    Delivery, FetchReason, Miss, Neighbour, NodeId, Prefix, RouteFeedback, Rules, Score, Source,
    Topic,
};

const PREFIXES: usize = 65_536;
/// One in this many of a prefix's handoffs tries another target. That is well under 5%, so that
/// tries of a bad exit stay out of the 95th percentile.
const EXPLORE_EVERY: u32 = 50;
/// A target that was passed over this many times may have changed meanwhile.
const PAUSE: u32 = 16;
/// What is known of an exit and a prefix holds for this long.
const EXIT_MEMORY: Duration = Duration::from_secs(600);
/// What is known of a target's answers fades by half in this many seconds.
const HALF_LIFE: f64 = 10.0;
/// A delay up to this multiple of the best, and this many seconds more, is as good as the best.
const TOLERANCE: (f64, f64) = (1.5, 0.025);
const SECONDS_PER_HOP: f64 = 0.01;
/// Each point of load above this counts as half a hop.
const EASY_LOAD: u8 = 70;
/// The hops added for a target that fails every time.
const FAILURE_HOPS: f64 = 20.0;
/// The seconds by which an exit must fall behind before backbone bytes are spent to avoid it.
const FETCH_MARGIN: f64 = 0.3;

pub struct Adaptive {
    regions: Cache<Prefix, Region>,
    targets: Ways<Target>,
    turn: u32,
}

#[derive(Default)]
struct Region {
    turn: u32,
    exits: Ways<Exit>,
}

#[derive(Clone, Copy, Default)]
struct Target {
    /// Its exit's delay over all prefixes.
    usual_delay: Option<f64>,
    /// The seconds that it takes to answer from its cache.
    answer: Recent,
    failure: f64,
    heard_at: Duration,
    heard_on: u32,
}

/// A target, as it stands for one request.
struct Weighed<'a> {
    neighbour: &'a Neighbour,
    source: Source,
    exit: Option<Exit>,
    delay: f64,
    failure: f64,
    cost: f64,
}

impl Target {
    fn fading(&self, now: Duration) -> f64 {
        0.5_f64.powf(now.saturating_sub(self.heard_at).as_secs_f64() / HALF_LIFE)
    }
}

impl Adaptive {
    pub fn new() -> Self {
        Self { regions: Cache::new(PREFIXES), targets: Ways::default(), turn: 0 }
    }

    fn exit(&self, miss: &Miss<'_>, node: Option<NodeId>) -> Option<Exit> {
        let exit = *self.regions.get(&miss.client)?.exits.get(node)?;
        let is_current = miss.now.saturating_sub(exit.heard_at) < EXIT_MEMORY;
        Some(if is_current { exit } else { Exit { chosen_on: exit.chosen_on, ..Exit::default() } })
    }

    /// Best first.
    fn weigh<'a>(&self, rules: &Rules, miss: &Miss<'a>) -> Vec<Weighed<'a>> {
        // An exit is innocent until this prefix has shown otherwise: others say little about it.
        let usual =
            |(target, _): (&Neighbour, Source)| self.targets.get(Some(target.node))?.usual_delay;
        let hope = nearest::targets(rules, miss)
            .map(|target| usual(target).unwrap_or(0.0))
            .fold(f64::MAX, f64::min);
        let weighed = nearest::targets(rules, miss).map(|(neighbour, source)| {
            let target = self.targets.get(Some(neighbour.node)).copied().unwrap_or_default();
            let exit = self.exit(miss, Some(neighbour.node));
            let [settled, latest] = [Recent::settled, Recent::latest].map(|read| exit?.delay(read));
            let guess = hope.min(latest.unwrap_or(f64::MAX));
            let fading = target.fading(miss.now);
            let delay = settled.unwrap_or(guess) + fading * target.answer.settled().unwrap_or(0.0);
            Weighed { neighbour, source, exit, delay, failure: fading * target.failure, cost: 0.0 }
        });
        let mut weighed: Vec<_> = weighed.collect();
        let least = weighed.iter().map(|target| target.delay).fold(f64::MAX, f64::min);
        let tolerated = least * TOLERANCE.0 + TOLERANCE.1;
        for target in &mut weighed {
            let load = f64::from(target.neighbour.load.saturating_sub(EASY_LOAD)) / 2.0;
            let lateness = (target.delay - tolerated).max(0.0) / SECONDS_PER_HOP;
            // Whole hops, so that a trace of an old failure breaks no tie.
            target.cost = f64::from(target.neighbour.hops)
                + (load + lateness + FAILURE_HOPS * target.failure).round();
        }
        weighed.sort_by(|a, b| a.cost.total_cmp(&b.cost).then(a.rank().cmp(&b.rank())));
        weighed
    }

    /// Whether the client is better served by a fetch. The entry's own exit is tried only when the
    /// target does far worse than it has done, so that a slow client alone costs no fetch.
    fn prefers_own_exit(&self, miss: &Miss<'_>, best: &Weighed<'_>) -> bool {
        let Some(exit) = best.exit else { return false };
        let Some(delay) = exit.delay(Recent::lasting) else { return false };
        let usual =
            self.targets.get(Some(best.neighbour.node)).and_then(|target| target.usual_delay);
        let own = self.exit(miss, None).and_then(|own| own.delay(Recent::latest));
        match (own, exit.best.into_iter().chain(usual).reduce(f64::min)) {
            (Some(own), _) => delay > 2.0 * own + FETCH_MARGIN,
            (None, known) => known.is_some_and(|known| delay > 4.0 * known + FETCH_MARGIN),
        }
    }
}

impl Weighed<'_> {
    fn rank(&self) -> (u32, bool) {
        nearest::rank(self.neighbour, self.source)
    }
}

impl Routing for Adaptive {
    fn route(&self, rules: &Rules, miss: &Miss<'_>, _: &mut Random) -> Route {
        let plain = nearest::route(rules, miss);
        let region = self.regions.get(&miss.client);
        let is_calm = |neighbour: &Neighbour| neighbour.load <= EASY_LOAD;
        if region.is_none() && self.targets.0.is_empty() && miss.neighbours.iter().all(is_calm) {
            return plain;
        }
        let weighed = self.weigh(rules, miss);
        let Some(best) = weighed.first() else { return plain };
        let explores =
            region.is_some_and(|region| region.turn % EXPLORE_EVERY == EXPLORE_EVERY - 1);
        let target = match (self.prefers_own_exit(miss, best), explores) {
            (true, false) => Err(FetchReason::PoorExit),
            (false, true) => {
                // A target that `nearest` would have picked comes first, since it may have healed.
                let others = weighed[1..].iter().filter(|other| is_calm(other.neighbour));
                let shunned = |other: &Weighed<'_>| plain.target == Ok(other.source);
                let tried = others.min_by_key(|other| {
                    (!shunned(other), other.exit.map_or(0, |exit| exit.chosen_on))
                });
                Ok(tried.unwrap_or(best).source)
            }
            _ => Ok(best.source),
        };
        // A fetch is spared a holder that is overloaded or failing too.
        let is_ailing = |other: &Weighed<'_>| {
            other.source == plain.fetch && (!is_calm(other.neighbour) || other.failure > 0.25)
        };
        let fetch = match best.source {
            _ if !weighed[1..].iter().any(is_ailing) => plain.fetch,
            Source::Agent(_) => nearest::upstream(miss, &[]),
            holder => holder,
        };
        Route { fetch, target }
    }

    fn chose(&mut self, miss: &Miss<'_>, exit: Option<NodeId>) {
        self.turn = self.turn.wrapping_add(1);
        // A prefix is followed from its first delivery on.
        if let Some(mut region) = self.regions.get_mut(&miss.client) {
            let turn = region.turn.wrapping_add(1);
            region.turn = turn;
            let exit = region.exits.get_or(exit, Exit::default());
            exit.was_paused |= turn.wrapping_sub(exit.chosen_on) > PAUSE;
            exit.chosen_on = turn;
        }
    }

    fn learn(&mut self, feedback: &RouteFeedback, now: Duration) {
        let is_news = feedback.report.is_none() || feedback.latency.as_secs_f64() > TOLERANCE.1;
        if feedback.next.is_none() || (!is_news && self.targets.get(feedback.next).is_none()) {
            return;
        }
        let target = self.targets.get_or(feedback.next, Target::default());
        let follows_pause =
            self.turn.wrapping_sub(target.heard_on) > PAUSE || target.fading(now) < 0.5;
        target.failure = match feedback.report {
            None => 0.7 * target.fading(now) * target.failure + 0.3,
            Some(_) if follows_pause => 0.0,
            Some(_) => 0.7 * target.failure,
        };
        // Any other answer has waited for the origin, as a fetch would have.
        if feedback.report.is_some_and(|report| report.hit) {
            target.answer.push(feedback.latency.as_secs_f64(), follows_pause);
        }
        (target.heard_at, target.heard_on) = (now, self.turn);
    }

    fn delivered(
        &mut self,
        node: Option<NodeId>,
        client: Prefix,
        delivery: &Delivery,
        now: Duration,
    ) {
        let mut delay = None;
        update(&mut self.regions, client, |region| {
            let exit = region.exits.get_or(node, Exit::default());
            if now.saturating_sub(exit.heard_at) >= EXIT_MEMORY {
                *exit = Exit { chosen_on: exit.chosen_on, ..Exit::default() };
            }
            exit.observe(delivery, now);
            delay = exit.delay(Recent::latest);
        });
        if let Some(delay) = delay {
            let usual =
                self.targets.get_or(node, Target::default()).usual_delay.get_or_insert(delay);
            *usual += 0.05 * (delay - *usual);
        }
    }

    fn scores(&self, rules: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        let score = |Weighed { neighbour, exit, delay, failure, cost, .. }: Weighed<'_>| {
            let (hops, load) = (neighbour.hops.into(), neighbour.load.into());
            let figures = [
                ("cost", cost),
                ("hops", hops),
                ("load", load),
                ("failure", failure),
                ("delay_ms", delay * 1e3),
            ];
            let figures = figures.into_iter().chain(exit.iter().flat_map(Exit::figures));
            Score { node: Some(neighbour.node), figures: figures.collect() }
        };
        let own = self.exit(miss, None).map(|own| Score { node: None, figures: own.figures() });
        self.weigh(rules, miss).into_iter().map(score).chain(own).collect()
    }

    fn table(&self, limit: usize) -> Vec<(Topic, Score)> {
        rows(&self.regions, limit, Topic::Prefix, |region| &region.exits, Exit::figures)
    }

    fn entries(&self) -> usize {
        self.regions.len()
    }
}
