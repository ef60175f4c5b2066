//! A plain GET that goes past the cache and the policy, since neither could do anything for it.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use offramp_policy::{FetchReason, Policy};

use super::Connection;
use super::miss::pinned;
use crate::cache::Key;
use crate::exchange::{Exchange, Reply};
use crate::http::{CacheStatus, Client, Ending, Interim, Request, with_interim};
use crate::location;
use crate::metrics::Served;
use crate::origin::{Begun, Call};
use offramp_config::{Compiled, CompiledSite};

impl Connection<'_> {
    /// Why a GET of `key` is fetched, if it may go this way: the policy must have no choice to make.
    pub(super) fn pass_reason(
        &self,
        config: &Compiled,
        site: &CompiledSite,
        key: &Key,
        path: &str,
    ) -> Option<FetchReason> {
        let node = self.node;
        node.cache.may_pass(key).then_some(())?;
        let (rules, peers) = (config.rules_for(site, path.as_bytes()), node.peers.all());
        let has_no_source = peers.is_empty()
            || (rules.router.locates()
                && !peers.iter().any(|peer| peer.config.parent)
                && location::is_held_nowhere(node, key));
        has_no_source.then_some(())?;
        let pinned = pinned(node, config, &Method::GET, self.endpoints.client.ip())
            .or((self.steerable == Some(false)).then_some(FetchReason::NotSteerable));
        Policy::foregone(&rules, pinned, site.agent.is_some())
    }
}

pub struct Pass<'a> {
    pub exchange: Exchange<'a>,
    pub site: Arc<CompiledSite>,
    pub key: Key,
    /// The head as the client sent it, and as the origin gets it.
    pub raw: Bytes,
    pub head: Vec<u8>,
    pub is_secure: bool,
    pub reason: FetchReason,
}

impl Pass<'_> {
    pub async fn run(&self, client: &Client) -> Ending {
        let (exchange, node) = (&self.exchange, self.exchange.node);
        let answer = match node.origins.pass(&self.site, &self.head, &node.miss_fields).await {
            Ok(answer) => answer,
            Err(begun) => return Box::pin(self.finish(client, begun)).await,
        };
        exchange.count(Served::Fetch, Some(self.reason));
        let sent = answer.send(&client.socket, &exchange.config.limits).await;
        let request = exchange.config.log.access.as_ref().and_then(|_| self.request());
        exchange.log(request.as_ref(), sent, Served::Fetch, Some(self.reason));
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
            reason: Some(self.reason),
        };
        exchange.reply(client, Some(&request), reply, false).await
    }

    fn request(&self) -> Option<Request> {
        let request =
            Request::parse(self.raw.clone(), self.exchange.config.limits.header_count).ok()?;
        Some(request.over(self.is_secure))
    }
}
