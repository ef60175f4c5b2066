//! Decides a request for a sliced object: this node sends the slices that it has or that are hot, and
//! offers the connection for the others.

use std::ops::Range;

use offramp_cache::{Miss, Outline, Query};
use offramp_cluster::protocol::LegTerms;
use offramp_http::Name;
use offramp_policy::{Decision, Extent, FetchReason, Policy, Rules, Source, Threshold, Waits};

use crate::fetch::Work;
use crate::plan::{Booking, Offering};
use crate::plan::{Mobility, Plan, pinned};
use crate::request::Exchange;

/// What a request lacks first.
pub struct Wanted {
    bytes: Range<u64>,
    extent: Extent,
    /// A response with several ranges has one sender.
    is_all: bool,
}

impl Exchange<'_> {
    pub(crate) async fn plan_slices(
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
            return self.plan_miss(query, outline.miss(), mobility).await;
        }
        self.note_hit(&query, refresh);
        let ranges = outline.ranges(&query.request);
        let missing = match &ranges[..] {
            [one] if outline.has(one.start).await || outline.is_arriving(one.start, &query) => None,
            [one] => Some(one.start..outline.missing_until(one.clone())),
            several => {
                let lacking =
                    several.iter().map(|range| outline.held_until(range.clone())..range.end);
                lacking
                    .filter(|range| !range.is_empty())
                    .max_by_key(|range| range.end - range.start)
            }
        };
        let miss = outline.miss();
        if let Some(bytes) = missing {
            let wanted = Wanted { bytes, extent: outline.extent(), is_all: ranges.len() > 1 };
            return Box::pin(self.decide_leg(query, miss, Some(outline), wanted, mobility)).await;
        }
        let size = ranges.iter().map(|range| range.end - range.start).sum();
        let mut offer = None;
        if self.may_shed(size) {
            offer = Box::pin(self.shed(query.clone(), size, mobility)).await;
        }
        let source = Source::Origin;
        let decision = Decision {
            source,
            handoff: Err(FetchReason::Threshold),
            store: true,
            fallback: source,
        };
        let limit = self.undecided_limit(&query, mobility);
        let mut fetch = self.fetch(query, miss, decision, limit);
        (fetch.outline, fetch.is_hit) = (Some(outline), true);
        Plan { offer, work: Work::Fetch(fetch) }
    }

    /// For slices that the policy has not been asked about. They are fetched only if nothing else could
    /// come of asking, and otherwise the response pauses before them.
    pub(crate) fn undecided_limit(&self, query: &Query, mobility: Mobility<'_>) -> u32 {
        let stays = matches!(mobility, Mobility::Pinned(_))
            || pinned(self.node(), &self.config, &query.request.method, self.connection.peer())
                .is_some()
            || self.config.rules_for(&query.site, query.request.path()).threshold
                == Threshold::NEVER;
        if stays { 0 } else { u32::MAX }
    }

    /// For a miss of an object that has no outline here, if the policy knows it to be sliced.
    pub(crate) fn wanted_of_sliced(&self, query: &Query, miss: &Miss) -> Option<Wanted> {
        let node = self.node();
        if node.datapath.is_none() || !miss.is_first_sight() || !node.cache.may_slice(query) {
            return None;
        }
        let extent = node.policy.lock().extent(query.key.id())?;
        let ranges = query.ranges(extent.len);
        let bytes = ranges.iter().max_by_key(|range| range.end - range.start)?.clone();
        // If its condition fails, a request for a few bytes is answered with all.
        let is_doubtful =
            query.request.fields.has(Name::IfRange) && bytes.end - bytes.start < extent.slice;
        (!is_doubtful).then_some(Wanted { bytes, extent, is_all: ranges.len() > 1 })
    }

    pub(crate) async fn decide_leg(
        &self,
        mut query: Query,
        miss: Miss,
        outline: Option<Outline>,
        wanted: Wanted,
        mobility: Mobility<'_>,
    ) -> Plan {
        let Wanted { bytes, extent, is_all } = wanted;
        let (node, object) = (self.node(), query.key.id());
        let ask = |policy: &mut Policy,
                   rules: &Rules,
                   asked: &offramp_policy::Miss<'_>,
                   waits: Waits<'_>| {
            if let Some(outline) = &outline {
                policy.observe_slices(object, extent, outline.fresh_for(), asked.now);
            }
            let leg = policy.decide_leg(rules, asked, waits, bytes.clone())?;
            Some((policy.shield(rules, asked, leg.decision), leg.until, leg.limit))
        };
        let (leg, weighs_wait) = self.consult(&mut query, Some(bytes.start), mobility, ask).await;
        let Some((decision, until, limit)) = leg else {
            return Box::pin(self.decide(query, miss, mobility)).await;
        };
        let offer = decision.handoff.ok().map(|min_size| {
            let version = outline.as_ref().map(|_| extent.version);
            // An offer that comes to nothing still counts for the first slice.
            let booking =
                (!is_all).then(|| Booking::new(node, object, bytes.start..until, extent.slice));
            Box::new(Offering {
                weighs_wait,
                leg: Some(LegTerms {
                    until: Some(until).filter(|until| *until < extent.len),
                    version,
                    ..LegTerms::default()
                })
                .filter(|_| !is_all),
                booking: booking.into(),
                ..Offering::new(query.clone(), decision.source, min_size)
            })
        });
        let first = if is_all {
            query.ranges(extent.len).first().cloned().unwrap_or_default()
        } else {
            bytes.start..until
        };
        let is_short = first.end - first.start <= Extent::MIN_RUN * extent.slice;
        query.first_slices = Some(first.start..if is_short { first.end } else { first.start + 1 })
            .filter(|_| outline.is_none());
        let limit = if offer.is_some() { 0 } else { limit };
        let mut fetch = self.fetch(query, miss, decision, limit);
        fetch.outline = outline;
        Plan { offer, work: Work::Fetch(fetch) }
    }
}
