//! The threshold: how many handoffs an object or a slice gets before it is fetched.

use std::ops::Range;

use crate::misses::Record;
use crate::routers::Route;
use crate::{Costs, Extent, FetchReason, Miss, Rules, Source, Threshold};

/// What the threshold allows for one miss on one route. Only [`Budget::new`] tells the kinds of
/// threshold apart, so a new kind is added there.
pub(crate) struct Budget {
    /// The most handoffs, whatever they cost.
    pub max_count: u32,
    /// The client's wait for one handoff, in bytes. A smaller body never makes up for it.
    pub wait_cost: u64,
    /// Set if the handoffs must also cost less than one fetch.
    prices: Option<Prices>,
}

struct Prices {
    /// Their `control_bytes` include the wait.
    costs: Costs,
    handoff_hops: u32,
    fetch_hops: f64,
}

impl Budget {
    pub fn new(rules: &Rules, costs: &Costs, miss: &Miss<'_>, route: &Route) -> Self {
        if let Threshold::Count(max_count) = rules.threshold {
            return Self { max_count, wait_cost: 0, prices: None };
        }
        let neighbour = |source: Source| miss.neighbour(source.node()?);
        let target = route.target.ok().and_then(neighbour);
        let wait_cost = target.map_or(0, |target| target.wait_cost);
        let handoff_hops = target.map_or(1, |target| target.hops.max(1));
        let fetch_hops = neighbour(route.fetch).map(|source| source.hops).or(miss.origin_hops);
        let prices = Prices {
            costs: Costs { control_bytes: costs.control_bytes + wait_cost as f64, ..*costs },
            handoff_hops,
            fetch_hops: fetch_hops.unwrap_or(handoff_hops).max(1).into(),
        };
        Self { max_count: rules.max_handoffs, wait_cost, prices: Some(prices) }
    }

    /// Adds one handoff of a whole object to `record`, if all of them still cost less than one fetch.
    /// While the size is unknown, it returns the least for which that holds, and the target decides.
    pub fn spend(&self, record: &mut Record, size: Option<u64>) -> Result<u64, FetchReason> {
        let Some(Prices { costs, handoff_hops, fetch_hops }) = &self.prices else { return Ok(0) };
        let unpriced = record.unpriced_hops.saturating_add(*handoff_hops);
        let Some(size) = size.or(record.size) else {
            record.unpriced_hops = unpriced;
            let least = costs.break_even(record.spent, unpriced.into(), *fetch_hops);
            return least.ok_or(FetchReason::Threshold);
        };
        let spent = record.spent + f64::from(unpriced) * costs.handoff(size);
        if spent >= fetch_hops * costs.fetch(size) {
            return Err(FetchReason::Threshold);
        }
        (record.spent, record.unpriced_hops) = (spent, 0);
        Ok(0)
    }

    /// The count from which a slice is hot: so many legs like `leg` cost less than fetching its slices.
    pub fn hot_count(&self, extent: Extent, leg: &Range<u64>) -> u32 {
        let Some(Prices { costs, handoff_hops, fetch_hops }) = &self.prices else {
            return self.max_count;
        };
        let len = leg.end - leg.start;
        let handoff = f64::from(*handoff_hops) * costs.handoff(len);
        let each = handoff.min(fetch_hops * costs.fetch(len));
        let fetch = fetch_hops * costs.fetch(extent.slice) * len.div_ceil(extent.slice) as f64;
        (((fetch / each).ceil() - 1.0) as u32).min(self.max_count)
    }
}
