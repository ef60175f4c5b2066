//! Decides a request on an entry's behalf. That has applied the site's rules and counted the miss,
//! so a target answers from its cache, names another node, or fetches.

use std::sync::Arc;

use offramp_cache::{Lookup, Query, conditional};
use offramp_cluster::protocol::{Answer, Terms};
use offramp_http::{Fields, Request};
use offramp_policy::{Errand, FetchReason, Policy, Report, Source, Step};

use crate::exchange::Exchange;
use crate::fetch::Fetch;
use crate::relay::Relay;
use crate::routing::{Supply, View};
use crate::work::Work;

impl Exchange<'_> {
    /// The request as it is looked up. `None` if no site here has its host.
    pub fn query_for_entry(&mut self, request: Request, terms: &Terms) -> Option<Query> {
        let mut request = self.accept(request, terms.is_trusted);
        let site = self.config.site_for(request.host())?.clone();
        let pairs = terms.validators.iter().map(|(name, value)| (name, value));
        if let Some(validators) = Fields::from_pairs(pairs).filter(|found| !found.is_empty()) {
            let ask = |asked: &mut Request| {
                conditional::replace_conditions(&mut asked.fields, &validators)
            };
            request = Arc::new(request.changed(ask));
        }
        Some(Query::new(request, site))
    }

    /// The error is an answer with no response.
    pub async fn plan_errand(&self, mut query: Query, terms: &Terms) -> Result<Work, Answer> {
        let node = self.node();
        let is_logged_in = self.connection.login.links().is_some();
        let (path, waiting) = match &terms.errand {
            Errand::Copy => {
                return match node.cache.lookup(&query).await {
                    Lookup::Hit(hit, None) => Ok(Work::Send(self.use_hit(&query, &hit, None))),
                    _ => Err(Answer::Refused(FetchReason::FalseHit)),
                };
            }
            Errand::Search(path) if !is_logged_in => {
                (Some(path), path.get(..1).unwrap_or_default())
            }
            Errand::Resolve(waiting) if !is_logged_in => (None, &waiting[..]),
            _ => return Ok(Relay::for_entry(query.site, query.request)),
        };
        if Policy::declines(&self.config.forwarding.rules(), node.load.percent()) {
            return Err(Answer::Refused(FetchReason::TargetBusy));
        }
        query.depth = waiting.len();
        let miss = match node.cache.lookup(&query).await {
            Lookup::Miss(miss) => miss,
            Lookup::Hit(hit, refresh) => {
                return Ok(Work::Send(self.use_hit(&query, &hit, refresh)));
            }
        };
        let view = View::of(node, &self.config, &query, self.connection.peer());
        let step = node.consult(|policy| match path {
            Some(path) => policy.pass_on(&view.miss(None), path),
            None => policy.resolve(&view.miss(None), waiting),
        });
        let (source, store) = match step {
            Step::Refer(next) => return Err(Answer::Referred(next)),
            Step::Fetch { source, store } => (source, store),
        };
        let mut supply = Supply::new(self.connection, &query, [source, Source::Origin]);
        supply.is_trusted = terms.is_trusted;
        supply.waiting = waiting.to_vec();
        Ok(Work::Fetch(Box::new(Fetch { query, miss, supply, store, in_hand: None, reason: None })))
    }

    /// What this node says along with its answer to an errand.
    pub fn report(&self, query: &Query, errand: &Errand, hit: bool) -> Report {
        let node = self.node();
        if matches!(errand, Errand::Copy | Errand::Origin) {
            return Report { hit, load: node.load.percent(), value: None };
        }
        let view = View::of(node, &self.config, query, self.connection.peer());
        node.consult(|policy| policy.report(&view.miss(None), hit))
    }
}
