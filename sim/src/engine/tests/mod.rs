//! Costs that can be worked out by hand. From `east`, `north` is 2 hops, `dc` 3 and `west` 4.

mod slices;

use offramp_policy::{Mode, ObjectId, Subject};

use super::*;
use crate::trace::SECOND;
use crate::workload::Workload;

const EAST: u16 = 0;
const WEST: u16 = 1;
const NORTH: u16 = 2;
/// For each hop, with an object of 10,000 bytes.
const FETCH: u64 = 10_300;
const HANDOFF: u64 = 900;

fn settings(mode: Mode, threshold: &str) -> Settings {
    Settings {
        rules: Rules { mode, threshold: threshold.parse().unwrap(), ..Settings::paper().rules },
        ..Settings::paper()
    }
}

/// One request a second, each by its border and object. Object 0 may not be stored.
fn run(settings: Settings, requests: &[(u16, u32)]) -> Outcome {
    let topology = Topology::built_in().unwrap();
    let mut engine = Engine::new(&topology, settings);
    for (&(border, object), second) in requests.iter().zip(7..) {
        let subject = Subject { object: ObjectId(object.into()), domain: ObjectId(0) };
        engine.request(&Request {
            time: second * SECOND,
            subject,
            object,
            border,
            is_storable: object > 0,
            client: 0,
            bytes: 10_000,
        });
    }
    engine.outcome()
}

#[test]
fn costs_follow_the_model() {
    let (origin, peers, never) =
        (settings(Mode::Origin, "2"), settings(Mode::Peers, "2"), settings(Mode::Origin, "0"));
    let seconds = |seconds| Some(Duration::from_secs(seconds));
    let cases: [(Settings, &[(u16, u32)], u64); 13] = [
        (origin, &[(EAST, 1); 4], 3 * (2 * HANDOFF + FETCH)),
        (origin, &[(EAST, 0); 4], 3 * 4 * HANDOFF),
        (never, &[(EAST, 0); 4], 3 * 4 * FETCH),
        (never, &[(NORTH, 1), (EAST, 1)], (3 + 2) * FETCH),
        (never, &[(WEST, 1), (EAST, 1)], (3 + 3) * FETCH),
        (
            peers,
            &[(WEST, 1), (EAST, 1), (EAST, 1), (EAST, 1)],
            3 * FETCH + 4 * 2 * HANDOFF + 3 * FETCH,
        ),
        (settings(Mode::Origin, "auto"), &[(EAST, 1); 20], 3 * (11 * HANDOFF + FETCH)),
        (Settings { ttl: seconds(2), ..origin }, &[(EAST, 1); 6], 3 * 6 * HANDOFF),
        (Settings { ttl: seconds(3), ..never }, &[(EAST, 1); 7], 3 * 3 * FETCH),
        (
            Settings { cache_size: Some(20_000), ..never },
            &[(EAST, 1), (EAST, 2), (EAST, 1), (EAST, 3), (EAST, 1), (EAST, 2)],
            3 * 4 * FETCH,
        ),
        (Settings { on_net_share: 1.0, ..origin }, &[(EAST, 1); 2], 3 * FETCH),
        (
            Settings { rules: Rules { min_size: 10_001, ..origin.rules }, ..origin },
            &[(EAST, 1); 2],
            3 * FETCH,
        ),
        (
            Settings { summary_delay: seconds(2), ..peers },
            &[(NORTH, 1), (EAST, 1), (WEST, 1)],
            2 * 3 * FETCH + 2 * HANDOFF,
        ),
    ];
    for (index, (settings, requests, expected)) in cases.into_iter().enumerate() {
        let outcome = run(settings, requests);
        assert_eq!(outcome.backbone_byte_hops, expected, "case {index}");
        assert_eq!(outcome.links.iter().map(|link| link.bytes).sum::<u64>(), expected);
    }
}

#[test]
fn stale_summary_costs_an_offer_and_latency_adds_up() {
    let stale = Settings {
        summary_delay: Some(Duration::from_secs(2)),
        ttl: Some(Duration::from_secs(3)),
        ..settings(Mode::Peers, "2")
    };
    let outcome = run(stale, &[(NORTH, 1), (NORTH, 1), (NORTH, 1), (EAST, 1)]);
    assert_eq!((outcome.false_hits, outcome.backbone_byte_hops), (1, 2 * 3 * FETCH + 2 * 300));
    // Three links of 1 ms, there, back and there again, and two services of 0.1 ms.
    assert!((run(settings(Mode::Origin, "2"), &[(EAST, 1)]).latency_ms - 9.2).abs() < 1e-9);
}

#[test]
fn every_router_accounts_for_every_request_and_repeats_itself() {
    let topology = Topology::built_in().unwrap();
    for router in Router::ALL {
        let run = || {
            let mut engine = Engine::new(
                &topology,
                Settings {
                    rules: Rules { router, mode: Mode::Peers, ..Rules::default() },
                    ..Settings::paper()
                },
            );
            Workload { requests: 20_000, objects: 500, ..Workload::WEB }
                .generate(4)
                .for_each(|request| engine.request(&request));
            engine.outcome()
        };
        let outcome = run();
        assert_eq!(outcome.hits + outcome.fetches + outcome.handoffs, 20_000);
        assert_eq!(
            outcome.nodes.iter().map(|node| node.bytes_sent).sum::<u64>(),
            outcome.body_bytes
        );
        assert!(outcome.handoffs > 1000 && outcome.hit_rate > 0.8, "{router:?}: {outcome:?}");
        assert_eq!(outcome, run());
    }
}
