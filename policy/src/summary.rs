//! Who holds what. A summary is a set of 32-bit fingerprints, kept up to date by deltas.
//! A peer with `n` objects is wrongly believed to hold a given other one with chance `n / 2^32`.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::ObjectId;

/// Bytes, not an integer, so that no encoding spends a fifth byte on it.
type Fingerprint = [u8; 4];

impl ObjectId {
    /// The object's name in a summary or a directory.
    pub fn fingerprint(self) -> Fingerprint {
        (self.0 as u32).to_le_bytes()
    }
}

/// Changes to a summary. Applying one twice does no harm.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub added: Vec<Fingerprint>,
    pub removed: Vec<Fingerprint>,
}

impl Delta {
    /// The most fingerprints in one delta, so that other messages can pass between two.
    const MAX_LEN: usize = 2048;

    fn batches(changes: impl Iterator<Item = (Fingerprint, bool)>) -> Vec<Self> {
        let mut batches: Vec<Self> = Vec::new();
        for (index, (fingerprint, held)) in changes.enumerate() {
            batches.resize_with(index / Self::MAX_LEN + 1, Self::default);
            let batch = &mut batches[index / Self::MAX_LEN];
            if held { &mut batch.added } else { &mut batch.removed }.push(fingerprint);
        }
        batches
    }
}

/// A node's own objects, and what has changed since it last told its peers.
#[derive(Default)]
pub struct Holdings {
    counts: HashMap<Fingerprint, u32>,
    changed: BTreeSet<Fingerprint>,
}

impl Holdings {
    pub fn add(&mut self, object: ObjectId) {
        let count = self.counts.entry(object.fingerprint()).or_default();
        *count += 1;
        if *count == 1 {
            self.changed.insert(object.fingerprint());
        }
    }

    /// Undoes one `add`.
    pub fn remove(&mut self, object: ObjectId) {
        let fingerprint = object.fingerprint();
        let Some(count) = self.counts.get_mut(&fingerprint) else { return };
        *count -= 1;
        if *count == 0 {
            self.counts.remove(&fingerprint);
            self.changed.insert(fingerprint);
        }
    }

    pub fn may_hold(&self, object: ObjectId) -> bool {
        self.counts.contains_key(&object.fingerprint())
    }

    /// What has changed since the last call. Nothing, if nothing has.
    pub fn take_changes(&mut self) -> Vec<Delta> {
        let changed = std::mem::take(&mut self.changed).into_iter();
        Delta::batches(changed.map(|changed| (changed, self.counts.contains_key(&changed))))
    }

    /// Everything held, for a peer whose summary is empty.
    pub fn snapshot(&self) -> Vec<Delta> {
        Delta::batches(self.counts.keys().map(|&held| (held, true)))
    }
}

/// What one peer is believed to hold.
#[derive(Default)]
pub struct Summary(HashSet<Fingerprint>);

impl Summary {
    pub fn apply(&mut self, delta: &Delta) {
        self.0.extend(&delta.added);
        for fingerprint in &delta.removed {
            self.0.remove(fingerprint);
        }
    }

    pub fn may_hold(&self, object: ObjectId) -> bool {
        self.0.contains(&object.fingerprint())
    }

    pub fn objects(&self) -> usize {
        self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn object_stays_listed_when_its_twin_goes() {
        let (mut holdings, mut summary) = (Holdings::default(), Summary::default());
        let (object, twin) = (ObjectId(5), ObjectId(5 + (1 << 32)));
        holdings.add(object);
        holdings.add(twin);
        holdings.remove(twin);
        holdings.take_changes().iter().for_each(|delta| summary.apply(delta));
        assert!(summary.may_hold(object));
    }

    #[test]
    fn deltas_follow_change_not_size() {
        let mut holdings = Holdings::default();
        (0..5000).for_each(|object| holdings.add(ObjectId(object)));
        assert_eq!(holdings.take_changes().len(), 3);
        assert_eq!(holdings.take_changes(), []);
        holdings.remove(ObjectId(1));
        assert_eq!(holdings.take_changes(), [Delta { added: vec![], removed: vec![[1, 0, 0, 0]] }]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn peer_that_joins_at_any_time_converges(
            steps in prop::collection::vec((0..20u64, any::<bool>()), 1..100),
            joins_at in 0..100usize,
        ) {
            let (mut holdings, mut summary) = (Holdings::default(), Summary::default());
            let mut held = HashSet::new();
            let joins_at = joins_at % steps.len();
            for (step, &(object, publish)) in steps.iter().enumerate() {
                if held.remove(&object) {
                    holdings.remove(ObjectId(object));
                } else {
                    held.insert(object);
                    holdings.add(ObjectId(object));
                }
                if step == joins_at {
                    summary = Summary::default();
                    holdings.snapshot().iter().for_each(|delta| summary.apply(delta));
                }
                if publish || step + 1 == steps.len() {
                    holdings.take_changes().iter().for_each(|delta| summary.apply(delta));
                }
            }
            for object in 0..20 {
                prop_assert_eq!(summary.may_hold(ObjectId(object)), held.contains(&object));
            }
        }
    }
}
