//! Patterns in which `*` stands for any bytes.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;
use smallvec::SmallVec;

use super::prefixes::Prefixes;

/// Up to this many patterns are quicker to try in turn.
const FEW: usize = 4;

/// Whether all of `text` matches `pattern`, in which `*` stands for any bytes.
pub fn glob(pattern: &[u8], text: &[u8]) -> bool {
    let mut parts = pattern.split(|&byte| byte == b'*');
    let Some(rest) = text.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let after = |rest: &'_ [u8], part: &[u8]| {
        rest.windows(part.len()).position(|window| window == part).map(|at| at + part.len())
    };
    let Some(middle) = rest.strip_suffix(last) else { return false };
    let mut parts = parts.filter(|part| !part.is_empty());
    parts.try_fold(middle, |rest, part| Some(&rest[after(rest, part)?..])).is_some()
}

#[derive(Clone, Debug, Default)]
pub struct Globs {
    patterns: Vec<Vec<u8>>,
    index: Option<Box<Index>>,
}

/// Most patterns are plain prefixes. Any other is filed under the rarest of its literal parts. One
/// pass over a text finds the parts that are in it, and only their patterns are tried.
#[derive(Clone, Debug)]
struct Index {
    prefixes: Prefixes,
    parts: AhoCorasick,
    by_part: Vec<Vec<usize>>,
}

fn literal_parts(pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    pattern.split(|&byte| byte == b'*').filter(|part| !part.is_empty())
}

/// What a text must begin with, if `pattern` asks no more of it.
fn as_prefix(pattern: &[u8]) -> Option<&[u8]> {
    let (prefix, rest) = pattern.split_at(pattern.iter().position(|&byte| byte == b'*')?);
    literal_parts(rest).next().is_none().then_some(prefix)
}

impl Index {
    fn of(patterns: &[Vec<u8>]) -> Option<Self> {
        let mut uses: HashMap<&[u8], usize> = HashMap::new();
        for part in patterns.iter().flat_map(|pattern| literal_parts(pattern)) {
            *uses.entry(part).or_default() += 1;
        }
        let mut filed: HashMap<&[u8], Vec<usize>> = HashMap::new();
        let mut prefixes = Vec::new();
        for (number, pattern) in patterns.iter().enumerate() {
            let rarity = |part: &&[u8]| (uses[part], usize::MAX - part.len());
            if let Some(prefix) = as_prefix(pattern) {
                prefixes.push((prefix, number));
            } else if let Some(rarest) = literal_parts(pattern).min_by_key(rarity) {
                filed.entry(rarest).or_default().push(number);
            }
        }
        let (parts, by_part): (Vec<_>, _) = filed.into_iter().unzip();
        let prefixes = Prefixes::new(prefixes);
        Some(Self { prefixes, parts: AhoCorasick::new(parts).ok()?, by_part })
    }
}

impl Globs {
    pub fn new(patterns: Vec<Vec<u8>>) -> Self {
        let index = if patterns.len() > FEW { Index::of(&patterns).map(Box::new) } else { None };
        Self { patterns, index }
    }

    pub fn of(patterns: &[String]) -> Self {
        Self::new(patterns.iter().map(|pattern| pattern.clone().into_bytes()).collect())
    }

    pub fn patterns(&self) -> &[Vec<u8>] {
        &self.patterns
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.first_match(text).is_some()
    }

    /// The number of the first pattern that matches.
    pub fn first_match(&self, text: &[u8]) -> Option<usize> {
        self.first_match_among(text, |_| true)
    }

    /// The same, of those whose number `counts`.
    pub fn first_match_among(&self, text: &[u8], counts: impl Fn(usize) -> bool) -> Option<usize> {
        let matches = |number: &usize| glob(&self.patterns[*number], text) && counts(*number);
        let Some(index) = self.index.as_ref().filter(|_| !text.is_empty()) else {
            return (0..self.patterns.len()).find(matches);
        };
        let by_prefix = index.prefixes.first(text, &counts);
        if index.by_part.is_empty() {
            return by_prefix;
        }
        let mut parts: SmallVec<[usize; 8]> =
            index.parts.find_overlapping_iter(text).map(|part| part.pattern().as_usize()).collect();
        // A text that repeats a part must not have its patterns tried again and again.
        parts.sort_unstable();
        parts.dedup();
        let candidates = parts.iter().flat_map(|part| &index.by_part[*part]);
        candidates.copied().filter(matches).chain(by_prefix).min()
    }
}

impl PartialEq for Globs {
    fn eq(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}
