//! The paper's model with the router `nearest`, stated apart from the policy and the simulator.

use std::collections::{HashMap, HashSet};

use offramp_policy::{Costs, Mode, Rules, Threshold};
use offramp_sim::engine::{Engine, Settings};
use offramp_sim::topology::Topology;
use offramp_sim::trace::Request;

/// Costs are whole numbers of 64ths of a byte, so that the simulator's floats are exact too.
const PARTS: u64 = 64;

/// Bytes x hops.
fn cost(requests: &[Request], topology: &Topology, mode: Mode, threshold: Threshold) -> u64 {
    let mut copies = HashSet::new();
    // By border and object: its misses, and what its handoffs have cost.
    let mut misses = HashMap::<_, (u32, u64)>::new();
    let mut total = 0;
    for &Request { border, object, bytes, is_storable, .. } in requests {
        let entry = usize::from(border);
        if copies.contains(&(entry, object)) {
            continue;
        }
        let hops = |node: usize| u64::from(topology.hops(entry, node));
        let to_origin = hops(topology.origin());
        let to_holder =
            topology.borders().filter(|peer| copies.contains(&(*peer, object))).map(hops).min();
        let to_nearest = to_holder.map_or(to_origin, |to_holder| to_holder.min(to_origin));
        let to_target = if mode == Mode::Origin { Some(to_nearest) } else { to_holder };
        let fetch = to_nearest * (bytes + 300) * PARTS;
        let handoff = to_target.map(|hops| hops * (700 * PARTS + bytes));
        let (count, spent) = misses.entry((entry, object)).or_default();
        *count += 1;
        let is_allowed = |handoff: &u64| match threshold {
            Threshold::Count(0) => false,
            _ if !is_storable => true,
            Threshold::Count(most) => *count <= most,
            Threshold::Auto => *count <= 100 && *spent + handoff < fetch,
        };
        match handoff.filter(is_allowed) {
            Some(handoff) => {
                *spent += handoff;
                total += handoff;
            }
            None => {
                total += fetch;
                if is_storable {
                    copies.insert((entry, object));
                }
            }
        }
    }
    (total + PARTS / 2) / PARTS
}

/// To the byte, in both modes and at many thresholds.
pub fn assert_simulator_agrees(requests: &[Request], topology: &Topology) {
    for mode in [Mode::Peers, Mode::Origin] {
        for threshold in ["0", "1", "2", "5", "10", "50", "auto"].map(|text| text.parse().unwrap())
        {
            let settings = Settings {
                rules: Rules { mode, threshold, ..Settings::paper().rules },
                costs: Costs::flat(300.0, 700.0, 1.0 / PARTS as f64),
                ..Settings::paper()
            };
            let mut engine = Engine::new(topology, settings);
            requests.iter().for_each(|request| engine.request(request));
            let expected = cost(requests, topology, mode, threshold);
            assert_eq!(engine.outcome().backbone_byte_hops, expected, "{mode:?}, {threshold}");
        }
    }
}
