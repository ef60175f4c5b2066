//! Which slices of each object are here, and what peers are told of them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use offramp_policy::{Extent, Holdings, ObjectId};
use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::rules::Millis;
use crate::stored::{Head, Slot};

pub struct Catalog {
    pub holdings: Arc<Mutex<Holdings>>,
    /// By the outline's slot. None is empty.
    shelves: Mutex<HashMap<Slot, Shelf>>,
}

#[derive(Default)]
struct Shelf {
    held: RangeSet<u64>,
    /// With when it goes stale. Peers are told only while it is known.
    fresh: Option<(Extent, Millis)>,
    listed: Vec<ObjectId>,
}

impl Catalog {
    pub fn new(holdings: Arc<Mutex<Holdings>>) -> Self {
        Self { holdings, shelves: Mutex::default() }
    }

    /// It ignores any slot but a slice's, as does [`Self::remove`].
    pub fn add(&self, slot: Slot) {
        let Some((outline, index)) = slot.as_slice() else { return };
        let mut shelves = self.shelves.lock();
        let shelf = shelves.entry(outline).or_default();
        shelf.held.insert(index..index + 1);
        self.list(outline, shelf);
    }

    pub fn remove(&self, slot: Slot) {
        let Some((outline, index)) = slot.as_slice() else { return };
        let mut shelves = self.shelves.lock();
        let Some(shelf) = shelves.get_mut(&outline) else { return };
        shelf.held.remove(index..index + 1);
        self.list(outline, shelf);
        if shelf.held.is_empty() {
            shelves.remove(&outline);
        }
    }

    /// Tells whose slices they are.
    pub fn describe(&self, outline: &Head, now: Millis) {
        let (Some(layout), slot) = (outline.layout(), outline.slot()) else { return };
        let fresh =
            Some((layout.extent(), outline.freshness.expires())).filter(|(_, until)| now < *until);
        if let Some(shelf) = self.shelves.lock().get_mut(&slot).filter(|shelf| shelf.fresh != fresh)
        {
            shelf.fresh = fresh;
            self.list(slot, shelf);
        }
    }

    pub fn undescribed(&self) -> Vec<Slot> {
        let shelves = self.shelves.lock();
        shelves.iter().filter(|(_, shelf)| shelf.fresh.is_none()).map(|(slot, _)| *slot).collect()
    }

    pub fn unlist_stale(&self, now: Millis) {
        for (slot, shelf) in self.shelves.lock().iter_mut() {
            if shelf.fresh.take_if(|(_, until)| *until <= now).is_some() {
                self.list(*slot, shelf);
            }
        }
    }

    fn list(&self, slot: Slot, shelf: &mut Shelf) {
        let names = match shelf.fresh.filter(|_| !slot.is_variant) {
            Some((extent, _)) => ObjectId(slot.hash).blocks_of(extent, shelf.held.iter().cloned()),
            None => Vec::new(),
        };
        let mut holdings = self.holdings.lock();
        // In this order, a name that stays is never withdrawn.
        names.iter().for_each(|name| holdings.add(*name));
        shelf.listed.iter().for_each(|name| holdings.remove(*name));
        shelf.listed = names;
    }

    pub fn has_slices(&self, outline: Slot) -> bool {
        self.shelves.lock().contains_key(&outline)
    }

    /// The runs of indices that are held, of those in `within`.
    pub fn runs(&self, outline: Slot, within: Range<u64>) -> Vec<Range<u64>> {
        let shelves = self.shelves.lock();
        let runs =
            shelves.get(&outline).into_iter().flat_map(|shelf| shelf.held.overlapping(&within));
        runs.map(|run| run.start.max(within.start)..run.end.min(within.end)).collect()
    }

    pub fn slots(&self, outline: Slot) -> Vec<Slot> {
        let indices = self.runs(outline, 0..u64::MAX).into_iter().flatten();
        indices.map(|index| outline.slice(index)).collect()
    }

    /// Of all objects.
    pub fn slices(&self) -> u64 {
        let shelves = self.shelves.lock();
        shelves.values().flat_map(|shelf| shelf.held.iter()).map(|run| run.end - run.start).sum()
    }
}
