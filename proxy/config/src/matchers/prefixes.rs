//! A radix tree that finds the prefixes with which a text begins.

/// A prefix, and the number that it is found by.
type Entry<'a> = (&'a [u8], usize);

#[derive(Clone, Debug, Default)]
pub(super) struct Prefixes {
    /// What all here and below have next.
    shared: Vec<u8>,
    /// Of those that end there.
    numbers: Vec<usize>,
    /// The byte that leads to each of `branches`.
    leads: Vec<u8>,
    branches: Vec<Self>,
}

impl Prefixes {
    pub fn new(mut entries: Vec<Entry<'_>>) -> Self {
        entries.sort_unstable();
        Self::of_sorted(&entries, 0)
    }

    /// All have their first `known` bytes in common.
    fn of_sorted(entries: &[Entry<'_>], known: usize) -> Self {
        let Some(((first, _), (last, _))) = entries.first().zip(entries.last()) else {
            return Self::default();
        };
        let common = first.iter().zip(*last).take_while(|(one, other)| one == other).count();
        let (ended, longer) =
            entries.split_at(entries.partition_point(|(prefix, _)| prefix.len() == common));
        let (leads, branches) = longer
            .chunk_by(|one, other| one.0[common] == other.0[common])
            .map(|branch| (branch[0].0[common], Self::of_sorted(branch, common + 1)))
            .unzip();
        let numbers = ended.iter().map(|(_, number)| *number).collect();
        Self { shared: first[known..common].to_vec(), numbers, leads, branches }
    }

    /// The least number that `counts`, of those that `text` begins with.
    #[inline]
    pub fn first(&self, mut text: &[u8], counts: impl Fn(usize) -> bool) -> Option<usize> {
        let (mut node, mut first) = (self, None);
        while let Some(rest) = text.strip_prefix(&node.shared[..]) {
            let here = node.numbers.iter().copied().find(|number| counts(*number));
            first = first.into_iter().chain(here).min();
            let lead = rest.first().and_then(|next| node.leads.iter().position(|at| at == next));
            let Some(lead) = lead else { break };
            (node, text) = (&node.branches[lead], &rest[1..]);
        }
        first
    }
}
