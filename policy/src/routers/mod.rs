//! The routers, behind one interface. Each says where a miss goes, and learns from how that went.

mod adaptive;
mod adc;
mod carp;
mod exits;
pub mod nearest;
mod q_learning;
mod soap;

use std::time::Duration;

use crate::{
    Delivery, FetchReason, Miss, Neighbour, NodeId, ObjectId, Prefix, RouteFeedback, Router, Rules,
    Score, Source, Subject, Topic,
};

pub type Random = rand_pcg::Pcg64Mcg;

/// How many domains `soap` and `q-learning` remember.
const DOMAINS: usize = 4096;
/// How many ways each remembers for one domain or prefix. Peers come and go by config.
const WAYS: usize = 256;

pub struct Route {
    /// Where the body comes from if it is fetched.
    pub fetch: Source,
    /// Where the connection goes if it moves, or why it should not.
    pub target: Result<Source, FetchReason>,
}

/// Choosing changes nothing, so that a choice can be explained beforehand.
pub trait Routing: Send {
    /// The entry's choice. By default it starts a search.
    fn route(&self, rules: &Rules, miss: &Miss<'_>, random: &mut Random) -> Route {
        match self.next_hop(miss, &[], random) {
            Some(next) if next.is_border => {
                Route { fetch: Source::Search(next.node), target: Ok(Source::Search(next.node)) }
            }
            Some(parent) => {
                Route { fetch: Source::Through(parent.node), target: Err(FetchReason::NoTarget) }
            }
            None => nearest::towards_origin(rules, miss),
        }
    }

    /// Where a search that has been to `path` goes next. `None` is towards the origin.
    fn next_hop<'a>(
        &self,
        _: &Miss<'a>,
        _path: &[NodeId],
        _: &mut Random,
    ) -> Option<&'a Neighbour> {
        None
    }

    /// Selective caching. It is asked before [`Self::saw`].
    fn keeps(&self, _subject: Subject, _random: &mut Random) -> bool {
        true
    }

    /// A request has reached this node, whether it hits or not.
    fn saw(&mut self, _subject: Subject) {}

    /// This exit is to serve the client. `None` is this node's own.
    fn chose(&mut self, _miss: &Miss<'_>, _exit: Option<NodeId>) {}

    fn stored(&mut self, _subject: Subject) {}

    fn take_evicted(&mut self) -> Option<ObjectId> {
        None
    }

    fn learn(&mut self, _feedback: &RouteFeedback, _now: Duration) {}

    fn delivered(&mut self, _exit: Option<NodeId>, _client: Prefix, _: &Delivery, _now: Duration) {}

    /// The Q value that goes back with an answer.
    fn value(&self, _miss: &Miss<'_>) -> Option<f32> {
        None
    }

    fn scores(&self, rules: &Rules, miss: &Miss<'_>) -> Vec<Score>;

    /// Up to `limit` rows of what it has learned.
    fn table(&self, _limit: usize) -> Vec<(Topic, Score)> {
        Vec::new()
    }

    /// The size of what it has learned.
    fn entries(&self) -> usize {
        0
    }
}

pub fn build(node: NodeId, rules: &Rules) -> Box<dyn Routing> {
    match rules.router {
        Router::Adaptive => Box::new(adaptive::Adaptive::new()),
        Router::Nearest => Box::new(nearest::Nearest),
        Router::Carp => Box::new(carp::Carp(node)),
        Router::Soap => Box::new(soap::Soap::new(rules.tables.caching)),
        Router::Adc => Box::new(adc::Adc::new(node, rules.tables)),
        Router::QLearning => Box::new(q_learning::QLearning::new()),
    }
}

/// The borders beside this node: those that a search visits.
fn siblings<'a>(miss: &Miss<'a>) -> impl Iterator<Item = &'a Neighbour> + Clone + use<'a> {
    miss.neighbours.iter().filter(|neighbour| neighbour.is_border && !neighbour.is_parent)
}

/// A value for each of a few ways. `None` is the origin, or this node's own exit.
#[derive(Clone, Default)]
struct Ways<T>(Vec<(Option<NodeId>, T)>);

impl<T> Ways<T> {
    fn get(&self, way: Option<NodeId>) -> Option<&T> {
        self.0.iter().find(|(known, _)| *known == way).map(|(_, value)| value)
    }

    fn get_or(&mut self, way: Option<NodeId>, first: T) -> &mut T {
        let index = self.0.iter().position(|(known, _)| *known == way).unwrap_or_else(|| {
            self.0.drain(..self.0.len().saturating_sub(WAYS - 1));
            self.0.push((way, first));
            self.0.len() - 1
        });
        &mut self.0[index].1
    }
}

/// A row for each way of each key, up to `limit`.
fn rows<K: Copy + std::hash::Hash + Eq, V, T>(
    table: &quick_cache::unsync::Cache<K, V>,
    limit: usize,
    topic: fn(K) -> Topic,
    ways: fn(&V) -> &Ways<T>,
    figures: fn(&T) -> Vec<(&'static str, f64)>,
) -> Vec<(Topic, Score)> {
    let of_key = table.iter().flat_map(|(key, value)| {
        let ways = ways(value).0.iter();
        ways.map(move |(node, way)| (topic(*key), Score { node: *node, figures: figures(way) }))
    });
    of_key.take(limit).collect()
}

/// Changes one entry of a bounded table, which starts as the default.
fn update<K: std::hash::Hash + Eq, V: Default>(
    table: &mut quick_cache::unsync::Cache<K, V>,
    key: K,
    change: impl FnOnce(&mut V),
) {
    if let Some(mut value) = table.get_mut(&key) {
        return change(&mut value);
    }
    let mut value = V::default();
    change(&mut value);
    table.insert(key, value);
}
