//! How a border finds a node that will send what it lacks. No body moves yet.

use std::ops::Range;

use offramp_policy::{
    Fetch, FetchReason, Held, LookupMode, Miss, Neighbour, NodeId, Plan, Policy, Prefix, Report,
    RouteFeedback, Router, Search, Source, Step,
};

use super::cache::Piece;
use super::{Engine, Want};

/// A node that will send the response.
#[derive(Clone, Debug)]
pub struct Found {
    pub node: usize,
    pub supply: Supply,
}

#[derive(Clone, Debug)]
pub enum Supply {
    /// From its cache, as far as that goes.
    Copy,
    /// The origin server itself.
    Origin,
    /// From its cache, and what that lacks from another node.
    Behind { upstream: Box<Found>, stores: bool },
}

/// Who sends a response or its next leg, once any offer has been answered.
pub enum Sender {
    /// The entry, from its cache.
    Entry,
    Target(Found),
    /// The entry, which must fetch it.
    Fetching(Fetch),
}

impl Engine<'_> {
    fn origin_server(&self) -> Found {
        Found { node: self.topology.origin(), supply: Supply::Origin }
    }

    /// Looks in a border's cache.
    pub(super) fn hits(&mut self, node: usize, want: Want<'_>) -> bool {
        let is_hit = self.caches[node].get(want.piece());
        if is_hit && Policy::follows_hits(&self.settings.rules) {
            self.borders[node].policy.hit(want.request.subject);
            self.drop_evicted(node);
        }
        is_hit
    }

    fn drop_evicted(&mut self, node: usize) {
        if let Some(object) = self.borders[node].policy.take_evicted() {
            self.caches[node].evict(object);
        }
    }

    /// Puts the request to a border's policy, as that border sees it.
    pub(super) fn consult<T>(
        &mut self,
        node: usize,
        want: Want<'_>,
        ask: impl FnOnce(&mut Policy, &Miss<'_>) -> T,
    ) -> T {
        let request = want.request;
        self.in_view.clear();
        for &(other, neighbour) in &self.borders[node].neighbours {
            let border = self.borders.get(other);
            if border.is_none_or(|border| border.is_up) {
                let holds = border.is_some() && self.caches[other].is_listed(want.piece());
                self.in_view.push(Neighbour { holds, load: self.ledger.load(other), ..neighbour });
            }
        }
        let miss = Miss {
            client: Prefix(request.client),
            now: self.ledger.now(),
            size: Some(want.size),
            may_store: request.is_storable,
            may_shield: self.settings.has_shield,
            origin_hops: Some(self.topology.hops(node, self.topology.origin())),
            load: self.ledger.load(node),
            ..Miss::of((self.routed_by)(request.subject), &self.in_view)
        };
        let answer = ask(&mut self.borders[node].policy, &miss);
        self.drop_evicted(node);
        answer
    }

    /// As on a live node, a hit needs a plan only if this holds.
    #[inline]
    pub(super) fn may_shed(&self, want: Want<'_>) -> bool {
        let load = self.ledger.load(want.request.border.into());
        Policy::may_shed(&self.settings.rules, load, want.size)
    }

    /// The entry's plan for `bytes` of the object.
    pub(super) fn plan(&mut self, want: Want<'_>, bytes: Range<u64>, held: &Held) -> Plan {
        let (entry, rules) = (usize::from(want.request.border), self.settings.rules);
        // The hash's low bits have picked the border.
        let is_on_net =
            ((want.request.client >> 32) as f64) < self.settings.on_net_share * 2.0_f64.powi(32);
        let pinned = is_on_net.then_some(FetchReason::OnNet);
        self.consult(entry, want, |policy, miss| {
            policy.plan(&rules, &Miss { pinned, ..*miss }, &[bytes], held)
        })
    }

    /// Makes a plan's offer, if it has one. The policy knew the size, so no target finds it too small.
    pub(super) fn find_sender(&mut self, want: Want<'_>, plan: Plan) -> Sender {
        match plan {
            Plan::Send => Sender::Entry,
            Plan::Fetch(fetch, _) => Sender::Fetching(fetch),
            Plan::Offer(offer) => {
                match self.ask(want.request.border.into(), want, offer.target, &[]) {
                    Some(target) => Sender::Target(target),
                    None => offer.otherwise.map_or(Sender::Entry, Sender::Fetching),
                }
            }
        }
    }

    fn number(&self, id: NodeId) -> Option<usize> {
        self.ids.iter().position(|known| *known == id)
    }

    fn teach(&mut self, node: usize, feedback: &RouteFeedback) {
        self.borders[node].policy.learn(feedback, self.ledger.now());
    }

    /// Takes an offer from `from` to `source` and onwards, until some node has the response.
    fn ask(
        &mut self,
        from: usize,
        want: Want<'_>,
        source: Source,
        waiting: &[NodeId],
    ) -> Option<Found> {
        let request = want.request;
        let max_hops = self.settings.rules.max_hops;
        let search =
            Search::begin(self.ids[from], request.subject, source, max_hops, self.ledger.now());
        let mut search = search?.on_behalf_of(waiting);
        let (found, report) = loop {
            let (target, lookup_mode) = (self.number(search.target())?, search.lookup_mode());
            self.ledger.ask(from, target);
            let (found, referral, report) = self.answer(target, want, &lookup_mode);
            self.ledger.answer(from, target);
            if found.is_none() {
                self.ledger.carry(from, target, self.settings.costs.request_bytes, request);
            }
            let now = self.ledger.now();
            let referral = referral.zip(report);
            if !referral.is_some_and(|(next, report)| search.refer(next, report, true, now)) {
                break (found, report);
            }
        };
        if self.settings.rules.router != Router::Nearest {
            for (learner, feedback) in search.end(report, self.ledger.now()) {
                self.teach(self.number(learner)?, &feedback);
            }
        }
        found
    }

    /// Asks each of `sources` in turn, and then the origin.
    pub(super) fn resolve(
        &mut self,
        from: usize,
        want: Want<'_>,
        sources: &[Source],
        waiting: &[NodeId],
    ) -> Found {
        let mut peers = sources.iter().take_while(|source| **source != Source::Origin);
        peers.find_map(|source| self.ask(from, want, *source, waiting)).unwrap_or_else(|| {
            let (origin, asked) = (self.topology.origin(), self.ledger.now());
            self.ledger.ask(from, origin);
            self.ledger.answer(from, origin);
            let latency = self.ledger.now() - asked;
            let feedback =
                RouteFeedback::of_origin(self.ids[from], want.request.subject, latency, true);
            self.teach(from, &feedback);
            self.origin_server()
        })
    }

    /// What `node` makes of an offer: the response or another node's name, and its report.
    fn answer(
        &mut self,
        node: usize,
        want: Want<'_>,
        lookup_mode: &LookupMode,
    ) -> (Option<Found>, Option<NodeId>, Option<Report>) {
        let load = self.ledger.load(node);
        let plain = |hit: bool| Some(Report { hit, load, value: None });
        let copy = Found { node, supply: Supply::Copy };
        let (path, waiting) = match lookup_mode {
            LookupMode::Origin if self.settings.has_shield && want.request.is_storable => {
                let supply =
                    Supply::Behind { upstream: Box::new(self.origin_server()), stores: true };
                let report = plain(self.caches[node].has(want.piece()));
                return (Some(Found { node, supply }), None, report);
            }
            LookupMode::Origin => return (Some(self.origin_server()), None, plain(false)),
            LookupMode::Copy if self.hits(node, want) => return (Some(copy), None, plain(true)),
            LookupMode::Copy => {
                self.ledger.false_hit();
                return (None, None, plain(false));
            }
            _ if Policy::declines(&self.settings.rules, load) => return (None, None, None),
            LookupMode::Search(path) => (Some(&path[..]), &path[..1]),
            LookupMode::Resolve(waiting) => (None, &waiting[..]),
        };
        let is_hit = self.hits(node, want);
        let step = (!is_hit)
            .then(|| self.consult(node, want, |policy, miss| policy.resolve(miss, path, waiting)));
        let (found, referral) = match step {
            None => (Some(copy), None),
            Some(Step::Refer(next)) => (None, Some(next)),
            Some(Step::Fetch { source, store }) => {
                let upstream = self.resolve(node, want, &[source], waiting);
                if want.is_sliced {
                    let supply = Supply::Behind { upstream: Box::new(upstream), stores: store };
                    (Some(Found { node, supply }), None)
                } else {
                    // A whole body comes at once, and the time for it is part of what routers learn.
                    self.fetch_whole(node, want, &upstream, store);
                    (Some(copy), None)
                }
            }
        };
        let report = self.consult(node, want, |policy, miss| policy.report(miss, is_hit));
        (found, referral, Some(report))
    }

    /// A log may show only by and by how long an object is. What a piece has gained since it was stored
    /// would have come with it.
    pub(super) fn top_up(&mut self, node: usize, want: Want<'_>, piece: Piece, size: u64) {
        let added = self.caches[node].grow(want.request.subject.object, piece, size);
        if added > 0 {
            self.ledger.carry(self.topology.origin(), node, added as f64, want.request);
            self.ledger.more_from_origin(added);
        }
    }
}
