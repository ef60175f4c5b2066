//! An entry and two targets on a virtual clock, with seeded delays, lost links and deaths. The drivers
//! are models, and the sessions are the real ones. `OFFRAMP_RUNS` sets how many seeds are tried.
//!
//! `client` checks that there is one sender at a time and that each byte comes once. `world` checks that
//! every run ends, that nothing is left over, and that only a fault loses a response.
#![allow(clippy::unwrap_used)]

mod client;
mod entry;
mod link;
mod target;
mod world;

use std::collections::BTreeMap;

use offramp_session::{Payloads, StreamId};

use client::{Input, Part, Socket};

struct Model;

impl Payloads for Model {
    type Request = Part;
    type Interim = ();
    type Promise = ();
    /// Whether the response is parked.
    type Refusal = bool;
    type Connection = Socket;
    type FromClient = (StreamId, Input);
    type ToClient = Part;
}

/// What some run must have come to, or the checks would prove little.
const SITUATIONS: [&str; 14] = [
    "carried",
    "claimed after its start",
    "claimed before its start",
    "crossed a move",
    "declined",
    "finished by an orphan",
    "holder lost",
    "not taken",
    "paused",
    "released",
    "returned",
    "stalled",
    "target aborted",
    "withdrawn",
];

#[test]
fn each_response_comes_once_from_one_sender_and_nothing_is_left() {
    let runs = std::env::var("OFFRAMP_RUNS").map_or(2000, |runs| runs.parse().unwrap());
    let mut seen = BTreeMap::<&str, u64>::new();
    for seed in 0..runs {
        let run = std::panic::catch_unwind(|| world::run(seed));
        for situation in run.unwrap_or_else(|_| panic!("seed {seed} has failed")) {
            *seen.entry(situation).or_default() += 1;
        }
    }
    println!("of {runs} runs: {seen:#?}");
    assert_eq!(Vec::from_iter(seen.into_keys()), SITUATIONS);
}
