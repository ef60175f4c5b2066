//! `nearest`: the fewest backbone hops. The other routers fall back on it.

use super::{Random, Route, Routing, carp};
use crate::{FetchReason, Miss, Mode, Neighbour, NodeId, Rules, Score, Source};

pub struct Nearest;

impl Routing for Nearest {
    fn route(&self, rules: &Rules, miss: &Miss<'_>, _: &mut Random) -> Route {
        route(rules, miss)
    }

    fn scores(&self, rules: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        let score = |(target, _): (&Neighbour, Source)| Score {
            node: Some(target.node),
            figures: vec![("hops", target.hops.into())],
        };
        targets(rules, miss).map(score).collect()
    }
}

pub fn route(rules: &Rules, miss: &Miss<'_>) -> Route {
    let nearest = targets(rules, miss).min_by_key(|(target, source)| rank(target, *source));
    let holder =
        miss.neighbours.iter().filter(|holder| holder.holds).min_by_key(|holder| holder.hops);
    let holder = holder.filter(|holder| miss.origin_hops.is_none_or(|hops| holder.hops <= hops));
    let towards_origin = towards_origin(rules, miss);
    Route {
        fetch: holder.map_or(towards_origin.fetch, |holder| Source::Copy(holder.node)),
        target: nearest.map(|(_, source)| source).map_or(towards_origin.target, Ok),
    }
}

/// A tie goes to a holder, which spares the origin.
pub fn rank(target: &Neighbour, source: Source) -> (u32, bool) {
    (target.hops, matches!(source, Source::Agent(_)))
}

/// The holders that take connections, and the agent if the mode allows.
pub fn targets<'a>(
    rules: &Rules,
    miss: &Miss<'a>,
) -> impl Iterator<Item = (&'a Neighbour, Source)> + Clone + use<'a> {
    let takes_agent = rules.mode == Mode::Origin;
    miss.neighbours.iter().filter(|target| !target.is_black_hole).filter_map(move |target| {
        let copy = (target.holds && target.is_border).then_some(Source::Copy(target.node));
        let agent = (target.is_agent && takes_agent).then_some(Source::Agent(target.node));
        Some((target, copy.or(agent)?))
    })
}

/// The route for what no sibling has.
pub fn towards_origin(rules: &Rules, miss: &Miss<'_>) -> Route {
    let fetch = upstream(miss, &[]);
    let agent = miss.neighbours.iter().find(|agent| agent.is_agent && rules.mode == Mode::Origin);
    let parent =
        fetch.node().and_then(|parent| miss.neighbour(parent)).filter(|parent| parent.is_border);
    let target = agent.map(|agent| Source::Agent(agent.node)).or(parent.map(|_| fetch));
    let is_lost = target
        .and_then(|target| miss.neighbour(target.node()?))
        .is_some_and(|target| target.is_black_hole);
    let target =
        if is_lost { Err(FetchReason::BlackHole) } else { target.ok_or(FetchReason::NoTarget) };
    Route { fetch, target }
}

/// The nearest parent, or else the origin. Equal parents share the URLs between them.
pub fn upstream(miss: &Miss<'_>, except: &[NodeId]) -> Source {
    let parents =
        miss.neighbours.iter().filter(|parent| parent.is_parent && !except.contains(&parent.node));
    let parent =
        parents.min_by_key(|parent| (parent.hops, !carp::score(miss.subject.object, parent.node)));
    parent.map_or(Source::Origin, |parent| Source::Through(parent.node))
}
