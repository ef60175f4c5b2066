//! A plain GET that goes past the cache and the policy, since neither could do anything for it.

use std::sync::Arc;

use bytes::Bytes;
use offramp_policy::FetchReason;

use crate::cache::Key;
use crate::config::Site;
use crate::exchange::{Exchange, Reply};
use crate::http::{CacheStatus, Client, Ending, Interim, Request, with_interim};
use crate::metrics::Served;
use crate::node::Node;
use crate::origin::{Begun, Call};

const REASON: Option<FetchReason> = Some(FetchReason::Off);

/// Whether requests for `key` go this way. With a peer, the policy has a choice to make.
pub fn is_open(node: &Node, key: &Key) -> bool {
    node.datapath.is_none() && node.peers.all().is_empty() && node.cache.may_pass(key)
}

pub struct Pass<'a> {
    pub exchange: Exchange<'a>,
    pub site: Arc<Site>,
    pub key: Key,
    /// The head as the client sent it, and as the origin gets it.
    pub raw: Bytes,
    pub head: Vec<u8>,
    pub is_secure: bool,
}

impl Pass<'_> {
    pub async fn run(&self, client: &Client) -> Ending {
        let (exchange, node) = (&self.exchange, self.exchange.node);
        let answer = match node.origins.pass(&self.site, &self.head, &node.miss_fields).await {
            Ok(answer) => answer,
            Err(begun) => return Box::pin(self.finish(client, begun)).await,
        };
        exchange.count(Served::Fetch, REASON);
        let sent = answer.send(&client.socket, &exchange.config.limits).await;
        let request = exchange.config.log.access.as_ref().and_then(|_| self.request());
        exchange.log(request.as_ref(), sent, Served::Fetch, REASON);
        sent.ending
    }

    /// For any other answer, or none. One that could be stored is not: no purge that crossed it is known.
    async fn finish(&self, client: &Client, begun: Begun) -> Ending {
        let (exchange, node) = (&self.exchange, self.exchange.node);
        let Some(request) = self.request() else { return Ending::Reset };
        node.cache.stop_passing(&self.key);
        let call = async |interim: Interim| {
            let call = Call::new(&self.site, &request, exchange.client);
            node.origins.send(Call { interim: Some(interim), begun: Some(begun), ..call }).await
        };
        let (response, why) =
            match with_interim(&client.socket, &request, &exchange.config.limits, call).await {
                Ok(response) => (response, "uri-miss"),
                Err(error) => (exchange.page(error, Some(&request)), "miss"),
            };
        let reply = Reply {
            response,
            status: CacheStatus::forwarded(why),
            served: Served::Fetch,
            reason: REASON,
        };
        exchange.reply(client, Some(&request), reply, false).await
    }

    fn request(&self) -> Option<Request> {
        let request =
            Request::parse(self.raw.clone(), self.exchange.config.limits.header_count).ok()?;
        Some(request.over(self.is_secure))
    }
}
