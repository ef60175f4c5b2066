//! `carp`: each URL belongs to the border whose name hashes highest with it, so a border that
//! leaves or joins moves only its own share.

use super::{Random, Route, Routing, nearest, siblings};
use crate::{Miss, Neighbour, NodeId, ObjectId, Rules, Score, Source};

/// It holds this node's own name.
pub struct Carp(pub NodeId);

/// The finaliser of SplitMix64, over both hashes.
pub fn score(object: ObjectId, node: NodeId) -> u64 {
    let mixed = object.0 ^ node.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

impl Routing for Carp {
    fn route(&self, rules: &Rules, miss: &Miss<'_>, _: &mut Random) -> Route {
        let object = miss.subject.object;
        let best =
            siblings(miss).map(|sibling| sibling.node).max_by_key(|node| score(object, *node));
        match best.filter(|best| score(object, *best) > score(object, self.0)) {
            Some(owner) => {
                Route { fetch: Source::Through(owner), target: Ok(Source::Through(owner)) }
            }
            None => nearest::towards_origin(rules, miss),
        }
    }

    fn scores(&self, _: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        let figures = |node: NodeId| {
            vec![("hash", score(miss.subject.object, node) as f64 / u64::MAX as f64)]
        };
        let others = siblings(miss)
            .map(|&Neighbour { node, .. }| Score { node: Some(node), figures: figures(node) });
        others.chain([Score { node: None, figures: figures(self.0) }]).collect()
    }
}
