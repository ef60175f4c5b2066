//! Joins the two machines by a network that loses, delays and repeats messages.

use offramp_policy::{Errand, Facts, FetchReason, NodeId, Report};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;
use offramp_transport::repair::Snapshot;

const PROMISE: Promise =
    Promise { status: 200, facts: Facts { size: None, version: 0, fresh_for: None } };

fn answer(answer: Answer) -> ToEntry {
    ToEntry::Answer(answer, Report::default())
}

struct World {
    entry: EntryState,
    /// Each delivery of the offer after the last one has ended starts the visit anew.
    target: Option<TargetState>,
    ticket: Ticket,
    /// `None` stands for the offer.
    up: Vec<Option<ToTarget>>,
    down: Vec<ToEntry>,
}

/// Takes a message from anywhere in the queue, and perhaps leaves a copy or loses it.
fn pick<T: Clone>(queue: &mut Vec<T>, choice: usize) -> Option<T> {
    let index = (choice / 16).checked_rem(queue.len())?;
    match choice % 16 {
        0 => drop(queue.remove(index)),
        1..=3 => return Some(queue[index].clone()),
        _ => return Some(queue.remove(index)),
    }
    None
}

impl World {
    fn entry_acts(&mut self, choice: usize) {
        let ticket = if let EntryState::Ready(ticket) = self.entry { ticket } else { 0 };
        let message = match choice % 40 {
            0 => ToTarget::Cancel,
            1 => ToTarget::Release,
            2..10 => ToTarget::Again(Terms {
                errand: Errand::Copy,
                min_size: None,
                validators: vec![],
                is_trusted: false,
                http2: None,
            }),
            10..20 => ToTarget::Recall,
            _ => ToTarget::Move { ticket, snapshot: Snapshot::default() },
        };
        if self.entry.emit(&message) {
            self.up.push(Some(message));
        }
    }

    fn target_acts(&mut self, choice: usize) {
        let alias = ([10, 0, 0, 1], 1).into();
        let message = match choice % 24 {
            0 if choice.is_multiple_of(48) => ToEntry::Closed,
            0 => ToEntry::Aborted,
            1 => ToEntry::NotTaken,
            2 => answer(Answer::Refused(FetchReason::FalseHit)),
            3 => answer(Answer::Parked(self.ticket, FetchReason::TooSmall)),
            4 => answer(Answer::Referred(NodeId(1))),
            5..8 => answer(Answer::Serving(PROMISE)),
            8..13 => ToEntry::Next(bytes::Bytes::new()),
            13..18 => ToEntry::Returned(Snapshot::default()),
            _ => answer(Answer::Ready(Ready { ticket: self.ticket, alias, promise: PROMISE })),
        };
        if self.target.as_mut().is_some_and(|target| target.emit(&message)) {
            self.down.push(message);
        }
    }

    fn step(&mut self, actor: u8, choice: usize) {
        match actor {
            0 => self.entry_acts(choice),
            1 => self.target_acts(choice),
            2 => drop(pick(&mut self.down, choice).map(|message| self.entry.handle(&message))),
            _ => match (pick(&mut self.up, choice), &mut self.target) {
                (Some(None), None | Some(TargetState::Done)) => {
                    self.ticket += 1;
                    self.target = Some(TargetState::Preparing);
                }
                (Some(Some(message)), Some(target)) => drop(target.handle(&message)),
                _ => {}
            },
        }
    }
}

#[test]
fn two_nodes_never_own_one_connection() {
    let config = ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let round_trips = std::cell::Cell::new(0);
    let steps = prop::collection::vec((0..4u8, 0..1usize << 16), 200);
    let run = |steps: Vec<(u8, usize)>| {
        let mut world = World {
            entry: EntryState::Offered,
            target: None,
            ticket: 0,
            up: vec![None],
            down: vec![],
        };
        for (actor, choice) in steps {
            let before = world.entry;
            world.step(actor, choice);
            let target_owns = world.target.is_some_and(TargetState::owns_connection);
            prop_assert!(
                !(world.entry.owns_connection() && target_owns),
                "{:?} and {:?}",
                world.entry,
                world.target
            );
            let came_back = (before, world.entry) == (EntryState::Recalled, EntryState::Returned);
            round_trips.set(round_trips.get() + u32::from(came_back));
        }
        Ok(())
    };
    TestRunner::new(config).run(&steps, run).unwrap();
    assert!(round_trips.get() > 100, "only {} connections went there and back", round_trips.get());
}

#[test]
fn connection_with_an_unknown_fate_is_never_resumed() {
    let mut entry = EntryState::Ready(1);
    assert!(entry.emit(&ToTarget::Move { ticket: 1, snapshot: Snapshot::default() }));
    assert!(entry.emit(&ToTarget::Cancel));
    assert!(!entry.handle(&ToEntry::NotTaken));
    assert!(!entry.handle(&ToEntry::Returned(Snapshot::default())));
    assert!(!entry.owns_connection());
}
