//! Puts a request to the policy, and turns its plan into an offer and a fetch.

use http::StatusCode;
use offramp_cache::{Miss, Outline, Query};
use offramp_cluster::protocol::LegTerms;
use offramp_http::{Rejection, Request};
use offramp_policy::{self as policy, FetchReason, Held, Policy, ReadAhead};

use super::{Booking, Mobility, Offering, Plan, is_steerable, pinned};
use crate::fetch::{Fetch, Reach, Relay, Upstream, View, Wanted, Work};
use crate::node::metrics::Served;
use crate::request::Exchange;

impl Exchange<'_> {
    pub(super) async fn plan_miss(&self, query: Query, miss: Miss, mobility: Mobility<'_>) -> Plan {
        if query.only_if_cached() {
            let why = "The request takes only a stored response, and there is none.";
            return Work::Send(self.refusal(Rejection(StatusCode::GATEWAY_TIMEOUT, why))).into();
        }
        if self.connection.login.links().is_some() {
            return Relay::of_client(query.site, query.request, Served::Fetch).into();
        }
        let wanted = Wanted::of_miss(self.node(), &query, &miss);
        self.decide(query, miss, None, wanted, mobility).await
    }

    pub(super) async fn plan_slices(
        &self,
        query: Query,
        outline: Outline,
        refresh: Option<Box<Miss>>,
        mobility: Mobility<'_>,
    ) -> Plan {
        let may_fetch = query.is_for_everyone()
            && !query.only_if_cached()
            && self.connection.login.links().is_none();
        if !may_fetch && !outline.has_all(&query.request) {
            return Box::pin(self.plan_miss(query, outline.miss(), mobility)).await;
        }
        self.note_hit(&query, refresh);
        let wanted = Wanted::of_outline(&query, &outline).await;
        self.decide(query, outline.miss(), Some(outline), wanted, mobility).await
    }

    #[inline]
    pub(super) fn may_shed(&self, size: u64) -> bool {
        Policy::may_shed(&self.config.forwarding.rules(), self.node().load.percent(), size)
    }

    /// An overloaded node offers a long hit to another holder.
    pub(super) async fn shed(
        &self,
        mut query: Query,
        size: u64,
        mobility: Mobility<'_>,
    ) -> Option<Box<Offering>> {
        match self.consult(&mut query, &Wanted::of_hit(size), mobility).await {
            policy::Plan::Offer(offer) => {
                Some(Box::new(Offering::new(query, offer.target, offer.min_size)))
            }
            policy::Plan::Send | policy::Plan::Fetch(..) => None,
        }
    }

    async fn decide(
        &self,
        mut query: Query,
        miss: Miss,
        outline: Option<Outline>,
        wanted: Wanted,
        mobility: Mobility<'_>,
    ) -> Plan {
        let (offer, planned, reason) = match self.consult(&mut query, &wanted, mobility).await {
            policy::Plan::Send => (None, None, Some(FetchReason::Threshold)),
            policy::Plan::Fetch(fetch, reason) => (None, Some(fetch), Some(reason)),
            policy::Plan::Offer(offer) => {
                (Some(self.offering(&query, &miss, &wanted, &offer)), offer.otherwise, None)
            }
        };
        let is_hit = outline.is_some() && planned.is_none();
        let policy::Fetch { sources, store, mut read_ahead, opening } =
            planned.unwrap_or(policy::Fetch::FROM_ORIGIN);
        // A hit's later slices have no plan yet, nor have those of an outline that is stale.
        if is_hit || miss.is_sliced() {
            let rules = self.config.rules_for(&query.site, query.request.path());
            read_ahead = ReadAhead::unplanned(&rules, self.known_pin(&query.request, mobility));
        }
        if outline.is_some() {
            query.first_slices = None;
        } else if miss.is_sliced() {
            query.first_slices = query.first_range().map(|(start, _)| start..start + 1);
        } else if opening.is_some() {
            query.first_slices = opening;
        }
        let mut upstream = Upstream::new(self, &query, sources);
        upstream.is_trusted = self.is_from_trusted_proxy();
        upstream.read_ahead = read_ahead;
        upstream.routes_runs = true;
        let fetch = Fetch { reason, outline, is_hit, ..Fetch::new(query, miss, upstream, store) };
        Plan { offer, work: Work::Fetch(Box::new(fetch)) }
    }

    /// The policy's plan. If a peer has only slices of the object, `query` asks for one slice first.
    async fn consult(
        &self,
        query: &mut Query,
        wanted: &Wanted,
        mobility: Mobility<'_>,
    ) -> policy::Plan {
        let pinned = || self.pinned(&query.request, mobility);
        if wanted.is_held() && (!self.may_shed(wanted.size()) || pinned().is_some()) {
            return policy::Plan::Send;
        }
        let (node, pinned, offset) = (self.node(), pinned(), wanted.offset());
        let mut view =
            View::of(node, &self.config, query, self.connection.peer()).locate(offset).await;
        if view.rules.threshold.weighs_wait() && pinned.is_none() {
            let reach = match mobility {
                Mobility::Here(socket) => Reach::of(socket),
                Mobility::Movable(reach) => reach,
                Mobility::Pinned(_) => Reach::default(),
            };
            view.price_waits(reach, self.config.wait.price());
        }
        let Wanted { ranges, held } = wanted;
        let plan =
            node.consult(|policy| policy.plan(&view.rules, &view.miss(pinned), ranges, held));
        if view.is_sliced {
            query.first_slices = offset.map(|offset| offset..offset + 1);
        }
        plan
    }

    fn offering(
        &self,
        query: &Query,
        miss: &Miss,
        wanted: &Wanted,
        offer: &policy::Offer,
    ) -> Box<Offering> {
        let mut offering = Box::new(Offering::new(query.clone(), offer.target, offer.min_size));
        let rules = self.config.rules_for(&query.site, query.request.path());
        offering.weighs_wait = rules.threshold.weighs_wait() && !wanted.is_held();
        match (&wanted.held, &offer.leg) {
            (Held::Nothing { slice }, _) => {
                offering.validators = miss.validators().to_pairs();
                offering.leg = slice.map(|_| LegTerms::default());
            }
            // A response with several ranges has one sender, so it is offered whole.
            (Held::Slices { extent, fresh_for, .. }, Some(leg)) if wanted.ranges.len() == 1 => {
                offering.leg = Some(LegTerms {
                    until: Some(leg.end).filter(|until| *until < extent.len),
                    version: fresh_for.map(|_| extent.version),
                    ..LegTerms::default()
                });
                // An offer that comes to nothing still counts for the first slice.
                let booking = Booking::new(self.node(), query.key.id(), leg.clone(), extent.slice);
                offering.booking = Some(booking);
            }
            _ => {}
        }
        offering
    }

    /// Why this request's connection cannot move, as far as that is known without asking the kernel.
    fn known_pin(&self, request: &Request, mobility: Mobility<'_>) -> Option<FetchReason> {
        let for_any = pinned(self.node(), &self.config, &request.method, self.connection.peer());
        for_any.or(if let Mobility::Pinned(reason) = mobility { Some(reason) } else { None })
    }

    /// Why this request's connection cannot move, if it cannot.
    fn pinned(&self, request: &Request, mobility: Mobility<'_>) -> Option<FetchReason> {
        self.known_pin(request, mobility).or_else(|| {
            let (Mobility::Here(socket), Some(datapath)) = (mobility, &self.node().datapath) else {
                return None;
            };
            let find_out = || is_steerable(datapath, socket, self.connection.endpoints);
            (!self.connection.is_steerable.get_or_init(find_out))
                .then_some(FetchReason::NotSteerable)
        })
    }
}
