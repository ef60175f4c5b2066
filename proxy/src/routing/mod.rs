//! Joins the policy to the running node: what it is told of a request, and how its word is carried out.

mod gauge;
mod load;
mod resolve;
mod supply;
mod trail;

use std::net::IpAddr;

use offramp_policy::{FetchReason, Miss, Neighbour, Policy, Rules, Subject};

pub use gauge::Gauge;
pub use load::Load;
pub use resolve::resolve;
pub use supply::{Supply, from_origin};
pub use trail::Trail;

use crate::cache::Query;
use crate::location;
use crate::node::Node;
use offramp_config::Compiled;

/// All that the policy needs to know of one request.
pub struct View<'a> {
    node: &'a Node,
    query: &'a Query,
    client: IpAddr,
    pub rules: Rules,
    neighbours: Vec<Neighbour>,
    origin_hops: Option<u32>,
}

impl<'a> View<'a> {
    /// It knows of no copies yet.
    pub fn of(node: &'a Node, config: &Compiled, query: &'a Query, client: IpAddr) -> Self {
        let rules = config.rules_for(&query.site, query.request.target.path().as_bytes());
        let (peers, agent) = (node.peers.all(), query.site.agent.as_ref());
        let takes_proxies = query.site.suits_plain_proxies(query.request.is_secure);
        let neighbours = peers
            .iter()
            .filter(|peer| takes_proxies || peer.proxy.is_none())
            .filter_map(|peer| peer.as_neighbour(node, agent, client))
            .collect();
        let origin_hops = peers
            .iter()
            .find(|peer| Some(&peer.config.name) == agent)
            .map(|agent| agent.config.hops);
        Self { node, query, client, rules, neighbours, origin_hops }
    }

    /// Finds out who holds a copy, if the router asks that.
    pub async fn locate(mut self) -> Self {
        if self.rules.router.locates() && self.query.takes_copies() && !self.neighbours.is_empty() {
            Box::pin(location::mark_holders(self.node, &self.query.key, &mut self.neighbours))
                .await;
        }
        self
    }

    pub fn miss(&self, pinned: Option<FetchReason>) -> Miss<'_> {
        Miss {
            client: self.client.into(),
            now: self.node.started.elapsed(),
            takes_copies: self.query.takes_copies(),
            pinned,
            origin_hops: self.origin_hops,
            load: self.node.load.percent(),
            ..Miss::of(self.query.subject(), &self.neighbours)
        }
    }
}

/// Puts a request to the policy, and removes whatever selective caching gives up for it.
pub fn consult<T>(node: &Node, ask: impl FnOnce(&mut Policy) -> T) -> T {
    let (answer, evicted) = {
        let mut policy = node.policy.lock();
        (ask(&mut policy), policy.take_evicted())
    };
    evicted.into_iter().for_each(|object| node.cache.store.evict(object));
    answer
}

/// Tells the policy of a hit, if its router counts those.
pub fn note_hit(node: &Node, config: &Compiled, subject: impl FnOnce() -> Subject) {
    if Policy::follows_hits(&config.forwarding.rules()) {
        consult(node, |policy| policy.hit(subject()));
    }
}
