#![expect(clippy::single_range_in_vec_init, reason = "a plan takes a list of ranges")]

mod legs;

use super::*;
use crate::{FetchReason, Held, Mode, Neighbour, Plan, Trips, WaitPrice};

const ME: NodeId = NodeId(0);
const AGENT: Neighbour = Neighbour::agent(NodeId(9), 3);
const NEAR: Neighbour = Neighbour { holds: true, ..Neighbour::border(NodeId(1), 2) };
const FAR: Neighbour = Neighbour { holds: true, ..Neighbour::border(NodeId(2), 4) };
const PARENT: Neighbour = Neighbour { is_parent: true, ..Neighbour::border(NodeId(3), 1) };
const FACTS: Facts = Facts { size: Some(10_000), version: 1, fresh_for: Some(60) };
const OVER: Result<u64, FetchReason> = Err(FetchReason::Threshold);
const MOVE: Result<u64, FetchReason> = Ok(4096);

fn subject(object: u64) -> Subject {
    Subject { object: ObjectId(object), domain: ObjectId(1) }
}

fn miss(neighbours: &[Neighbour]) -> Miss<'_> {
    Miss { origin_hops: Some(3), may_shield: false, ..Miss::of(subject(7), neighbours) }
}

fn rules(router: Router, threshold: &str) -> Rules {
    Rules { router, threshold: threshold.parse().unwrap(), ..Rules::default() }
}

fn policy(rules: &Rules) -> Policy {
    Policy::new(ME, rules, 100, 1)
}

const NOTHING: Held = Held::Nothing { slice: None };

/// The parts of a miss's plan that most tests compare.
struct Decision {
    source: Source,
    handoff: Result<u64, FetchReason>,
    store: bool,
}

impl From<Plan> for Decision {
    fn from(plan: Plan) -> Self {
        match plan {
            Plan::Send => panic!("a miss cannot be sent"),
            Plan::Fetch(fetch, reason) => {
                Self { source: fetch.sources[0], handoff: Err(reason), store: fetch.store }
            }
            Plan::Offer(offer) => Self {
                source: offer.target,
                handoff: Ok(offer.min_size),
                store: offer.otherwise.unwrap().store,
            },
        }
    }
}

impl Policy {
    fn decide(&mut self, rules: &Rules, miss: &Miss) -> Decision {
        self.plan(rules, miss, &[], &NOTHING).into()
    }
}

fn first(rules: Rules, miss: Miss) -> (Source, Result<u64, FetchReason>) {
    let decision = policy(&rules).decide(&rules, &miss);
    (decision.source, decision.handoff)
}

/// The decisions for misses at these seconds, each answered with these facts.
fn handoffs(rules: Rules, steps: &[(u64, Facts)]) -> Vec<Result<u64, FetchReason>> {
    let mut policy = policy(&rules);
    let step = |&(now, facts): &(u64, Facts)| {
        let now = Duration::from_secs(now);
        let decision = policy.decide(&rules, &Miss { now, ..miss(&[AGENT]) });
        policy.observe(ObjectId(7), facts, now);
        decision.handoff
    };
    steps.iter().map(step).collect()
}

fn feedback(next: Option<NodeId>, millis: u64, report: Option<Report>) -> RouteFeedback {
    let resolver = report.map(|_| next.unwrap_or(ME));
    RouteFeedback {
        subject: subject(7),
        next,
        resolver,
        latency: Duration::from_millis(millis),
        report,
    }
}

/// How many of 1,000 misses, each of another object, go to `node`.
fn share(policy: &mut Policy, rules: &Rules, neighbours: &[Neighbour], node: NodeId) -> usize {
    let goes = |object: &u64| {
        policy.decide(rules, &Miss { subject: subject(*object), ..miss(neighbours) }).source.node()
            == Some(node)
    };
    (100..1100).filter(goes).count()
}

#[test]
fn count_passes_the_threshold_unless_the_object_expires_changes_or_is_unstorable() {
    let two = rules(Router::Nearest, "2");
    assert_eq!(handoffs(two, &[(0, FACTS); 3]), [MOVE, MOVE, OVER]);
    assert_eq!(
        handoffs(two, &[0, 59, 60, 61, 62].map(|now| (now, FACTS))),
        [MOVE, MOVE, MOVE, MOVE, OVER]
    );
    let new = Facts { version: 2, ..FACTS };
    assert_eq!(
        handoffs(two, &[(0, FACTS), (0, new), (0, new), (0, new)]),
        [MOVE, MOVE, MOVE, OVER]
    );
    assert_eq!(handoffs(two, &[(0, Facts { fresh_for: None, ..FACTS }); 5]), [MOVE; 5]);
}

#[test]
fn auto_rents_until_that_has_cost_a_fetch_or_the_cap_is_reached() {
    let auto = Rules { min_size: 0, ..rules(Router::Nearest, "auto") };
    let rented = |rules, size| {
        handoffs(rules, &[(0, Facts { size: Some(size), ..FACTS }); 99])
            .iter()
            .position(Result::is_err)
    };
    // 11 x (700 + 200) < 10,300 < 12 x 900
    assert_eq!(rented(auto, 10_000), Some(11));
    assert_eq!(rented(auto, 1_000_000), Some(48));
    assert_eq!(rented(Rules { max_handoffs: 5, ..auto }, 1_000_000), Some(5));
    // 700 + 0.02 x 409 < 409 + 300
    assert_eq!(first(auto, miss(&[AGENT])).1, Ok(409));
    let peers = Rules { mode: Mode::Peers, ..auto };
    let far = [Neighbour { hops: 40, ..FAR }];
    assert_eq!(first(peers, Miss { size: Some(10_000), ..miss(&far) }), (Source::Origin, OVER));
}

#[test]
fn nearest_and_adaptive_with_no_signal_pick_the_fewest_hops() {
    for router in [Router::Nearest, Router::Adaptive] {
        let origin = rules(router, "2");
        let (peers, never) = (Rules { mode: Mode::Peers, ..origin }, rules(router, "0"));
        assert_eq!(first(origin, miss(&[FAR, AGENT, NEAR])), (Source::Copy(NEAR.node), MOVE));
        assert_eq!(first(origin, miss(&[FAR, AGENT])), (Source::Agent(AGENT.node), MOVE));
        assert_eq!(
            first(origin, miss(&[AGENT, Neighbour { hops: 3, ..FAR }])).0,
            Source::Copy(FAR.node)
        );
        assert_eq!(first(peers, miss(&[FAR, AGENT])), (Source::Copy(FAR.node), MOVE));
        assert_eq!(first(peers, miss(&[AGENT])), (Source::Origin, Err(FetchReason::NoTarget)));
        assert_eq!(first(never, miss(&[FAR])), (Source::Origin, OVER));
        assert_eq!(first(never, miss(&[FAR, NEAR])), (Source::Copy(NEAR.node), OVER));
        assert_eq!(first(never, miss(&[FAR, PARENT])), (Source::Through(PARENT.node), OVER));
        assert_eq!(first(peers, miss(&[PARENT])), (Source::Through(PARENT.node), MOVE));
        let squid = Neighbour { is_border: false, ..NEAR };
        assert_eq!(
            first(peers, miss(&[squid])),
            (Source::Copy(NEAR.node), Err(FetchReason::NoTarget))
        );
        let on_net = Miss { pinned: Some(FetchReason::OnNet), ..miss(&[AGENT]) };
        assert_eq!(first(origin, on_net), (Source::Origin, Err(FetchReason::OnNet)));
        assert_eq!(
            first(Rules { mode: Mode::Off, ..origin }, miss(&[AGENT])).1,
            Err(FetchReason::Off)
        );
    }
}

/// Hands 1 MB off `times` times for `client`, with `near_millis` at the nearest exit and 5 at any other.
fn deliver(
    policy: &mut Policy,
    neighbours: &[Neighbour],
    client: u64,
    near_millis: u64,
    times: usize,
) -> Vec<Option<NodeId>> {
    let mut step = |_| {
        let miss = Miss { client: Prefix(client), may_store: false, ..miss(neighbours) };
        let decision = policy.decide(&Rules::default(), &miss);
        let exit = decision.handoff.ok().and(decision.source.node());
        let busy_micros = 1000 * if exit == Some(NEAR.node) { near_millis } else { 5 };
        let delivery = Delivery {
            bytes: 1_000_000,
            segments: 700,
            rtt_micros: 100,
            busy_micros,
            ..Delivery::default()
        };
        policy.delivered(exit, miss.client, &delivery, Duration::ZERO);
        exit
    };
    (0..times).map(&mut step).collect()
}

#[test]
fn adaptive_leaves_a_slow_exit_for_one_prefix_and_comes_back() {
    for (neighbours, elsewhere) in [(&[NEAR, FAR][..], Some(FAR.node)), (&[NEAR], None)] {
        let policy = &mut policy(&Rules::default());
        let count = |exits: Vec<_>, exit| exits.iter().filter(|chosen| **chosen == exit).count();
        assert!(count(deliver(policy, neighbours, 1, 5, 100), Some(NEAR.node)) >= 98);
        assert!(count(deliver(policy, neighbours, 1, 900, 200), elsewhere) >= 193);
        assert!(count(deliver(policy, neighbours, 2, 5, 100), Some(NEAR.node)) >= 97);
        deliver(policy, neighbours, 1, 5, 50);
        assert!(count(deliver(policy, neighbours, 1, 5, 100), Some(NEAR.node)) >= 98);
    }
}

#[test]
fn try_that_is_only_a_little_better_restores_no_exit() {
    let policy = &mut policy(&Rules::default());
    deliver(policy, &[NEAR, FAR], 1, 900, 50);
    for millis in [890, 880, 870] {
        let exits = deliver(policy, &[NEAR, FAR], 1, millis, 50);
        let tries = exits.into_iter().filter(|exit| *exit == Some(NEAR.node)).count();
        assert_eq!(tries, 1, "{millis}");
    }
}

#[test]
fn adaptive_avoids_load_and_failures_and_sheds_large_hits() {
    let rules = Rules::default();
    assert_eq!(
        first(rules, miss(&[Neighbour { load: 95, ..NEAR }, FAR])).0,
        Source::Copy(FAR.node)
    );
    let mut policy = policy(&rules);
    policy.learn(&feedback(Some(NEAR.node), 1, None), Duration::ZERO);
    let source = |seconds| {
        let miss = Miss { now: Duration::from_secs(seconds), ..miss(&[NEAR, FAR]) };
        Decision::from(policy.explain(&rules, &miss, &[], &NOTHING).plan).source
    };
    assert_eq!([source(0), source(60)], [Source::Copy(FAR.node), Source::Copy(NEAR.node)]);
    let mut shed = |load, size, others: &[Neighbour]| match policy.plan(
        &rules,
        &Miss { load, ..miss(others) },
        &[0..size],
        &Held::Whole,
    ) {
        Plan::Offer(offer) => Some(offer.target),
        Plan::Send => None,
        fetch => panic!("{fetch:?}"),
    };
    assert_eq!(shed(95, 1_000_000, &[FAR, AGENT]), Some(Source::Copy(FAR.node)));
    assert_eq!(shed(50, 1_000_000, &[FAR]), None);
    assert_eq!(shed(95, 10_000, &[FAR]), None);
    assert_eq!(shed(95, 1_000_000, &[Neighbour { load: 85, ..FAR }, AGENT]), None);
}

#[test]
fn carp_spreads_urls_evenly_and_a_leaver_moves_only_its_own() {
    let rules = Rules { mode: Mode::Peers, ..rules(Router::Carp, "9") };
    let owner = |object, others: &[Neighbour]| {
        first(rules, Miss { subject: subject(object), ..miss(others) }).0.node()
    };
    assert!((290..380).contains(&share(&mut policy(&rules), &rules, &[NEAR, FAR], FAR.node)));
    for object in (0..300).filter(|object| owner(*object, &[NEAR, FAR]) != Some(FAR.node)) {
        assert_eq!(owner(object, &[NEAR]), owner(object, &[NEAR, FAR]));
    }
}

#[test]
fn soap_follows_latency_and_specializes() {
    let rules =
        Rules { tables: Tables { caching: 100, ..Tables::default() }, ..rules(Router::Soap, "0") };
    let mut policy = policy(&rules);
    for (next, millis) in [(None, 50), (Some(NEAR.node), 90), (Some(FAR.node), 10)] {
        policy.learn(&feedback(next, millis, Some(Report::default())), Duration::ZERO);
    }
    // The weights are 1, 0 and 32.
    assert!((935..980).contains(&share(&mut policy, &rules, &[NEAR, FAR], FAR.node)));
    assert!((1..20).contains(&share(&mut policy, &rules, &[NEAR, FAR], NEAR.node)));
    let of = |domain| Subject { object: ObjectId(0), domain: ObjectId(domain) };
    (0..100).for_each(|index| policy.stored(of(u64::from(index < 90)), false));
    let mut kept = |domain| {
        (0..1000).filter(|_| policy.decide(&rules, &Miss::of(of(domain), &[])).store).count()
    };
    assert!(kept(1) > 950 && (5..60).contains(&kept(0)));
}

#[test]
fn adc_learns_the_resolver_and_keeps_the_most_frequent() {
    let rules =
        Rules { tables: Tables { single: 4, multiple: 2, caching: 1 }, ..rules(Router::Adc, "0") };
    let mut policy = policy(&rules);
    let ask = |policy: &mut Policy, object| {
        policy.decide(&rules, &Miss::of(subject(object), &[NEAR, FAR]))
    };
    assert_eq!([7; 3].map(|object| ask(&mut policy, object).store), [false, false, true]);
    for (resolver, source) in [(FAR.node, Source::Search(FAR.node)), (ME, Source::Origin)] {
        policy.learn(
            &RouteFeedback { resolver: Some(resolver), ..feedback(Some(NEAR.node), 1, None) },
            Duration::ZERO,
        );
        assert_eq!([7; 9].map(|object| ask(&mut policy, object).source), [source; 9]);
    }
    // A rarer object does not push it out, until it has aged.
    assert!(![8, 7, 7, 7, 7, 8, 7, 7, 7, 7, 8].map(|object| ask(&mut policy, object).store)[10]);
    ask(&mut policy, 9);
    assert_eq!((ask(&mut policy, 8).store, policy.take_evicted()), (true, Some(ObjectId(7))));
}

#[test]
fn q_learning_prefers_hits_and_light_loads_and_keeps_to_parents() {
    let rules = rules(Router::QLearning, "0");
    let mut policy = policy(&rules);
    let report = |hit, load| Some(Report { hit, load, value: Some(900.0) });
    let teach = |policy: &mut Policy, near, far| {
        for (next, report) in
            [(None, report(false, 0)), (Some(NEAR.node), near), (Some(FAR.node), far)].repeat(100)
        {
            policy.learn(&feedback(next, 1, report), Duration::ZERO);
        }
        share(policy, &rules, &[NEAR, FAR], FAR.node)
    };
    assert!(teach(&mut policy, report(false, 0), report(true, 50)) > 940);
    assert!(teach(&mut policy, report(true, 10), report(true, 50)) < 40);
    assert!(teach(&mut policy, None, report(true, 80)) > 940);
    assert_eq!(policy.report(&miss(&[NEAR, FAR]), false).value.map(f32::round), Some(920.0));
    assert_eq!(share(&mut policy, &rules, &[PARENT], PARENT.node), 1000);
    assert!(Policy::declines(&rules, 90) && !Policy::declines(&rules, 89));
}

#[test]
fn explanation_is_the_next_decision_and_all_state_is_bounded() {
    for router in Router::ALL {
        let rules = Rules {
            tables: Tables { single: 20, multiple: 20, caching: 10 },
            ..rules(router, "auto")
        };
        let mut policy = policy(&rules);
        for step in 0..80_000 {
            let subject = Subject {
                object: ObjectId(if step % 2 == 0 { step } else { step % 30 }),
                domain: ObjectId(step),
            };
            let miss = Miss { client: Prefix(step), ..Miss::of(subject, &[NEAR, FAR, AGENT]) };
            let expected = (step < 500).then(|| policy.explain(&rules, &miss, &[], &NOTHING).plan);
            let plan = policy.plan(&rules, &miss, &[], &NOTHING);
            assert!(expected.is_none_or(|expected| expected == plan), "{plan:?}");
            let decision = Decision::from(plan);
            policy.learn(
                &RouteFeedback {
                    subject,
                    ..feedback(decision.source.node(), 1, Some(Report::default()))
                },
                Duration::ZERO,
            );
            policy.delivered(Some(NEAR.node), miss.client, &Delivery::default(), Duration::ZERO);
            if step % 2 == 1 {
                policy.stored(subject, false);
            }
        }
        assert!(
            policy.counted_objects() <= 100 && policy.learned_entries() <= 65_536,
            "{router:?}"
        );
    }
}

#[test]
fn auto_counts_the_wait_and_a_count_does_not() {
    let trips = Trips { backbone: Duration::from_millis(10), ..Trips::default() };
    let agent = [Neighbour { wait_cost: WaitPrice::default().wait_cost(trips), ..AGENT }];
    let handoffs = |threshold: &str, size: u64, may_store: bool| {
        let rules = rules(Router::Nearest, threshold);
        let mut policy = policy(&rules);
        let miss = Miss { size: Some(size), may_store, ..miss(&agent) };
        (0..10).filter(|_| policy.decide(&rules, &miss).handoff.is_ok()).count()
    };
    assert_eq!([20_000, 100_000, 1_000_000].map(|size| handoffs("auto", size, true)), [0, 3, 10]);
    assert_eq!([20_000, 30_000].map(|size| handoffs("auto", size, false)), [0, 10]);
    assert_eq!(handoffs("5", 20_000, true), 5);
}

#[test]
fn agent_is_asked_in_place_of_the_origin_for_what_it_may_store() {
    let (agent, copy) = (Source::Agent(AGENT.node), Source::Copy(NEAR.node));
    let sources = |threshold: &str, may_store: bool, neighbours: &[Neighbour]| {
        let rules = rules(Router::Nearest, threshold);
        let pinned = Some(FetchReason::OnNet);
        let miss = Miss { may_shield: true, may_store, pinned, ..miss(neighbours) };
        match policy(&rules).plan(&rules, &miss, &[], &NOTHING) {
            Plan::Fetch(fetch, _) => fetch.sources,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(sources("2", true, &[AGENT]), [agent, Source::Origin]);
    assert_eq!(sources("2", true, &[AGENT, NEAR]), [copy, agent]);
    assert_eq!(sources("2", false, &[AGENT]), [Source::Origin; 2]);
    assert_eq!(sources("0", true, &[AGENT]), [Source::Origin; 2]);
}
