//! The slices that are being fetched, so that concurrent readers share each fetch.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::Failure;
use super::run::Line;
use crate::disk::format::Digest;
use crate::spool::{End, Spool};
use crate::stored::Layout;

/// An edition, an index, and the [depth](crate::Query::depth) of the query.
type Name = (u64, u64, usize);

#[derive(Default)]
pub struct Arrivals(Mutex<HashMap<Name, Arc<Arrival>>>);

pub struct Arrival {
    pub index: u64,
    pub spool: Arc<Spool>,
    /// Not set if the fetch was only given up.
    pub failure: OnceLock<Failure>,
    /// Set before the slice's last bytes can be read.
    pub checksum: OnceLock<u32>,
    pub line: Weak<Line>,
}

impl Arrival {
    /// Of what has arrived so far.
    pub fn digest(&self) -> Digest {
        // In this order, since the chunks go to a file once the checksum is set.
        let chunks = self.spool.chunks();
        match self.checksum.get().zip(self.spool.len()) {
            Some((&checksum, len)) => Digest { len, checksum },
            None => Digest::of(&chunks),
        }
    }
}

/// The duty to fetch one slice. Dropping it cuts what has not arrived.
pub struct Claim {
    arrivals: Arc<Arrivals>,
    name: Name,
    pub arrival: Arc<Arrival>,
}

impl Arrivals {
    pub fn get(&self, layout: Layout, index: u64, depth: usize) -> Option<Arc<Arrival>> {
        self.0.lock().get(&(layout.edition, index, depth)).cloned()
    }

    /// Claims slices up to the first that another has claimed, or that `is_held`. A slice is held
    /// before its claim ends, so none is fetched twice.
    pub fn claim(
        self: &Arc<Self>,
        layout: Layout,
        indices: Range<u64>,
        depth: usize,
        line: &Arc<Line>,
        is_held: impl Fn(u64) -> bool,
    ) -> Vec<Claim> {
        let mut all = self.0.lock();
        let claim = |index: u64| {
            let name = (layout.edition, index, depth);
            let Entry::Vacant(place) = all.entry(name) else { return None };
            if is_held(index) {
                return None;
            }
            let bytes = layout.extent().bytes(index..index + 1);
            let spool = Spool::new(Some(bytes.end - bytes.start));
            let (failure, checksum) = (OnceLock::new(), OnceLock::new());
            let arrival = Arrival { index, spool, failure, checksum, line: Arc::downgrade(line) };
            let arrival = place.insert(Arc::new(arrival)).clone();
            Some(Claim { arrivals: self.clone(), name, arrival })
        };
        indices.map_while(claim).collect()
    }

    /// Lets another reader claim it, and the slices that wait behind it for the same response.
    pub fn withdraw(&self, layout: Layout, arrival: &Arrival, depth: usize) {
        let mut all = self.0.lock();
        for index in arrival.index.. {
            match all.entry((layout.edition, index, depth)) {
                Entry::Occupied(found) if found.get().line.ptr_eq(&arrival.line) => found.remove(),
                _ => break,
            };
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Entry::Occupied(found) = self.arrivals.0.lock().entry(self.name)
            && Arc::ptr_eq(found.get(), &self.arrival)
        {
            found.remove();
        }
        self.arrival.spool.finish(End::Cut);
    }
}
