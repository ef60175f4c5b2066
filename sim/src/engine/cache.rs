//! A border's cache: what it holds, least recently used out first, and what the others believe it holds.

use lru::LruCache;
use offramp_policy::ObjectId;

use crate::trace::Request;

pub struct Cache {
    capacity: Option<u64>,
    bytes: u64,
    /// By object: its id while it is held.
    held: Vec<Option<ObjectId>>,
    /// Each one's number and size.
    contents: LruCache<ObjectId, (u32, u64)>,
    /// With delayed summaries: what they list, and the objects that have come or gone since.
    summary: Option<(Vec<bool>, Vec<u32>)>,
}

impl Cache {
    pub fn new(capacity: Option<u64>, has_summary: bool) -> Self {
        Self {
            capacity,
            bytes: 0,
            held: Vec::new(),
            contents: LruCache::unbounded(),
            summary: has_summary.then(Default::default),
        }
    }

    fn id(&self, object: u32) -> Option<ObjectId> {
        *self.held.get(object as usize)?
    }

    pub fn get(&mut self, object: u32) -> bool {
        let id = self.id(object);
        if let Some((id, _)) = id.zip(self.capacity) {
            self.contents.promote(&id);
        }
        id.is_some()
    }

    pub fn is_listed(&self, object: u32) -> bool {
        self.summary.as_ref().map_or_else(
            || self.id(object).is_some(),
            |(listed, _)| listed.get(object as usize) == Some(&true),
        )
    }

    /// False if it is larger than the cache.
    pub fn insert(&mut self, request: &Request) -> bool {
        let capacity = self.capacity.unwrap_or(u64::MAX);
        if request.bytes > capacity {
            return false;
        }
        self.evict(request.subject.object);
        while self.bytes > capacity - request.bytes && self.evict_oldest() {}
        self.contents.push(request.subject.object, (request.object, request.bytes));
        self.bytes += request.bytes;
        self.mark(request.object, Some(request.subject.object));
        true
    }

    pub fn evict(&mut self, id: ObjectId) {
        if let Some((object, bytes)) = self.contents.pop(&id) {
            self.bytes -= bytes;
            self.mark(object, None);
        }
    }

    fn evict_oldest(&mut self) -> bool {
        self.contents.peek_lru().map(|(id, _)| *id).map(|id| self.evict(id)).is_some()
    }

    pub fn clear(&mut self) {
        while self.evict_oldest() {}
    }

    fn mark(&mut self, object: u32, id: Option<ObjectId>) {
        let index = object as usize;
        self.held.resize(self.held.len().max(index + 1), None);
        self.held[index] = id;
        if let Some((_, changed)) = &mut self.summary {
            changed.push(object);
            // Or a long delay would let the list grow with the requests.
            if changed.len() > 2 * self.held.len() {
                changed.sort_unstable();
                changed.dedup();
            }
        }
    }

    /// Tells the others what has changed.
    pub fn publish(&mut self) {
        if let Some((listed, changed)) = &mut self.summary {
            listed.resize(self.held.len(), false);
            changed
                .drain(..)
                .for_each(|object| listed[object as usize] = self.held[object as usize].is_some());
        }
    }
}
