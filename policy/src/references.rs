//! How often each byte of one object has been asked for, as a step function. So reading it once is
//! one reference to each slice, however many ranges that takes.

use std::ops::Range;

/// With more steps than this, neighbours are merged, and take the highest count among them.
const MAX_STEPS: usize = 256;

/// Each count holds from its offset to the next one. Before the first it is 0, and so is the last.
#[derive(Clone, Debug, Default)]
pub(crate) struct References(Vec<(u64, u32)>);

impl References {
    fn at(&self, offset: u64) -> u32 {
        let after = self.0.partition_point(|(start, _)| *start <= offset);
        after.checked_sub(1).map_or(0, |index| self.0[index].1)
    }

    /// The highest count of any byte in `range`.
    pub fn most(&self, range: Range<u64>) -> u32 {
        let after = self.0.partition_point(|(start, _)| *start <= range.start);
        let inner = self.0[after..].iter().take_while(|(start, _)| *start < range.end);
        inner.map(|(_, count)| *count).fold(self.at(range.start), u32::max)
    }

    /// The stretches in which each byte has at least this count, which is not 0.
    pub fn stretches(&self, least: u32) -> impl Iterator<Item = Range<u64>> {
        let mut steps = self.0.iter();
        std::iter::from_fn(move || {
            let (start, _) = steps.find(|(_, count)| *count >= least)?;
            let (end, _) = steps.find(|(_, count)| *count < least)?;
            Some(*start..*end)
        })
    }

    pub fn change(&mut self, range: Range<u64>, change: impl Fn(u32) -> u32, slice: u64) {
        if range.is_empty() {
            return;
        }
        let [first, last] = [range.start, range.end].map(|offset| {
            self.0.binary_search_by_key(&offset, |(start, _)| *start).unwrap_or_else(|index| {
                self.0.insert(index, (offset, self.at(offset)));
                index
            })
        });
        self.0[first..last].iter_mut().for_each(|(_, count)| *count = change(*count));
        self.drop_level_steps();
        let mut grain = slice;
        while self.0.len() > MAX_STEPS {
            self.coarsen(grain);
            grain = grain.saturating_mul(2);
        }
    }

    fn drop_level_steps(&mut self) {
        let mut before = 0;
        self.0.retain(|(_, count)| std::mem::replace(&mut before, *count) != *count);
    }

    fn coarsen(&mut self, grain: u64) {
        let cells = self.0.iter().map(|(start, _)| start / grain * grain);
        let mut starts =
            Vec::from_iter(cells.flat_map(|start| [start, start.saturating_add(grain)]));
        starts.sort_unstable();
        starts.dedup();
        let step = |start: u64| (start, self.most(start..start.saturating_add(grain)));
        self.0 = starts.into_iter().map(step).collect();
        self.drop_level_steps();
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn counts_are_those_of_each_byte() {
        let mut random = rand_pcg::Pcg64::seed_from_u64(1);
        let (mut references, mut bytes) = (References::default(), [0_u32; 200]);
        for _ in 0..2000 {
            let start = random.random_range(0..199);
            let end = random.random_range(start + 1..200);
            let change: fn(u32) -> u32 =
                if random.random() { |count| count + 1 } else { |count| count / 2 };
            assert_eq!(
                Some(references.most(start as u64..end as u64)),
                bytes[start..end].iter().copied().max()
            );
            references.change(start as u64..end as u64, change, 10);
            bytes[start..end].iter_mut().for_each(|count| *count = change(*count));
            let listed = Vec::from_iter(references.stretches(2).flatten());
            assert_eq!(listed, Vec::from_iter((0..200).filter(|at| bytes[*at as usize] >= 2)));
        }
    }

    #[test]
    fn scattered_ranges_take_bounded_room_and_none_is_forgotten() {
        let mut references = References::default();
        let ranges = || (0..5000).map(|index| index * 977).map(|start| start..start + 3);
        ranges().for_each(|range| references.change(range, |count| count + 1, 100));
        assert!(references.0.len() <= MAX_STEPS);
        assert!(ranges().all(|range| references.most(range) >= 1));
    }
}
