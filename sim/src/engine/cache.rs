//! A node's cache: what it holds, least recently used out first, and what the others believe it holds.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use lru::LruCache;
use offramp_policy::ObjectId;

/// One slice. An object that is stored whole has only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Piece {
    pub object: u32,
    pub index: u64,
}

pub struct Cache {
    capacity: Option<u64>,
    bytes: u64,
    /// By object: whether its first piece is held. Most lookups need no more.
    firsts: Vec<bool>,
    /// The other pieces.
    later: BTreeSet<Piece>,
    sizes: LruCache<Piece, u64>,
    /// For a router that gives up objects by their ids.
    numbers: Option<HashMap<ObjectId, u32>>,
    /// With delayed summaries: what they still say of the pieces that have come or gone since.
    stale: Option<HashMap<Piece, bool>>,
}

impl Cache {
    pub fn new(capacity: Option<u64>, has_summary: bool, evicts_by_id: bool) -> Self {
        Self {
            capacity,
            bytes: 0,
            firsts: Vec::new(),
            later: BTreeSet::new(),
            sizes: LruCache::unbounded(),
            numbers: evicts_by_id.then(HashMap::new),
            stale: has_summary.then(HashMap::new),
        }
    }

    pub fn has(&self, piece: Piece) -> bool {
        match piece.index {
            0 => self.firsts.get(piece.object as usize) == Some(&true),
            _ => self.later.contains(&piece),
        }
    }

    /// The same, as a use of it.
    pub fn get(&mut self, piece: Piece) -> bool {
        let has = self.has(piece);
        if has && self.capacity.is_some() {
            self.sizes.promote(&piece);
        }
        has
    }

    pub fn is_listed(&self, piece: Piece) -> bool {
        let said = self.stale.as_ref().and_then(|stale| stale.get(&piece).copied());
        said.unwrap_or_else(|| self.has(piece))
    }

    /// The slices of its object that are held after `piece`.
    fn after(&self, piece: Piece) -> impl Iterator<Item = u64> {
        let next = Piece { index: piece.index + 1, ..piece };
        self.later.range(next..=Piece { index: u64::MAX, ..piece }).map(|piece| piece.index)
    }

    /// The runs of slices that are held after `piece`, and before the slice `end`.
    pub fn runs_after(&self, piece: Piece, end: u64) -> Vec<Range<u64>> {
        let mut runs = Vec::<Range<u64>>::new();
        for index in self.after(piece).take_while(|index| *index < end) {
            match runs.last_mut() {
                Some(run) if run.end == index => run.end += 1,
                _ => runs.push(index..index + 1),
            }
        }
        runs
    }

    /// False if it is larger than the cache.
    pub fn insert(&mut self, id: ObjectId, piece: Piece, size: u64) -> bool {
        let capacity = self.capacity.unwrap_or(u64::MAX);
        self.remove(piece);
        if size > capacity {
            return false;
        }
        while self.bytes > capacity - size && self.remove_oldest() {}
        self.sizes.push(piece, size);
        self.bytes += size;
        self.mark(piece, true);
        if let Some(numbers) = &mut self.numbers {
            numbers.insert(id, piece.object);
        }
        true
    }

    /// Makes a piece that is held at least this long, and returns what that adds.
    pub fn grow(&mut self, id: ObjectId, piece: Piece, size: u64) -> u64 {
        let added = self.sizes.peek(&piece).map_or(0, |old| size.saturating_sub(*old));
        if added > 0 {
            self.insert(id, piece, size);
        }
        added
    }

    pub fn evict(&mut self, id: ObjectId) {
        let Some(object) = self.numbers.as_mut().and_then(|numbers| numbers.remove(&id)) else {
            return;
        };
        let later: Vec<u64> = self.after(Piece { object, index: 0 }).collect();
        for index in [0].into_iter().chain(later) {
            self.remove(Piece { object, index });
        }
    }

    fn remove(&mut self, piece: Piece) {
        if self.has(piece) {
            self.bytes -= self.sizes.pop(&piece).unwrap_or(0);
            self.mark(piece, false);
        }
    }

    fn remove_oldest(&mut self) -> bool {
        self.sizes.peek_lru().map(|(piece, _)| *piece).map(|piece| self.remove(piece)).is_some()
    }

    pub fn clear(&mut self) {
        while self.remove_oldest() {}
    }

    fn mark(&mut self, piece: Piece, is_held: bool) {
        if let Some(stale) = &mut self.stale {
            stale.entry(piece).or_insert(!is_held);
        }
        if piece.index == 0 {
            let object = piece.object as usize;
            self.firsts.resize(self.firsts.len().max(object + 1), false);
            self.firsts[object] = is_held;
        } else if is_held {
            self.later.insert(piece);
        } else {
            self.later.remove(&piece);
        }
    }

    /// Tells the others what has changed.
    pub fn publish(&mut self) {
        if let Some(stale) = self.stale.as_mut().filter(|stale| !stale.is_empty()) {
            *stale = HashMap::new();
        }
    }
}
