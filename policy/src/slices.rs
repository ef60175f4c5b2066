//! Large objects, which are counted and located in slices.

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
            let end = if run.end >= extent.count() { u64::MAX } else { run.end };
            let mut index = run.start;
            while index < run.end {
                let fits = |level: &u32| {
                    index % RADIX.pow(*level) == 0 && index + RADIX.pow(*level) <= end
                };
                let level = (0..LEVELS).rfind(fits).unwrap_or(0);
                names.push(self.block(extent.slice, index, level));
                index += RADIX.pow(level);
            }
        }
        names
    }
}

pub(crate) struct Sliced {
    pub extent: Extent,
    references: References,
    /// When the counts start again, in seconds.
    expires: u64,
}

impl Sliced {
    /// The count of the slice at the start of `wanted`, by the bytes of it that are wanted.
    pub fn count(&self, wanted: Range<u64>, now: Duration) -> u32 {
        let end = self.extent.bytes(self.extent.indices(wanted.start..wanted.start + 1)).end;
        if now.as_secs() < self.expires {
            self.references.most(wanted.start..end.min(wanted.end))
        } else {
            0
        }
    }

    pub fn hot_until(&self, wanted: Range<u64>, limit: u32, now: Duration) -> u64 {
        if limit == 0 {
            return wanted.end;
        }
        let starts = self
            .extent
            .indices(wanted.clone())
            .map(|index| wanted.start.max(index * self.extent.slice));
        let mut cold = starts.filter(|start| self.count(*start..wanted.end, now) < limit);
        cold.next().unwrap_or(wanted.end)
    }

    /// Up to the next hot run that is worth a move. The first slice must be cold.
    pub fn cold_until(&self, wanted: Range<u64>, limit: u32, now: Duration) -> u64 {
        let slice = self.extent.slice;
        let is_worth_it = |hot: &Range<u64>| {
            hot.start > wanted.start
                && hot.end.min(wanted.end).saturating_sub(hot.start) >= Extent::MIN_RUN * slice
        };
        let hot = self
            .references
            .stretches(limit)
            .find(is_worth_it)
            .filter(|_| now.as_secs() < self.expires);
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

    pub fn get(&self, object: ObjectId) -> Option<&Sliced> {
        self.0.get(&object)
    }

    pub fn observe(&mut self, object: ObjectId, extent: Extent, fresh_for: u64, now: Duration) {
        let is_current = |known: &Sliced| known.extent == extent && now.as_secs() < known.expires;
        if !self.0.get(&object).is_some_and(is_current) {
            let expires = now.as_secs().saturating_add(fresh_for);
            self.0.insert(object, Sliced { extent, references: References::default(), expires });
        }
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
