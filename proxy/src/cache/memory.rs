//! Stored responses in bounded memory.

use std::hash::RandomState;
use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use offramp_policy::{Holdings, ObjectId};
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::{Key, Stored};

const MAX_VARIANTS: usize = 16;

/// Keeps an object in this node's summary for as long as it lives.
struct Listing {
    object: ObjectId,
    holdings: Arc<Mutex<Holdings>>,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.holdings.lock().remove(self.object);
    }
}

struct Object {
    /// Newest first.
    variants: Vec<Arc<Stored>>,
    listing: Listing,
}

#[derive(Clone)]
struct Footprint;

impl Weighter<Key, Object> for Footprint {
    fn weight(&self, key: &Key, object: &Object) -> u64 {
        let variant = |stored: &Arc<Stored>| {
            let fields =
                stored.headers.iter().map(|(name, value)| 128 + name.as_str().len() + value.len());
            size_of::<Stored>() + stored.selector.len() + stored.body.len() + fields.sum::<usize>()
        };
        (key.0.len() + object.variants.iter().map(variant).sum::<usize>()) as u64
    }
}

pub struct Memory {
    objects: Cache<Key, Object, Footprint, RandomState>,
    holdings: Arc<Mutex<Holdings>>,
}

impl Memory {
    pub fn new(capacity: u64, holdings: Arc<Mutex<Holdings>>) -> Self {
        Self {
            objects: Cache::with(capacity, Footprint, RandomState::new(), Default::default()),
            holdings,
        }
    }

    pub fn find(&mut self, key: &Key, request: &HeaderMap, now: SystemTime) -> Option<Arc<Stored>> {
        let stored = self
            .objects
            .get(key)?
            .variants
            .iter()
            .find(|stored| stored.selector.matches(request))?;
        (stored.freshness.left(now) > 0).then(|| stored.clone())
    }

    pub fn insert(&mut self, key: Key, stored: Stored) {
        let (old, listing) = match self.objects.remove(&key) {
            Some((_, Object { variants, listing })) => (variants, listing),
            None => {
                self.holdings.lock().add(key.id());
                (Vec::new(), Listing { object: key.id(), holdings: self.holdings.clone() })
            }
        };
        let stored = Arc::new(stored);
        let others = old.into_iter().filter(|old| old.selector != stored.selector);
        let variants = [stored.clone()].into_iter().chain(others).take(MAX_VARIANTS).collect();
        self.objects.insert(key, Object { variants, listing });
    }

    pub fn remove(&mut self, key: &Key) {
        self.objects.remove(key);
    }

    pub fn sweep(&mut self, now: SystemTime) {
        self.objects.retain(|_, object| {
            object.variants.iter().any(|stored| stored.freshness.left(now) > 0)
        });
    }

    pub fn usage(&self) -> (usize, u64) {
        (self.objects.len(), self.objects.weight())
    }
}
