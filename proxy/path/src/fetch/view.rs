//! What the policy is told of a request.

use std::net::IpAddr;

use offramp_policy::{FetchReason, Miss, Neighbour, Rules};
use offramp_transport::task::boxed;

use crate::node::Node;
use offramp_cache::Query;
use offramp_cluster::location;
use offramp_config::Compiled;

/// All that the policy needs to know of one request.
pub struct View<'a> {
    node: &'a Node,
    query: &'a Query,
    client: IpAddr,
    pub rules: Rules,
    neighbours: Vec<Neighbour>,
    origin_hops: Option<u32>,
    /// A peer has only some slices of it.
    pub is_sliced: bool,
}

impl<'a> View<'a> {
    /// It knows of no copies yet.
    pub fn of(node: &'a Node, config: &Compiled, query: &'a Query, client: IpAddr) -> Self {
        let rules = config.rules_for(&query.site, query.request.path());
        let (peers, agent) = (node.array.peers.all(), query.site.agent.as_ref());
        let takes_proxies = query.site.suits_plain_proxies(query.request.is_secure);
        let neighbours = peers
            .iter()
            .filter(|peer| takes_proxies || peer.proxy.is_none())
            .filter_map(|peer| peer.as_neighbour(&node.origins, agent, client))
            .collect();
        let origin_hops = peers
            .iter()
            .find(|peer| Some(&peer.config.name) == agent)
            .map(|agent| agent.config.hops);
        Self { node, query, client, rules, neighbours, origin_hops, is_sliced: false }
    }

    /// Finds out who holds a whole copy, if the router asks that.
    pub async fn locate(self) -> Self {
        self.locate_at(None).await
    }

    /// The same, or the slice with the byte at `offset`.
    pub async fn locate_at(mut self, offset: Option<u64>) -> Self {
        if self.rules.router.locates() && self.query.takes_copies() && !self.neighbours.is_empty() {
            self.is_sliced = boxed(|| {
                location::mark_holders(
                    &self.node.array,
                    &self.query.key,
                    offset,
                    &mut self.neighbours,
                )
            })
            .await;
        }
        self
    }

    pub fn miss(&self, pinned: Option<FetchReason>) -> Miss<'_> {
        Miss {
            client: self.client.into(),
            now: self.node.uptime(),
            takes_copies: self.query.takes_copies(),
            pinned,
            origin_hops: self.origin_hops,
            load: self.node.load.percent(),
            ..Miss::of(self.query.subject(), &self.neighbours)
        }
    }
}
