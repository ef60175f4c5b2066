//! Joins the two machines by a network that loses, delays and repeats messages.

use offramp_policy::{Errand, Facts, FetchReason, NodeId, Report};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::streams::{News, Order};
use super::*;
use offramp_transport::repair::Snapshot;

const PROMISE: Promise =
    Promise { status: 200, facts: Facts { size: None, version: 0, fresh_for: None } };

fn answer(answer: Answer) -> ToEntry {
    ToEntry::Answer(answer, Report::default())
}

fn runner() -> TestRunner {
    TestRunner::new(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })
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
            2..10 => ToTarget::Again(Terms::new(Errand::Origin)),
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
    runner().run(&steps, run).unwrap();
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

/// One visit of an HTTP/2 connection. Its entry has one with each of two targets.
struct Lane {
    entry: EntryCustody,
    target: Option<TargetCustody>,
    /// `None` stands for the opening.
    up: Vec<Option<ToTarget>>,
    down: Vec<ToEntry>,
}

impl Lane {
    /// Passes are guessed from those near the right one.
    fn step(&mut self, actor: u8, choice: usize, may_lend: bool, visits: &mut u64) {
        let near = |pass: u64| pass.wrapping_add_signed([0, 0, 0, 1, -1][choice / 64 % 5]);
        match (actor, &mut self.target) {
            (0, _) => {
                let message = match (choice % 64, self.entry) {
                    (0, _) => ToTarget::Cancel,
                    (1..16, _) => ToTarget::Streams(Order::Recall { within: Default::default() }),
                    (_, EntryCustody::Kept(pass) | EntryCustody::Lent(pass)) if may_lend => {
                        ToTarget::Streams(Order::Take {
                            pass: near(pass),
                            connection: Box::default(),
                        })
                    }
                    _ => ToTarget::Release,
                };
                self.up.extend(self.entry.emit(&message).then_some(Some(message)));
            }
            (1, Some(target)) => {
                let pass = target.pass();
                let ready = Ready { ticket: 0, alias: ([10, 0, 0, 1], 1).into(), promise: PROMISE };
                let news = |news| ToEntry::Streams(news);
                let message = match choice % 64 {
                    0 => ToEntry::Closed,
                    1 => ToEntry::Aborted,
                    2..8 => news(News::NotTaken(near(pass))),
                    8..48 => news(News::Returned {
                        pass: near(pass),
                        progress: vec![],
                        connection: Box::default(),
                    }),
                    _ => news(News::Ready {
                        stream: 1,
                        ready,
                        report: Report::default(),
                        len: None,
                        has_begun: false,
                        leg: None,
                        pass,
                    }),
                };
                self.down.extend(target.emit(&message).then_some(message));
            }
            (2, _) => drop(pick(&mut self.down, choice).map(|message| self.entry.handle(&message))),
            (_, target) => match (pick(&mut self.up, choice), target) {
                (Some(None), target @ (None | Some(TargetCustody::Done))) => {
                    *visits += 1;
                    *target = Some(TargetCustody::Awaiting(*visits << 32));
                }
                (Some(Some(message)), Some(target)) => drop(target.handle(&message)),
                _ => {}
            },
        }
    }
}

#[test]
fn http2_connection_has_one_sender_however_often_it_moves() {
    let (returns, most_returns) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    let steps = prop::collection::vec((0..2usize, 0..4u8, 0..1usize << 16), 400);
    let run = |steps: Vec<(usize, u8, usize)>| {
        let lane =
            |_| Lane { entry: EntryCustody::Opened, target: None, up: vec![None], down: vec![] };
        let (mut lanes, mut visits, before) = ([0, 1].map(lane), 0, returns.get());
        let is_home = |lanes: &[Lane; 2]| lanes.iter().all(|lane| lane.entry.owns_connection());
        for (lane, actor, choice) in steps {
            let was_home = is_home(&lanes);
            let may_lend = lanes[1 - lane].entry.owns_connection();
            lanes[lane].step(actor, choice, may_lend, &mut visits);
            let holders =
                lanes.iter().filter(|lane| lane.target.is_some_and(TargetCustody::owns_connection));
            prop_assert!(holders.count() + usize::from(is_home(&lanes)) <= 1);
            returns.set(returns.get() + u32::from(is_home(&lanes) && !was_home));
        }
        most_returns.set(most_returns.get().max(returns.get() - before));
        Ok(())
    };
    runner().run(&steps, run).unwrap();
    assert!(returns.get() > 1000 && most_returns.get() > 4, "{returns:?}, {most_returns:?}");
}
