//! A film in slices of 1,000 bytes. A fetch costs its bytes, and a handoff 1, for each hop.

use super::*;
use crate::workload::Viewers;

const LEN: u64 = 100_000;

/// A request's border, offset, end and bytes.
type Read = (u16, u64, Option<u64>, u64);

/// Bytes x hops, the origin's requests and bytes, and what `east`, `north` and the agent have sent.
fn play(
    settings: Settings,
    slice: u64,
    accesses: impl IntoIterator<Item = (Read, u64)>,
) -> (u64, (u64, u64), [u64; 3]) {
    let topology = Topology::built_in().unwrap();
    let settings =
        Settings { costs: Costs::flat(0.0, 1.0, 0.0), slice, has_shield: true, ..settings };
    let mut engine = Engine::new(&topology, settings);
    for ((border, offset, end, bytes), len) in accesses {
        let subject = Subject { object: ObjectId(1), domain: ObjectId(0) };
        let request =
            Request { time: 0, subject, object: 0, border, is_storable: true, client: 0, bytes };
        engine.access(&Access::range(request, offset, end, len));
    }
    let outcome = engine.outcome();
    (
        outcome.backbone_byte_hops,
        (outcome.origin_requests, outcome.origin_bytes),
        [0, 2, 4].map(|node| outcome.nodes[node].bytes_sent),
    )
}

fn film(mode: Mode, threshold: &str, reads: &[Read]) -> (u64, (u64, u64), [u64; 3]) {
    play(settings(mode, threshold), 1000, reads.iter().map(|read| (*read, LEN)))
}

#[test]
fn fetch_takes_whole_slices_one_run_ahead_of_the_client() {
    let never = |read: Read| film(Mode::Origin, "0", &[read]);
    assert_eq!(never((EAST, 0, None, 10)), (3 * 2000, (2, 2000), [10, 0, 0]));
    assert_eq!(never((EAST, 1500, Some(1510), 10)), (3 * 1000, (1, 1000), [10, 0, 0]));
    assert_eq!(never((EAST, 500, Some(3500), 10)), (3 * 4000, (1, 4000), [10, 0, 0]));
    // Runs start at 0, 1, 2, 3, 4, 6, 9 and 13, and the last is the one ahead.
    assert_eq!(never((EAST, 0, None, 12_500)), (3 * 19_000, (8, 19_000), [12_500, 0, 0]));
    assert_eq!(never((EAST, 0, None, LEN)).0, 3 * LEN);
}

#[test]
fn opening_gets_hot_while_the_rest_is_handed_off() {
    let reads = [(EAST, 0, None, 5000), (EAST, 0, None, 9000), (EAST, 0, None, 3000)];
    // The first is handed off. The second stores five slices, and is handed off for four. The third is a hit.
    let (cost, _, exits) = film(Mode::Origin, "1", &reads);
    assert_eq!((cost, exits), (3 * (1 + 5000 + 1), [5000 + 3000, 0, 5000 + 4000]));
}

#[test]
fn peer_sends_only_the_run_that_it_has() {
    let reads = [(NORTH, 0, Some(3000), 3000), (EAST, 0, Some(5000), 5000)];
    assert_eq!(
        film(Mode::Peers, "5", &reads),
        (3 * 3000 + 2 + 3 * 2000, (2, 5000), [2000, 6000, 0])
    );
}

#[test]
fn handoff_ends_at_a_stored_run_that_is_worth_a_move() {
    let exits = |stored: u64| {
        let part = (EAST, 10_000, Some(10_000 + stored), stored);
        film(Mode::Origin, "1", &[part, part, (EAST, 0, Some(20_000), 20_000)]).2
    };
    assert_eq!(exits(4000), [4000 + 4000, 0, 4000 + 16_000]);
    assert_eq!(exits(3000), [3000, 0, 3000 + 20_000]);
}

#[test]
fn agent_shields_the_origin_only_in_origin_mode_with_a_threshold() {
    // `west` is further from `east` than the origin is.
    let reads =
        [(EAST, 0, Some(2000), 2000), (EAST, 0, Some(2000), 2000), (WEST, 0, Some(2000), 2000)];
    assert_eq!(film(Mode::Origin, "1", &reads).1, (1, 2000));
    assert_eq!(film(Mode::Origin, "0", &reads).1, (2, 4000));
    assert_eq!(play(settings(Mode::Origin, "1"), 0, reads.map(|read| (read, LEN))).1, (1, LEN));
}

#[test]
fn slices_are_evicted_one_by_one() {
    let small = Settings { cache_size: Some(2000), ..settings(Mode::Origin, "0") };
    let reads =
        [0, 1, 0, 2, 0, 1].map(|slice| ((EAST, slice * 1000, Some(slice * 1000 + 1), 1), LEN));
    assert_eq!(play(small, 1000, reads).1, (4, 4000));
}

#[test]
fn object_whose_length_shows_by_and_by_is_paid_for_once() {
    for slice in [0, 1000] {
        let reads =
            (0..10).map(|part| ((EAST, part * 300, Some(part * 300 + 300), 300), part * 300 + 300));
        assert_eq!(play(settings(Mode::Origin, "0"), slice, reads).0, 3 * 3000);
    }
}

#[test]
fn every_router_sends_each_viewer_all_of_its_bytes() {
    let topology = Topology::built_in().unwrap();
    let viewers = Viewers { requests: 400, films: 8, ..Viewers::default() };
    for (router, cache_size) in
        Router::ALL.into_iter().flat_map(|router| [1, 100 << 20].map(|size| (router, size)))
    {
        let rules = Rules { router, threshold: Threshold::Count(2), ..Rules::default() };
        let summary_delay = Some(Duration::from_secs(30));
        let settings =
            Settings { rules, cache_size: Some(cache_size), summary_delay, ..Settings::default() };
        let mut engine = Engine::new(&topology, settings);
        viewers.generate(4).for_each(|view| engine.access(&view.access));
        let outcome = engine.outcome();
        let sent: u64 = viewers.generate(4).map(|view| view.access.request.bytes).sum();
        assert_eq!(outcome.nodes.iter().map(|node| node.bytes_sent).sum::<u64>(), sent);
        // With no room, all comes from the origin.
        assert_eq!(outcome.origin_bytes >= sent, cache_size == 1, "{router:?}");
    }
}

#[test]
fn overloaded_border_hands_a_large_hit_to_another_holder() {
    let topology = Topology::built_in().unwrap();
    // One object is stored whole, and the other in slices.
    for bytes in [500_000, 3_000_000] {
        let rules = Rules { threshold: Threshold::Count(1), ..Rules::default() };
        let mut engine = Engine::new(&topology, Settings { rules, ..Settings::default() });
        let subject = Subject { object: ObjectId(1), domain: ObjectId(0) };
        let at = |border| Request {
            time: 0,
            subject,
            object: 0,
            border,
            is_storable: true,
            client: 0,
            bytes,
        };
        for border in [EAST, EAST, NORTH, NORTH, EAST] {
            engine.request(&at(border));
        }
        let before = engine.outcome();
        engine.set_load(EAST.into(), 95);
        engine.request(&at(EAST));
        let after = engine.outcome();
        assert_eq!((before.hits, after.hits, after.handoffs - before.handoffs), (1, 1, 1));
        assert_eq!(after.nodes[2].bytes_sent - before.nodes[2].bytes_sent, bytes);
    }
}
