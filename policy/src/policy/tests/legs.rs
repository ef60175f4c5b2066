//! Plans for a film of 200 slices.

use super::*;
use crate::Threshold;

const MIB: u64 = 1 << 20;
const FILM: ObjectId = ObjectId(1);
const AGENT: [Neighbour; 1] = [Neighbour::agent(NodeId(9), 3)];

fn policy(threshold: Threshold) -> (Policy, Rules) {
    let rules = Rules { threshold, ..Rules::default() };
    let mut policy = Policy::new(NodeId(1), &rules, 100, 0);
    policy.observe_slices(
        FILM,
        Extent { len: 200 * MIB, slice: MIB, version: 1 },
        60,
        Duration::ZERO,
    );
    (policy, rules)
}

/// Whether the first leg is offered, and where it ends. Each plan must be the one that was explained.
fn decide(
    (policy, rules): &mut (Policy, Rules),
    wanted: Range<u64>,
) -> (Result<(), FetchReason>, u64) {
    let miss = Miss::of(Subject { object: FILM, domain: FILM }, &AGENT);
    let extent = policy.extent(FILM).unwrap();
    let held = Held::no_slices(extent);
    let ranges = [wanted.clone()];
    let explained = policy.explain(rules, &miss, &ranges, &held).plan;
    assert_eq!(policy.plan(rules, &miss, &ranges, &held), explained);
    match explained {
        Plan::Send => panic!("nothing is held"),
        Plan::Offer(offer) => (Ok(()), offer.leg.unwrap().end),
        Plan::Fetch(fetch, reason) => {
            let hot_until = |missing, count| policy.hot_until(FILM, missing, count, miss.now);
            (Err(reason), fetch.read_ahead.until(wanted, hot_until))
        }
    }
}

#[test]
fn reading_once_is_one_reference_however_many_ranges_it_takes() {
    let mut node = policy(Threshold::Count(1));
    for start in (0..5 * MIB).step_by(70_000) {
        assert_eq!(decide(&mut node, start..start + 70_000).0, Ok(()));
    }
    assert_eq!(decide(&mut node, 9..200 * MIB), (Err(FetchReason::Threshold), 6 * MIB));
}

#[test]
fn only_what_viewers_wait_for_gets_hot() {
    let mut node = policy(Threshold::Count(2));
    for left_at in [3 * MIB, 2 * MIB] {
        assert_eq!(decide(&mut node, 0..200 * MIB), (Ok(()), 200 * MIB));
        node.0.retract(FILM, left_at..200 * MIB);
    }
    assert_eq!(decide(&mut node, 0..200 * MIB), (Err(FetchReason::Threshold), 2 * MIB));
    assert_eq!(decide(&mut node, 2 * MIB..200 * MIB), (Ok(()), 200 * MIB));
}

#[test]
fn handoff_ends_at_a_hot_run_that_is_worth_a_move() {
    let mut node = policy(Threshold::Count(1));
    decide(&mut node, 10 * MIB..11 * MIB).0.unwrap();
    decide(&mut node, 50 * MIB + 5..60 * MIB).0.unwrap();
    assert_eq!(decide(&mut node, 0..200 * MIB), (Ok(()), 50 * MIB));
}

#[test]
fn auto_stores_an_opening_once_its_handoffs_have_cost_as_much() {
    let mut node = policy(Threshold::Auto);
    let handoffs = (0..200).take_while(|_| decide(&mut node, 0..4 * MIB).0.is_ok()).count();
    // 4 x (1 MiB + 300) / (700 + 2% of 4 MiB)
    assert_eq!(handoffs, 49);
}

#[test]
fn tiny_range_is_fetched_alone_until_it_is_hot() {
    let mut node = policy(Threshold::Count(2));
    let reasons = [(); 3].map(|()| decide(&mut node, 0..2).0.unwrap_err());
    assert_eq!(reasons, [FetchReason::TooSmall, FetchReason::TooSmall, FetchReason::Threshold]);
}

#[test]
fn counts_start_again_with_another_version() {
    let mut node = policy(Threshold::Count(1));
    decide(&mut node, 0..MIB).0.unwrap();
    node.0.observe_slices(
        FILM,
        Extent { len: 200 * MIB, slice: MIB, version: 2 },
        60,
        Duration::ZERO,
    );
    decide(&mut node, 0..MIB).0.unwrap();
}

#[test]
fn later_parts_of_an_unknown_object_do_not_count_against_each_other() {
    let rules = rules(Router::Nearest, "1");
    let offers = |start: u64| {
        let (mut policy, held) = (super::policy(&rules), Held::Nothing { slice: Some(MIB) });
        let mut plan = || policy.plan(&rules, &miss(&AGENT), &[start..start + MIB], &held);
        (0..3).filter(|_| matches!(plan(), Plan::Offer(_))).count()
    };
    assert_eq!([0, MIB].map(offers), [1, 3]);
}

#[test]
fn missing_bytes_end_at_a_long_stored_run_and_several_ranges_go_by_the_longest_gap() {
    let extent = Extent { len: 1000, slice: 10, version: 0 };
    let runs = vec![2..5, 10..14];
    let held = Held::Slices { extent, fresh_for: Some(1), has_start: false, runs };
    assert_eq!(held.missing(&[5..1000]), Some(5..100));
    assert_eq!(held.missing(&[5..130]), Some(5..130));
    assert_eq!(held.missing(&[20..70, 100..170]), Some(140..170));
    assert_eq!(held.missing(&[20..30, 100..140]), None);
}

#[test]
fn run_is_half_of_what_has_been_read_and_is_bounded_in_bytes() {
    let run =
        |slice: u64, index: u64| Extent { len: 100 * slice, slice, version: 0 }.run(0..100, index);
    assert_eq!([0, 6, 40, 96].map(|index| run(MIB, index)), [0..1, 6..9, 40..48, 96..100]);
    assert_eq!([MIB / 4, 4 * MIB, 16 * MIB].map(|slice| run(slice, 40)), [40..60, 40..42, 40..41]);
}
