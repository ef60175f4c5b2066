//! A request for an object that is stored in slices. Its response goes in legs.

use std::ops::Range;

use offramp_policy::{Extent, FetchReason, Held, Plan};

use super::asking::{Found, Sender, Supply};
use super::cache::Piece;
use super::{Engine, Want};

/// In seconds. Objects do not expire one by one here: `Settings::ttl` clears all at once.
const LIFETIME: u64 = u64::MAX;

/// One reader of an object: a client, or a node that fetches.
#[derive(Clone, Copy)]
pub struct Reading {
    pub extent: Extent,
    pub start: u64,
    /// Where it leaves.
    pub stop: u64,
    /// Where its request ends.
    pub end: u64,
}

impl Reading {
    /// One that takes all of `bytes`.
    fn of(extent: Extent, bytes: Range<u64>) -> Self {
        Self { extent, start: bytes.start, stop: bytes.end, end: bytes.end }
    }

    fn index(&self, offset: u64) -> u64 {
        offset / self.extent.slice
    }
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
            at = self.leg(want, reading, at);
        }
    }

    /// What the entry holds of the slices from `want`'s on.
    fn held(&self, want: Want<'_>, reading: Reading) -> Held {
        let (entry, extent) = (usize::from(want.request.border), reading.extent);
        let (cache, end) = (&self.caches[entry], reading.end.div_ceil(extent.slice));
        let has_start = cache.has(want.piece());
        let runs = if has_start { Vec::new() } else { cache.runs_after(want.piece(), end) };
        let is_counted =
            || self.borders[entry].policy.extent(want.request.subject.object).is_some();
        if has_start || !runs.is_empty() || is_counted() {
            Held::Slices { extent, fresh_for: Some(LIFETIME), has_start, runs }
        } else {
            Held::Nothing { slice: Some(extent.slice) }
        }
    }

    /// Plans and sends the response from `at` on, and returns how far that has come.
    fn leg(&mut self, want: Want<'_>, reading: Reading, at: u64) -> u64 {
        let request = want.request;
        let (entry, object) = (usize::from(request.border), request.subject.object);
        let (held, rest) = (self.held(want, reading), at..reading.end);
        let missing = held.missing(std::slice::from_ref(&rest));
        let (is_hit, missing) = (missing.is_none(), missing.unwrap_or(rest.clone()));
        let want = Want { size: missing.end - missing.start, ..want };
        let mut plan =
            if is_hit && !self.may_shed(want) { Plan::Send } else { self.plan(want, rest, &held) };
        let counted = if let Plan::Offer(offer) = &plan { offer.leg.clone() } else { None };
        // The first response shows the entry that the object is sliced.
        let is_first = matches!(held, Held::Nothing { .. });
        if is_first {
            let now = self.ledger.now();
            self.borders[entry].policy.observe_slices(object, reading.extent, LIFETIME, now);
            if let Plan::Fetch(fetch, FetchReason::TooSmall) = &mut plan {
                fetch.store = false;
            }
        }
        let reached = match self.find_sender(want, plan) {
            Sender::Entry => self.send_stored(entry, want, reading, at..reading.stop),
            Sender::Target(target) => {
                let end = counted.as_ref().map_or(missing.end, |leg| leg.end);
                let leg = Reading { start: at, stop: reading.stop.min(end), end, ..reading };
                let reached = self.supply(&target, want, leg);
                self.hand_off(target.node, request, reached - at);
                let policy = &mut self.borders[entry].policy;
                match counted {
                    Some(leg) => policy.retract(object, reached..leg.end),
                    None if is_first => policy.refer(object, at..reached),
                    None => {}
                }
                return reached;
            }
            Sender::Fetching(fetch) => {
                self.ledger.fetch();
                let (policy, now) = (&mut self.borders[entry].policy, self.ledger.now());
                // An offer that comes to nothing still counts for the first slice.
                if let Some(leg) = counted {
                    policy.retract(object, at + reading.extent.slice..leg.end);
                }
                let hot_until = |missing, count| policy.hot_until(object, missing, count, now);
                let until = fetch.read_ahead.until(missing, hot_until);
                let found = self.resolve(entry, want, &fetch.sources, &[]);
                if fetch.store {
                    self.fill(entry, &found, want, reading, at..until)
                } else {
                    let reached = self.relay(entry, &found, want, Reading { start: at, ..reading });
                    if is_first {
                        self.borders[entry].policy.refer(object, at..reached);
                    }
                    reached
                }
            }
        };
        self.ledger.send(entry, reached - at);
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
                _ if stores => self.fill(found.node, upstream, want, reading, at..end),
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

    /// `node` stores runs of the missing slices at the start of `leg`, the first from `upstream`.
    /// As on a live node, a run starts when the reader reaches the last slice of the one before.
    /// Returns how far the reader has come.
    fn fill(
        &mut self,
        node: usize,
        upstream: &Found,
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
        let (read, last_read) =
            (extent.indices(reading.start..reading.end), reading.index(stop - 1));
        while index <= last_read + 1 && is_missing(self, index) {
            let run = extent.run(read.clone(), index);
            let len = run.take_while(|index| is_missing(self, *index)).count();
            let run = extent.bytes(index..index + len as u64);
            let before = self.ledger.waited();
            let further = (index > first).then(|| self.ask_again(node, upstream, want.at(index)));
            let found = further.as_ref().unwrap_or(upstream);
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
        if node != usize::from(want.request.border) {
            return self.resolve(node, want, &[], &[]);
        }
        let rules = self.settings.rules;
        let sources = self.consult(node, want, |policy, miss| policy.run_sources(&rules, miss));
        self.resolve(node, want, &sources, &[])
    }
}
