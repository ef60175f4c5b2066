//! What an entry holds of an object, and which bytes of a response it therefore lacks first.

use std::ops::Range;

use crate::Extent;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Held {
    /// The response is stored, or another request is fetching it.
    Whole,
    /// There is no fresh copy, and the object is not known to be sliced.
    Nothing {
        /// The length of its slices, if it may turn out to have some.
        slice: Option<u64>,
    },
    Slices {
        extent: Extent,
        /// The seconds for which the outline stays fresh. `None` if the entry has no outline.
        fresh_for: Option<u64>,
        /// The response's first slice is stored or is being fetched.
        has_start: bool,
        /// The indices of the stored slices, in order. They are not read if a single range `has_start`.
        runs: Vec<Range<u64>>,
    },
}

impl Held {
    /// For an object that is known to be sliced, and of which the entry has nothing.
    pub const fn no_slices(extent: Extent) -> Self {
        Self::Slices { extent, fresh_for: None, has_start: false, runs: Vec::new() }
    }

    /// The bytes of `ranges` that a plan decides. `None` if the entry can begin the response itself.
    ///
    /// For one range, they end at the next stored run that is long enough to change senders for.
    /// Several ranges have one sender, so the one that lacks most stands for all.
    pub fn missing(&self, ranges: &[Range<u64>]) -> Option<Range<u64>> {
        match (self, ranges) {
            (Self::Whole, _) | (Self::Slices { has_start: true, .. }, [_]) => None,
            (Self::Nothing { .. }, _) => Some(ranges.first().cloned().unwrap_or_default()),
            (Self::Slices { extent, runs, .. }, [range]) => {
                let wanted = extent.indices(range.clone());
                let is_long = |run: &&Range<u64>| {
                    run.start > wanted.start
                        && run.start + Extent::MIN_RUN <= run.end.min(wanted.end)
                };
                let next = runs.iter().find(is_long);
                Some(range.start..next.map_or(range.end, |run| run.start * extent.slice))
            }
            (Self::Slices { extent, runs, .. }, several) => several
                .iter()
                .map(|range| extent.held_until(runs, range.clone())..range.end)
                .filter(|lacking| !lacking.is_empty())
                .max_by_key(|lacking| lacking.end - lacking.start),
        }
    }
}
