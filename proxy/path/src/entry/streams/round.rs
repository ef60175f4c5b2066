//! One look at where a connection and its responses are, and what it has come to.

use std::time::Instant;

use offramp_http::http2::StreamId;
use offramp_policy::{Elsewhere, Holder, MoveRules, Remedy};

use super::roaming::Key;

pub struct Round {
    pub now: Instant,
    pub rules: MoveRules,
    /// When to look again.
    pub due: Option<Instant>,
    /// By when the holder is to give the connection up.
    pub departure: Option<Instant>,
    /// The visits that it is to give it up for.
    pub destinations: Vec<Key>,
    /// The streams or the socket have something new to do.
    pub has_changed: bool,
}

impl Round {
    pub fn new(rules: MoveRules) -> Self {
        Self {
            now: Instant::now(),
            rules,
            due: None,
            departure: None,
            destinations: Vec::new(),
            has_changed: false,
        }
    }

    /// Returns whether `due` has come. If not, there will be another look then.
    pub fn has_come(&mut self, due: Instant) -> bool {
        if due > self.now {
            self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        }
        due <= self.now
    }

    /// With no destination, it is for home.
    pub fn depart_by(&mut self, deadline: Instant, destination: Option<Key>) {
        self.departure = Some(self.departure.map_or(deadline, |earlier| earlier.min(deadline)));
        self.destinations.extend(destination);
    }

    /// Returns those of `streams` that are to be carried.
    pub fn remedy(
        &mut self,
        holder: Holder,
        place: Option<Key>,
        streams: Vec<StreamId>,
        elsewhere: Elsewhere<'_>,
    ) -> Vec<StreamId> {
        let remedies = self.rules.remedies(holder, elsewhere);
        let mut carried = Vec::new();
        for (stream, waiting) in streams.into_iter().zip(elsewhere.waiting) {
            match remedies.of(waiting.has_begun) {
                Some(Remedy::Carry) => carried.push(stream),
                Some(Remedy::Move { within }) => self.depart_by(self.now + within, place),
                Some(Remedy::Wait(time)) => drop(self.has_come(self.now + time)),
                None => {}
            }
        }
        carried
    }
}
