//! Decides a request on an entry's behalf. That has applied the site's rules and counted the miss,
//! so a target answers from its cache, names another node, or fetches.

use std::sync::Arc;

use offramp_cache::{Lookup, Outline, Query, Span, conditional};
use offramp_cluster::protocol::{Answer, LegTerms, Terms};
use offramp_http::{Fields, Request};
use offramp_policy::{FetchReason, LookupMode, Policy, Report, Source, Step};

use crate::fetch::Relay;
use crate::fetch::Work;
use crate::fetch::{Fetch, from_slices};
use crate::fetch::{Upstream, View};
use crate::request::resume::Resumed;
use crate::request::{Exchange, Reply};

impl Exchange<'_> {
    /// The request as it is looked up. `None` if the entry's terms cannot be read.
    pub fn query_for_entry(&mut self, request: Request, terms: &Terms) -> Option<Query> {
        self.is_last = terms.is_last;
        let routing = terms.routing.as_ref()?;
        let site = self.adopt(routing)?;
        let mut request = self.accept(request.over(routing.is_secure), terms.is_trusted);
        let pairs = terms.validators.iter().map(|(name, value)| (name, value));
        if let Some(validators) = Fields::from_pairs(pairs).filter(|found| !found.is_empty()) {
            let ask = |asked: &mut Request| {
                conditional::replace_conditions(&mut asked.fields, &validators)
            };
            request = Arc::new(request.changed(ask));
        }
        let query = Query::new(request, site);
        let Some(LegTerms { rest: Some(range), version: Some(version), begun_at, .. }) =
            terms.leg.as_deref().cloned()
        else {
            return Some(query);
        };
        // The version stands for the length too.
        self.resumed = Some(Resumed::at_target(Span { range: range.clone(), len: 0, version }));
        (!range.is_empty()).then(|| query.for_rest(range, version, begun_at))
    }

    /// Answers from the slices that are here. Returns where they end, if that is before the response does.
    async fn copy_of_slices(
        &self,
        query: &Query,
        outline: Outline,
        terms: &Terms,
    ) -> Option<(Reply, Option<u64>)> {
        let known = terms.leg.as_ref().and_then(|leg| leg.version);
        if known.is_some_and(|known| known != outline.extent().version) {
            return None;
        }
        let (mut query, mut until) = (query.clone(), None);
        if !outline.has_all(&query.request) {
            let range = outline.span(&query.request).filter(|_| terms.leg.is_some())?.range;
            let end = Some(outline.held_until(range.clone())).filter(|end| *end > range.start)?;
            match terms.min_size {
                Some(_) => until = Some(end),
                None if self.resumed.is_none() => query = query.for_range(range.start..end),
                None => return None,
            }
        }
        let response = outline.answer(&query, None).await.ok()?;
        self.note_hit(&query, None);
        Some((from_slices(&query, &outline, response, true, None), until))
    }

    /// With the work comes the offset at which this node's copy ends, if the response goes further.
    /// The error is an answer with no response.
    pub async fn plan_for_entry(
        &self,
        query: Query,
        terms: &Terms,
    ) -> Result<(Work, Option<u64>), Answer> {
        if terms.lookup_mode != LookupMode::Copy {
            return self.resolve(query, terms).await.map(|work| (work, None));
        }
        let copy = match self.node().cache.lookup(&query).await {
            Lookup::Hit(hit, None) => Some((self.use_hit(&query, &hit, None), None)),
            Lookup::Sliced(outline, None) => self.copy_of_slices(&query, outline, terms).await,
            _ => None,
        };
        let (reply, until) = copy.ok_or(Answer::Refused(FetchReason::FalseHit))?;
        Ok((Work::Send(reply), until))
    }

    async fn resolve(&self, mut query: Query, terms: &Terms) -> Result<Work, Answer> {
        let node = self.node();
        let is_logged_in = self.connection.login.links().is_some();
        let (path, waiting) = match &terms.lookup_mode {
            _ if is_logged_in => return Ok(Relay::for_entry(query.site, query.request)),
            LookupMode::Search(path) => (Some(&path[..]), path.get(..1).unwrap_or_default()),
            LookupMode::Resolve(waiting) => (None, &waiting[..]),
            LookupMode::Origin | LookupMode::Copy => (None, &[][..]),
        };
        let is_routed = terms.lookup_mode != LookupMode::Origin;
        if is_routed && Policy::declines(&self.config.forwarding.rules(), node.load.percent()) {
            return Err(Answer::Refused(FetchReason::TargetBusy));
        }
        query.depth = waiting.len();
        let (miss, outline, is_hit) = match node.cache.lookup(&query).await {
            Lookup::Miss(miss) => (miss, None, false),
            Lookup::Hit(hit, refresh) => {
                return Ok(Work::Send(self.use_hit(&query, &hit, refresh)));
            }
            Lookup::Sliced(outline, refresh) => {
                self.note_hit(&query, refresh);
                let is_hit = match outline.ranges(&query.request).first() {
                    Some(range) => outline.has(range.start).await,
                    None => true,
                };
                let may_use = query.is_for_everyone() || outline.has_all(&query.request);
                (outline.miss(), Some(outline).filter(|_| may_use), is_hit && may_use)
            }
        };
        let mut step = Step::Fetch { source: Source::Origin, store: true };
        if is_routed {
            let view = View::of(node, &self.config, &query, self.connection.peer());
            let path = path.filter(|_| !is_hit);
            step = node.consult(|policy| policy.resolve(&view.miss(None), path, waiting));
        }
        let (source, store) = match step {
            Step::Refer(next) => return Err(Answer::Referred(next)),
            Step::Fetch { source, store } => (source, store || is_hit),
        };
        let mut upstream = Upstream::new(self, &query, [source, Source::Origin]);
        upstream.is_trusted = terms.is_trusted;
        upstream.waiting = waiting.to_vec();
        let fetch = Fetch { outline, is_hit, ..Fetch::new(query, miss, upstream, store) };
        Ok(Work::Fetch(Box::new(fetch)))
    }

    /// What this node says along with its answer to an offer.
    pub fn report(&self, query: &Query, lookup_mode: &LookupMode, hit: bool) -> Report {
        let node = self.node();
        if matches!(lookup_mode, LookupMode::Copy | LookupMode::Origin) {
            return Report { hit, load: node.load.percent(), value: None };
        }
        let view = View::of(node, &self.config, query, self.connection.peer());
        node.consult(|policy| policy.report(&view.miss(None), hit))
    }
}
