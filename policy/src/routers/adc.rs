//! `adc`: adaptive distributed caching (Tsui, Kaiser and Liu). Nodes agree on where an object is
//! by learning who resolved it, and each stores the objects that it is asked for most often.
//!
//! Time is this node's count of requests. An entry's age is `(average + (now - last)) / 2`. All
//! age alike, so a table ordered by `average - last` stays in order, and each step takes O(log n).

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use rand::RngExt;

use super::{Random, Routing, siblings};
use crate::{
    Miss, Neighbour, NodeId, ObjectId, RouteFeedback, Rules, Score, Subject, Tables, Topic,
};

/// The multiple table lies between these two.
const SINGLE: usize = 0;
const CACHING: usize = 2;

#[derive(Clone, Copy)]
struct Entry {
    table: usize,
    /// Its place in that table. The highest is the worst.
    rank: i64,
    last: i64,
    /// The time between requests, once there have been two.
    average: Option<i64>,
    location: Option<NodeId>,
}

pub struct Adc {
    node: NodeId,
    now: i64,
    entries: HashMap<ObjectId, Entry>,
    tables: [BTreeSet<(i64, ObjectId)>; 3],
    capacities: [usize; 3],
    evicted: Option<ObjectId>,
}

impl Adc {
    pub fn new(node: NodeId, Tables { single, multiple, caching }: Tables) -> Self {
        Self {
            node,
            now: 0,
            entries: HashMap::new(),
            tables: Default::default(),
            capacities: [single, multiple, caching],
            evicted: None,
        }
    }

    /// The object's entry after one more request. It moves up if it beats the worst there.
    fn requested(&self, object: ObjectId) -> Entry {
        let now = self.now + 1;
        let Some(old) = self.entries.get(&object) else {
            return Entry { table: SINGLE, rank: 0, last: now, average: None, location: None };
        };
        let gap = now - old.last;
        let average = old.average.map_or(gap, |average| (average + gap) / 2);
        let above = CACHING.min(old.table + 1);
        let has_room = self.tables[above].len() < self.capacities[above];
        let is_promoted =
            has_room || self.tables[above].last().is_some_and(|(worst, _)| average - now < *worst);
        let table = if is_promoted { above } else { old.table };
        Entry { table, last: now, average: Some(average), ..*old }
    }

    fn score(&self, entry: &Entry) -> Score {
        let mut figures =
            vec![(["in_single_table", "in_multiple_table", "in_caching_table"][entry.table], 1.0)];
        figures.extend(entry.location.map(|_| ("is_location", 1.0)));
        figures.extend(
            entry.average.map(|average| ("age", (average + self.now - entry.last) as f64 / 2.0)),
        );
        Score { node: entry.location.filter(|node| *node != self.node), figures }
    }

    /// Puts an entry in its table, and the one that this pushes out in the table below.
    fn place(&mut self, object: ObjectId, mut entry: Entry) {
        // The single table is in order of arrival.
        entry.rank =
            if entry.table == SINGLE { -self.now } else { entry.average.unwrap_or(0) - entry.last };
        self.entries.insert(object, entry);
        let table = &mut self.tables[entry.table];
        table.insert((entry.rank, object));
        if table.len() > self.capacities[entry.table]
            && let Some((_, worst)) = table.pop_last()
            && let Some(pushed) = self.entries.remove(&worst).filter(|pushed| pushed.table > SINGLE)
        {
            if pushed.table == CACHING {
                self.evicted = Some(worst);
            }
            self.place(worst, Entry { table: pushed.table - 1, ..pushed });
        }
    }
}

impl Routing for Adc {
    fn next_hop<'a>(
        &self,
        miss: &Miss<'a>,
        _: &[NodeId],
        random: &mut Random,
    ) -> Option<&'a Neighbour> {
        let location = self.entries.get(&miss.subject.object).and_then(|entry| entry.location);
        if location == Some(self.node) {
            return None;
        }
        let known = siblings(miss).find(|sibling| Some(sibling.node) == location);
        // One past the last sibling is the origin.
        known.or_else(|| siblings(miss).nth(random.random_range(0..=siblings(miss).count())))
    }

    fn keeps(&self, subject: Subject, _: &mut Random) -> bool {
        self.requested(subject.object).table == CACHING
    }

    fn saw(&mut self, Subject { object, .. }: Subject) {
        let entry = self.requested(object);
        self.now += 1;
        if let Some(old) = self.entries.get(&object) {
            self.tables[old.table].remove(&(old.rank, object));
        }
        self.place(object, entry);
    }

    fn take_evicted(&mut self) -> Option<ObjectId> {
        self.evicted.take()
    }

    fn learn(&mut self, feedback: &RouteFeedback, _: Duration) {
        if let Some(entry) = self.entries.get_mut(&feedback.subject.object) {
            entry.location = feedback.resolver;
        }
    }

    fn scores(&self, _: &Rules, miss: &Miss<'_>) -> Vec<Score> {
        self.entries.get(&miss.subject.object).map(|entry| self.score(entry)).into_iter().collect()
    }

    fn table(&self, limit: usize) -> Vec<(Topic, Score)> {
        let best_first = self.tables.iter().rev().flatten().take(limit);
        let row = |object: &ObjectId| {
            Some((Topic::Object(*object), self.score(self.entries.get(object)?)))
        };
        best_first.filter_map(|(_, object)| row(object)).collect()
    }

    fn entries(&self) -> usize {
        self.entries.len()
    }
}
