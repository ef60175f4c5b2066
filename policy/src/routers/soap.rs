//! `soap`: self-organizing autonomous proxies (Kaiser, Tsui and Liu). A way is drawn by weights
//! that follow its latency for the category, and a node stores what it specializes in.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use quick_cache::unsync::Cache;
use rand::RngExt;

use super::{DOMAINS, Random, Routing, Ways, rows, siblings, update};
use crate::{Miss, Neighbour, NodeId, ObjectId, RouteFeedback, Rules, Score, Subject, Topic};

const SCALE: f64 = 2.0;
const STABILITY: i32 = 5;
/// About how many of the last latencies an average stands for.
const MEMORY: f64 = 10.0;
/// The share of all choices that is spread evenly over the ways.
const ROUTING_NOISE: f64 = 0.02;
const CACHING_NOISE: f64 = 0.05;
/// A category with fewer stored objects is stored only by noise.
const MINIMUM: usize = 2;
/// What a way that gave no service is charged, on top of the time that it took.
const FAILURE: Duration = Duration::from_secs(1);

pub struct Soap {
    /// In seconds.
    latencies: Cache<ObjectId, Ways<f64>>,
    stock: Stock,
}

/// The categories of the objects that were stored last, which stand for what the cache holds.
#[derive(Default)]
struct Stock {
    capacity: usize,
    recent: VecDeque<ObjectId>,
    counts: HashMap<ObjectId, usize>,
    ranking: BTreeSet<(usize, ObjectId)>,
}

impl Stock {
    fn count(&self, category: ObjectId) -> usize {
        self.counts.get(&category).copied().unwrap_or(0)
    }

    fn change(&mut self, category: ObjectId, by: isize) {
        let old = self.counts.remove(&category).unwrap_or(0);
        self.ranking.remove(&(old, category));
        if let new @ 1.. = old.saturating_add_signed(by) {
            self.counts.insert(category, new);
            self.ranking.insert((new, category));
        }
    }

    /// The chance of storing an object, before noise. `None` while there is room for all.
    fn chance(&self, category: ObjectId) -> Option<f64> {
        let (&(least, _), &(most, _)) = self.ranking.first().zip(self.ranking.last())?;
        (self.recent.len() >= self.capacity).then(|| match self.count(category) {
            count if count == most => 1.0,
            count if count < MINIMUM => 0.0,
            count => (count - least) as f64 / (most - least) as f64,
        })
    }
}

impl Soap {
    pub fn new(capacity: usize) -> Self {
        Self { latencies: Cache::new(DOMAINS), stock: Stock { capacity, ..Stock::default() } }
    }

    /// Each way, the direct one first, with its latency and its chance.
    fn ways<'a>(
        &self,
        miss: &Miss<'a>,
        path: &[NodeId],
    ) -> Vec<(Option<&'a Neighbour>, Option<f64>, f64)> {
        let row = self.latencies.get(&miss.subject.domain);
        let latency = |way: Option<&Neighbour>| row?.get(way.map(|way| way.node)).copied();
        let others = siblings(miss).filter(|next| !path.contains(&next.node)).map(Some);
        let mut ways =
            Vec::from_iter([None].into_iter().chain(others).map(|way| (way, latency(way), 0.0)));
        let known = || ways.iter().filter_map(|(_, latency, _)| *latency);
        let (least, most) = (known().fold(f64::MAX, f64::min), known().fold(0.0, f64::max));
        let direct = ways[0].1.filter(|_| known().count() == ways.len());
        for (_, latency, weight) in &mut ways {
            *weight = match (*latency, direct) {
                // Each way is tried once before any is weighed.
                (None, _) => 1.0,
                (_, None) => 0.0,
                (Some(value), Some(direct)) if value > direct => (value - most) / (direct - most),
                (Some(value), Some(direct)) if value < direct => {
                    ((value - direct) / (least - direct) * SCALE).powi(STABILITY).max(1.0)
                }
                _ => 1.0,
            };
        }
        let (total, noise) =
            (ways.iter().map(|way| way.2).sum::<f64>(), ROUTING_NOISE / ways.len() as f64);
        ways.iter_mut().for_each(|way| way.2 = way.2 / total * (1.0 - ROUTING_NOISE) + noise);
        ways
    }
}

impl Routing for Soap {
    fn next_hop<'a>(
        &self,
        miss: &Miss<'a>,
        path: &[NodeId],
        random: &mut Random,
    ) -> Option<&'a Neighbour> {
        let mut left: f64 = random.random();
        let drawn = self.ways(miss, path).into_iter().find(|(_, _, chance)| {
            left -= chance;
            left < 0.0
        });
        drawn?.0
    }

    fn keeps(&self, subject: Subject, random: &mut Random) -> bool {
        self.stock.chance(subject.domain).is_none_or(|chance| {
            let noise = random
                .random_range(if chance == 0.0 { 0.0 } else { -CACHING_NOISE }..CACHING_NOISE);
            random.random::<f64>() < chance + noise
        })
    }

    fn stored(&mut self, subject: Subject) {
        let stock = &mut self.stock;
        stock.recent.push_back(subject.domain);
        stock.change(subject.domain, 1);
        if stock.recent.len() > stock.capacity
            && let Some(oldest) = stock.recent.pop_front()
        {
            stock.change(oldest, -1);
        }
    }

    fn learn(&mut self, feedback: &RouteFeedback, _: Duration) {
        let penalty = if feedback.resolver.is_none() { FAILURE } else { Duration::ZERO };
        let latency = feedback.latency.saturating_add(penalty).as_secs_f64();
        update(&mut self.latencies, feedback.subject.domain, |row| {
            let average = row.get_or(feedback.next, latency);
            *average = (*average * MEMORY + latency) / (MEMORY + 1.0);
        });
    }

    fn scores(&self, _: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        let score = |(way, latency, chance): (Option<&Neighbour>, Option<f64>, f64)| {
            let mut figures = vec![("chance", chance)];
            figures.extend(latency.map(|latency| ("latency_ms", latency * 1e3)));
            figures.extend(way.is_none().then(|| {
                ("chance_to_store", self.stock.chance(miss.subject.domain).unwrap_or(1.0))
            }));
            Score { node: way.map(|way| way.node), figures }
        };
        self.ways(miss, &[]).into_iter().map(score).collect()
    }

    fn table(&self, limit: usize) -> Vec<(Topic, Score)> {
        let figures = |latency: &f64| vec![("latency_ms", latency * 1e3)];
        rows(&self.latencies, limit, Topic::Domain, |ways| ways, figures)
    }

    fn entries(&self) -> usize {
        self.latencies.len() + self.stock.recent.len()
    }
}
