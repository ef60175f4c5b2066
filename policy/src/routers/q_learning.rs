//! `q-learning` (Aburas and Gopinath): a value for each domain and next hop, which the next hop's
//! load lowers, and its hit or its own best value raises.

use std::time::Duration;

use quick_cache::unsync::Cache;
use rand::RngExt;

use super::{DOMAINS, Random, Routing, Ways, rows, update};
use crate::{Miss, Neighbour, NodeId, ObjectId, Report, RouteFeedback, Rules, Score, Topic};

const LEARNING_RATE: f32 = 0.1;
/// The share of choices that are made at random.
const EXPLORATION: f64 = 0.05;
/// Also the value of a way that has not been tried, so that each is.
const SERVED: f32 = 1000.0;
const NO_SERVICE: f32 = -1000.0;
/// The origin counts as a hop under full load. Or no node that can reach it would ask a cache.
const FROM_ORIGIN: f32 = SERVED - 100.0;

pub struct QLearning(Cache<ObjectId, Ways<f32>>);

impl QLearning {
    pub fn new() -> Self {
        Self(Cache::new(DOMAINS))
    }

    /// The ways that are open, with their values. Only a node with no parent asks the origin.
    fn actions<'a>(
        &self,
        miss: &Miss<'a>,
        path: &[NodeId],
    ) -> impl Iterator<Item = (Option<&'a Neighbour>, f32)> + Clone {
        let row = self.0.get(&miss.subject.domain);
        let hops = miss.neighbours.iter().filter(|next| next.is_border || next.is_parent);
        let hops = hops.filter(|next| !path.contains(&next.node));
        let origin = (!hops.clone().any(|next| next.is_parent)).then_some(None);
        let valued = move |way: Option<&'a Neighbour>| {
            (way, row.and_then(|row| row.get(way.map(|way| way.node))).copied().unwrap_or(SERVED))
        };
        origin.into_iter().chain(hops.map(Some)).map(valued)
    }
}

impl Routing for QLearning {
    fn next_hop<'a>(
        &self,
        miss: &Miss<'a>,
        path: &[NodeId],
        random: &mut Random,
    ) -> Option<&'a Neighbour> {
        let mut actions = self.actions(miss, path);
        let chosen = if random.random_bool(EXPLORATION) {
            actions.nth(random.random_range(0..actions.clone().count()))
        } else {
            actions.min_by(|(_, a), (_, b)| b.total_cmp(a))
        };
        chosen?.0
    }

    fn value(&self, miss: &Miss<'_>) -> Option<f32> {
        self.actions(miss, &[]).map(|(_, value)| value).max_by(f32::total_cmp)
    }

    fn learn(&mut self, feedback: &RouteFeedback, _: Duration) {
        // An idle hop costs 1, so that a longer way is never as good.
        let hop_cost = |load: u8| f32::from(load.max(1));
        let worth = match (feedback.next, feedback.report) {
            (_, None) => NO_SERVICE,
            (None, _) => FROM_ORIGIN,
            (_, Some(Report { hit: true, load, .. })) => SERVED - hop_cost(load),
            // A node that has missed and then asked the origin was worth just that.
            (next, Some(Report { load, value, .. })) => {
                let value = value.filter(|value| {
                    value.is_finite() && (next != feedback.resolver || *value < FROM_ORIGIN)
                });
                value.unwrap_or(FROM_ORIGIN).min(SERVED) - hop_cost(load)
            }
        };
        update(&mut self.0, feedback.subject.domain, |row| {
            let value = row.get_or(feedback.next, SERVED);
            *value += LEARNING_RATE * (worth - *value);
        });
    }

    fn scores(&self, _: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        let score = |(way, value): (Option<&Neighbour>, f32)| Score {
            node: way.map(|way| way.node),
            figures: vec![("q", value.into())],
        };
        self.actions(miss, &[]).map(score).collect()
    }

    fn table(&self, limit: usize) -> Vec<(Topic, Score)> {
        rows(&self.0, limit, Topic::Domain, |ways| ways, |value| vec![("q", f64::from(*value))])
    }

    fn entries(&self) -> usize {
        self.0.len()
    }
}
