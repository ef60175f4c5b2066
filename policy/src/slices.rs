//! Large objects, which are counted and located in slices.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use quick_cache::unsync::Cache;

use crate::ObjectId;
use crate::references::References;

/// A summary names blocks of this many slices, of as many such blocks, and so on.
const RADIX: u64 = 16;
const LEVELS: u32 = 4;

/// One version of an object that is longer than a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub len: u64,
    /// The length of each slice but the last. It is not 0.
    pub slice: u64,
    /// Differs when the object's length or validator does.
    pub version: u64,
}

impl Extent {
    /// A response changes senders only for this many slices that are stored or hot, or more.
    pub const MIN_RUN: u64 = 4;
    /// The most bytes that one run fetches, unless a slice is longer.
    pub const MAX_RUN_BYTES: u64 = 8 << 20;
    pub const DEFAULT_SLICE: u64 = 1 << 20;

    pub fn count(&self) -> u64 {
        self.len.div_ceil(self.slice)
    }

    /// The slices that hold these bytes.
    pub fn indices(&self, bytes: Range<u64>) -> Range<u64> {
        bytes.start / self.slice..bytes.end.div_ceil(self.slice)
    }

    /// The bytes of these slices.
    pub fn bytes(&self, indices: Range<u64>) -> Range<u64> {
        let offset = |index: u64| index.saturating_mul(self.slice).min(self.len);
        offset(indices.start)..offset(indices.end)
    }

    /// Where the stored slices end, from the start of `wanted` on. `runs` are their indices.
    pub fn held_until(&self, runs: &[Range<u64>], wanted: Range<u64>) -> u64 {
        let first = runs.iter().find(|run| run.contains(&(wanted.start / self.slice)));
        first.map_or(wanted.start, |run| self.bytes(run.clone()).end.min(wanted.end))
    }

    /// The slices that are fetched together from `index` on, for a reader of the slices `wanted`.
    /// The further a client has read, the further it is likely to, so a run is half as long as that.
    pub fn run(&self, wanted: Range<u64>, index: u64) -> Range<u64> {
        let left = wanted.end - index;
        let count = if left <= Self::MIN_RUN { left } else { (index - wanted.start) / 2 };
        index..index + count.min(left).min(Self::MAX_RUN_BYTES / self.slice).max(1)
    }

    /// The first bytes to ask for of `wanted`: all of a short range, and else one slice.
    pub(crate) fn opening(&self, wanted: Range<u64>) -> Range<u64> {
        let is_short = wanted.end - wanted.start <= Self::MIN_RUN * self.slice;
        if is_short { wanted } else { wanted.start..wanted.start + 1 }
    }
}

impl ObjectId {
    fn block(self, slice: u64, index: u64, level: u32) -> Self {
        let words = [self.0, slice, index / RADIX.pow(level), level.into()];
        Self::of(words.map(u64::to_le_bytes).as_flattened())
    }

    /// The names under which a summary may have the slice with this byte, beside the object's own.
    pub fn blocks_at(self, slice: u64, offset: u64) -> [Self; LEVELS as usize] {
        std::array::from_fn(|level| self.block(slice, offset / slice, level as u32))
    }

    /// The fewest names that stand for these runs of slices. A whole object has only its own.
    pub fn blocks_of(
        self,
        extent: Extent,
        runs: impl IntoIterator<Item = Range<u64>>,
    ) -> Vec<Self> {
        let mut names = Vec::new();
        for run in runs {
            if run == (0..extent.count()) {
                return vec![self];
            }
            // A block may reach past the end of the object.
            let is_last = run.end >= extent.count();
            let mut index = run.start;
            while index < run.end {
                let fits = |level: &u32| {
                    let len = RADIX.pow(*level);
                    index % len == 0 && (is_last || index + len <= run.end)
                };
                let level = (0..LEVELS).rfind(fits).unwrap_or(0);
                names.push(self.block(extent.slice, index, level));
                index += RADIX.pow(level);
            }
        }
        names
    }
}

#[derive(Clone)]
pub(crate) struct Sliced {
    pub extent: Extent,
    references: References,
    /// When the counts start again, in seconds.
    expires: u64,
}

impl Sliced {
    fn is_current(&self, extent: Extent, now: Duration) -> bool {
        (self.extent.version, self.extent.slice) == (extent.version, extent.slice)
            && now.as_secs() < self.expires
    }

    /// The count of the slice at the start of `wanted`, by the bytes of it that are wanted.
    pub fn count(&self, wanted: Range<u64>) -> u32 {
        let end = self.extent.bytes(self.extent.indices(wanted.start..wanted.start + 1)).end;
        self.references.most(wanted.start..end.min(wanted.end))
    }

    /// Where the slices with at least `hot_count` end, from the start of `wanted` on.
    pub fn hot_until(&self, wanted: Range<u64>, hot_count: u32) -> u64 {
        let indices = self.extent.indices(wanted.clone());
        let starts = indices.map(|index| wanted.start.max(index * self.extent.slice));
        let mut cold = starts.filter(|start| self.count(*start..wanted.end) < hot_count);
        cold.next().unwrap_or(wanted.end)
    }

    /// Up to the next hot run that is worth a move. The first slice must be cold.
    pub fn cold_until(&self, wanted: Range<u64>, hot_count: u32) -> u64 {
        let slice = self.extent.slice;
        let is_worth_it = |hot: &Range<u64>| {
            hot.start > wanted.start
                && hot.end.min(wanted.end).saturating_sub(hot.start) >= Extent::MIN_RUN * slice
        };
        let hot = self.references.stretches(hot_count).find(is_worth_it);
        hot.map(|hot| hot.start / slice * slice)
            .filter(|start| *start > wanted.start)
            .unwrap_or(wanted.end)
    }
}

/// When it is full, the objects that miss least are forgotten first.
pub(crate) struct Slices(Cache<ObjectId, Sliced>);

impl Slices {
    pub fn new(capacity: usize) -> Self {
        Self(Cache::new(capacity))
    }

    pub fn extent(&self, object: ObjectId) -> Option<Extent> {
        self.0.get(&object).map(|sliced| sliced.extent)
    }

    /// The counts of this version. They are all 0 if it is new, or if its lifetime has ended.
    pub fn current(&self, object: ObjectId, extent: Extent, now: Duration) -> Cow<'_, Sliced> {
        let blank = || Cow::Owned(Sliced { extent, references: References::default(), expires: 0 });
        let known = self.0.get(&object).filter(|known| known.is_current(extent, now));
        known.map_or_else(blank, Cow::Borrowed)
    }

    pub fn observe(&mut self, object: ObjectId, extent: Extent, fresh_for: u64, now: Duration) {
        if let Some(mut known) = self.0.get_mut(&object)
            && known.is_current(extent, now)
        {
            // A simulated object keeps its version while a log reveals more of its length.
            known.extent = extent;
            return;
        }
        let expires = now.as_secs().saturating_add(fresh_for);
        self.0.insert(object, Sliced { extent, references: References::default(), expires });
    }

    pub fn change(&mut self, object: ObjectId, range: Range<u64>, change: impl Fn(u32) -> u32) {
        if let Some(mut sliced) = self.0.peek_mut(&object) {
            let Extent { len, slice, .. } = sliced.extent;
            sliced.references.change(range.start..range.end.min(len), change, slice);
        }
    }

    pub fn forget(&mut self, object: ObjectId) {
        self.0.remove(&object);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_name_exactly_the_slices_that_are_held_and_are_few() {
        let (film, extent) = (ObjectId(7), Extent { len: 9_995, slice: 10, version: 0 });
        assert_eq!(film.blocks_of(extent, std::iter::once(0..1000)), [film]);
        let runs = [0..300, 301..302, 512..1000];
        let names = film.blocks_of(extent, runs.clone());
        assert_eq!(names.len(), (1 + 2 + 12) + 1 + 2);
        for index in 0..1000 {
            let is_named =
                film.blocks_at(10, index * 10 + 3).iter().any(|name| names.contains(name));
            assert_eq!(is_named, runs.iter().any(|run| run.contains(&index)), "{index}");
        }
    }
}
