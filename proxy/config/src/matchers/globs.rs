//! Patterns in which `*` stands for any bytes.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;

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
    let middle = rest.strip_suffix(last);
    middle
        .and_then(|middle| {
            parts
                .filter(|part| !part.is_empty())
                .try_fold(middle, |rest, part| Some(&rest[after(rest, part)?..]))
        })
        .is_some()
}

#[derive(Clone, Debug, Default)]
pub struct Globs {
    patterns: Vec<Vec<u8>>,
    index: Option<Box<Index>>,
}

/// Each pattern is filed under the rarest of its literal parts. One pass over a text finds the
/// parts that are in it, and only their patterns are tried.
#[derive(Clone, Debug)]
struct Index {
    parts: AhoCorasick,
    by_part: Vec<Vec<usize>>,
    /// The first pattern that has no literal part.
    fallback: Option<usize>,
}

fn literal_parts(pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    pattern.split(|&byte| byte == b'*').filter(|part| !part.is_empty())
}

impl Index {
    fn of(patterns: &[Vec<u8>]) -> Option<Self> {
        let mut uses: HashMap<&[u8], usize> = HashMap::new();
        for part in patterns.iter().flat_map(|pattern| literal_parts(pattern)) {
            *uses.entry(part).or_default() += 1;
        }
        let mut filed: HashMap<&[u8], Vec<usize>> = HashMap::new();
        let mut fallback = None;
        for (number, pattern) in patterns.iter().enumerate() {
            match literal_parts(pattern).min_by_key(|part| (uses[part], usize::MAX - part.len())) {
                Some(rarest) => filed.entry(rarest).or_default().push(number),
                None if pattern.is_empty() => {}
                None => fallback = fallback.or(Some(number)),
            }
        }
        let (parts, by_part): (Vec<_>, _) = filed.into_iter().unzip();
        Some(Self { parts: AhoCorasick::new(parts).ok()?, by_part, fallback })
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
        let Some(index) = self.index.as_ref().filter(|_| !text.is_empty()) else {
            return self.patterns.iter().position(|pattern| glob(pattern, text));
        };
        let mut parts: Vec<usize> =
            index.parts.find_overlapping_iter(text).map(|part| part.pattern().as_usize()).collect();
        // A text that repeats a part must not have its patterns tried again and again.
        parts.sort_unstable();
        parts.dedup();
        let candidates = parts.iter().flat_map(|part| &index.by_part[*part]).copied();
        candidates.filter(|number| glob(&self.patterns[*number], text)).chain(index.fallback).min()
    }
}

impl PartialEq for Globs {
    fn eq(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}
