//! A request for an object that is stored in slices. Its response goes in legs.

use std::ops::Range;

use offramp_policy::{Decision, Extent, FetchReason, Source};

use super::asking::{Found, Supply};
use super::cache::Piece;
use super::{Engine, Want};

/// A fetch takes at most this many slices.
const MAX_RUN: u64 = 8;
/// A closed range of up to this many slices is fetched at once.
const AT_ONCE: u64 = 4;

/// One reader of an object: a client, or a node that fetches.
#[derive(Clone, Copy)]
pub struct Reading {
    pub extent: Extent,
    pub start: u64,
    /// Where it leaves.
    pub stop: u64,
    /// Where its request ends.
    pub end: u64,
    pub is_closed: bool,
}

impl Reading {
    /// One that takes all of `bytes`.
    fn of(extent: Extent, bytes: Range<u64>) -> Self {
        Self { extent, start: bytes.start, stop: bytes.end, end: bytes.end, is_closed: true }
    }

    fn index(&self, offset: u64) -> u64 {
        offset / self.extent.slice
    }

    /// How many slices a fetch takes that starts while the reader is at `position`.
    fn run_len(&self, position: u64) -> u64 {
        let slices = self.extent.indices(self.start..self.end);
        match slices.end - slices.start {
            all @ ..=AT_ONCE if self.is_closed => all,
            _ => ((self.index(position) - self.index(self.start)) / 2).clamp(1, MAX_RUN),
        }
    }
}

/// Where a node's fetches go.
#[derive(Clone, Copy)]
enum Upstream<'a> {
    Found(&'a Found),
    /// Wherever the policy says, for each run.
    Routed,
}

impl Engine<'_> {
    pub(super) fn serve_in_legs(&mut self, want: Want<'_>, reading: Reading) {
        let request = want.request;
        let entry = usize::from(request.border);
        let mut at = reading.start;
        while at < reading.stop {
            let want = want.at(reading.index(at));
            // A router sees one hit for a request, and not one for each slice.
            if at == reading.start {
                self.hits(entry, want);
            }
            let reached = self.send_stored(entry, want, reading, at..reading.stop);
            if reached > at {
                self.ledger.send(entry, reached - at);
                at = reached;
            } else {
                at = self.leg(want, reading, at);
            }
        }
    }

    /// Sends from the missing slice at `at` on, and returns how far that has come.
    fn leg(&mut self, want: Want<'_>, reading: Reading, at: u64) -> u64 {
        let request = want.request;
        let entry = usize::from(request.border);
        let object = request.subject.object;
        let extent = reading.extent;
        let next_run =
            self.caches[entry].next_run(want.piece(), extent.indices(at..reading.end).end);
        let wanted = at..next_run.map_or(reading.end, |index| index * extent.slice);
        let (decision, until, is_first) = self.decide_leg(want, extent, wanted);
        let is_cold = decision.handoff.is_ok() || !decision.store;
        let rest = Reading { stop: reading.stop.min(until), end: until, ..reading };
        if !is_cold && !is_first {
            return self.fetch_leg(want, reading, at..until, Upstream::Routed);
        }
        let offered = self.ask(entry, want, decision.source, &[]);
        let (reached, referred) = match offered {
            Some(target) if decision.handoff.is_ok() => {
                let reached = self.supply(&target, want, Reading { start: at, ..rest });
                self.hand_off(target.node, request, reached - at);
                (reached, reached)
            }
            offered => {
                let found =
                    offered.unwrap_or_else(|| self.resolve(entry, want, decision.fallback, &[]));
                if decision.store {
                    (self.fetch_leg(want, reading, at..until, Upstream::Found(&found)), at)
                } else {
                    let reached = self.relay(entry, &found, want, Reading { start: at, ..rest });
                    self.ledger.fetch();
                    self.ledger.send(entry, reached - at);
                    (reached, reached)
                }
            }
        };
        let policy = &mut self.borders[entry].policy;
        if is_first {
            policy.refer(object, at..referred);
        } else {
            policy.retract(object, referred..until);
        }
        reached
    }

    /// The decision, where it ends, and whether it is the object's first, which the policy has not counted.
    fn decide_leg(
        &mut self,
        want: Want<'_>,
        extent: Extent,
        wanted: Range<u64>,
    ) -> (Decision, u64, bool) {
        let want = Want { size: wanted.end - wanted.start, ..want };
        let entry = usize::from(want.request.border);
        let object = want.request.subject.object;
        let rules = self.settings.rules;
        let has_shield = self.has_shield;
        let leg = self.consult_entry(want, |policy, miss, waits| {
            let leg = policy.decide_leg(&rules, miss, waits, wanted.clone())?;
            let decision =
                if has_shield { policy.shield(&rules, miss, leg.decision) } else { leg.decision };
            Some((decision, leg.until, false))
        });
        leg.unwrap_or_else(|| {
            let now = self.ledger.now();
            if want.index > 0 {
                self.borders[entry].policy.overlook(object, now);
            }
            let decision = self.decide(want);
            // Another length would be another version, and a log may show the length only by and by.
            let extent = Extent { len: u64::MAX / 2, ..extent };
            self.borders[entry].policy.observe_slices(object, extent, u64::MAX, now);
            let store = decision.store && decision.handoff != Err(FetchReason::TooSmall);
            (Decision { store, ..decision }, wanted.end, true)
        })
    }

    /// The entry fetches and stores the slices of `leg`, as far as the client reads.
    fn fetch_leg(
        &mut self,
        want: Want<'_>,
        reading: Reading,
        leg: Range<u64>,
        upstream: Upstream<'_>,
    ) -> u64 {
        let entry = usize::from(want.request.border);
        let reached = self.fill(entry, upstream, want, reading, leg.clone());
        self.ledger.fetch();
        self.ledger.send(entry, reached - leg.start);
        reached
    }

    /// How far `node`'s own copy goes, from the start of `bytes` on.
    fn send_stored(
        &mut self,
        node: usize,
        want: Want<'_>,
        reading: Reading,
        bytes: Range<u64>,
    ) -> u64 {
        let mut at = bytes.start;
        while at < bytes.end {
            let piece = want.at(reading.index(at)).piece();
            if !self.caches[node].get(piece) {
                break;
            }
            let slice = reading.extent.bytes(piece.index..piece.index + 1);
            self.top_up(node, want, piece, slice.end - slice.start);
            at = slice.end.min(bytes.end);
        }
        at
    }

    /// Has a node get ready what is read of it. A copy may end before the reader does.
    fn supply(&mut self, found: &Found, want: Want<'_>, reading: Reading) -> u64 {
        let Reading { start, stop, end, extent, .. } = reading;
        let (upstream, stores) = match &found.supply {
            Supply::Origin => {
                self.ledger.ask_origin(stop - start);
                return stop;
            }
            // It had the first slice when it answered, whatever it has given up since.
            Supply::Copy => {
                let first = extent.bytes(extent.indices(start..start + 1)).end.min(stop);
                return self.send_stored(found.node, want, reading, start..stop).max(first);
            }
            Supply::Behind { upstream, stores } => (upstream, *stores),
        };
        let mut at = start;
        while at < stop {
            at = match self.send_stored(found.node, want, reading, at..stop) {
                reached if reached > at => reached,
                _ if stores => {
                    self.fill(found.node, Upstream::Found(upstream), want, reading, at..end)
                }
                _ => self.relay(found.node, upstream, want, Reading { start: at, ..reading }),
            };
        }
        stop
    }

    /// Brings to `node` what is read, and no more.
    fn relay(&mut self, node: usize, found: &Found, want: Want<'_>, reading: Reading) -> u64 {
        let reached = self.supply(found, want, reading);
        let cost = self.settings.costs.fetch(reached - reading.start);
        self.ledger.transfer(found.node, node, cost, want.request);
        reached
    }

    /// `node` stores runs of the missing slices at the start of `leg`, one run ahead of the reader.
    /// Returns how far the reader has come.
    fn fill(
        &mut self,
        node: usize,
        upstream: Upstream<'_>,
        want: Want<'_>,
        reading: Reading,
        leg: Range<u64>,
    ) -> u64 {
        let extent = reading.extent;
        let Range { start: first, end: last } = extent.indices(leg.clone());
        let stop = reading.stop.min(leg.end);
        let is_missing = |engine: &Self, index: u64| {
            index < last && !engine.caches[node].has(want.at(index).piece())
        };
        let mut index = first;
        // Where the reader is when the next fetch starts.
        let mut position = leg.start;
        while position < stop && is_missing(self, index) {
            let len = (index..index + reading.run_len(position))
                .take_while(|index| is_missing(self, *index))
                .count();
            let run = extent.bytes(index..index + len as u64);
            let before = self.ledger.waited();
            let routed;
            let found = match upstream {
                Upstream::Found(found) if index == first => found,
                Upstream::Found(found) => {
                    routed = self.ask_again(node, found, want.at(index));
                    &routed
                }
                Upstream::Routed => {
                    routed = self.route_run(node, want.at(index));
                    &routed
                }
            };
            // The reader waits for the first answer, and for the bytes that it reads.
            if index > first {
                self.ledger.set_waited(before);
            }
            let reached = self.relay(node, found, want, Reading::of(extent, run.clone()));
            if run.start >= stop {
                self.ledger.set_waited(before);
            }
            self.store(node, want, extent, run.start..reached);
            index = extent.indices(run.start..reached).end;
            position = position.max(run.start);
        }
        extent.bytes(first..index).end.min(stop)
    }

    fn store(&mut self, node: usize, want: Want<'_>, extent: Extent, bytes: Range<u64>) {
        let id = want.request.subject.object;
        for index in extent.indices(bytes.clone()) {
            let slice = extent.bytes(index..index + 1);
            self.caches[node].insert(id, Piece { index, ..want.piece() }, slice.end - slice.start);
        }
        if let Some(border) = self.borders.get_mut(node) {
            border.policy.stored_slices(id, bytes);
        }
    }

    /// For a further run. A copy may have ended, and a border's policy may know better by now.
    fn ask_again(&mut self, node: usize, found: &Found, want: Want<'_>) -> Found {
        if node == self.topology.origin() {
            return found.clone();
        }
        if node == usize::from(want.request.border) {
            return self.route_run(node, want);
        }
        self.resolve(node, want, Source::Origin, &[])
    }

    fn route_run(&mut self, node: usize, want: Want<'_>) -> Found {
        let rules = self.settings.rules;
        let [source, fallback] =
            self.consult(node, want, |policy, miss| policy.slice_sources(&rules, miss));
        self.ask(node, want, source, &[]).unwrap_or_else(|| self.resolve(node, want, fallback, &[]))
    }
}
