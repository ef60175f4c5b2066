//! Tests on real logs, which are not in the repository. `OFFRAMP_DATA` names their folder.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod foresight;
mod model;
mod pages;

use std::path::PathBuf;

use offramp_policy::{Mode, Rules};
use offramp_sim::engine::{Engine, Settings};
use offramp_sim::study::saving;
use offramp_sim::topology::{Roles, Topology};
use offramp_sim::trace::{Feed, Logs, Options, Request};
use serde_json::Value;
use support::{offramp, succeeded};

const NASA: &str = "nasa-1995-08-01.tsv.gz";
const EPA: &str = "epa-1995-08-30.log.gz";

fn data(path: &str) -> String {
    let folder =
        std::env::var_os("OFFRAMP_DATA").expect("run these with `cargo xtask test-data DIR`");
    PathBuf::from(folder).join(path).to_str().unwrap().into()
}

fn log(name: &str) -> String {
    data(&format!("logs/{name}"))
}

fn json(args: &[&str], more: &str) -> Value {
    serde_json::from_str(&succeeded(offramp(
        &[args, &["--json"], &more.split_whitespace().collect::<Vec<_>>()].concat(),
    )))
    .unwrap()
}

#[test]
fn every_line_of_each_log_is_accounted_for() {
    for (name, lines) in
        [(NASA, 30_969.0), (EPA, 47_748.0), ("apache-combined-2015.log.gz", 10_000.0)]
    {
        let shown = json(&["sim", "--trace", &log(name)], "");
        assert_eq!(figure(&shown, "requests") + figure(&shown, "skipped"), lines, "{name}");
        let reasons = shown["skipped_by_reason"].as_array().unwrap();
        assert!(
            reasons
                .iter()
                .all(|skipped| skipped["reason"] == "method" || skipped["reason"] == "status"),
            "{reasons:?}"
        );
    }
}

#[test]
fn every_topology_loads_and_one_becomes_a_lab() {
    let sim = |name: &str, roles: &[&str]| {
        offramp(
            &[
                &[
                    "sim",
                    "--json",
                    "--trace",
                    &log(NASA),
                    "--topology",
                    &data(&format!("topologies/{name}.graphml")),
                ],
                roles,
            ]
            .concat(),
        )
    };
    let cases = [
        ("Abilene", "New York,Seattle", "Kansas City", 14),
        ("AttMpls", "NY54", "KSCY", 56),
        ("Geant2012", "NL,PT", "DE", 61),
        ("Cogentco", "0,50", "100", 243),
    ];
    for (name, borders, origin, links) in cases {
        let shown: Value = serde_json::from_str(&succeeded(sim(
            name,
            &["--borders", borders, "--origin", origin],
        )))
        .unwrap();
        assert_eq!(shown["links"].as_array().unwrap().len(), links, "{name}");
    }
    succeeded(sim("DialtelecomCz", &["--borders", "1", "--origin", "2"]));
    support::assert_fails_with(
        sim("DialtelecomCz", &["--borders", "0", "--origin", "2"]),
        &["no path leads"],
    );
    let runs = replay(
        NASA,
        &[
            "--topology",
            &data("topologies/Abilene.graphml"),
            "--borders",
            "New York,Seattle",
            "--origin",
            "Kansas City",
            "--limit",
            "500",
        ],
    );
    assert!(figure(&runs[2], "saving") > 0.5, "{runs:?}");
}

fn on_a_real_backbone(name: &str) -> (Vec<Request>, Topology) {
    let roles = Roles {
        borders: ["NY54", "WASH", "SNFN", "DLLS"].map(String::from).into(),
        origin: Some("KSCY".into()),
    };
    let topology =
        Topology::load(Some(data("topologies/AttMpls.graphml").as_ref()), &roles).unwrap();
    let options = Options::default();
    let mut logs =
        Logs::open(&[log(name).into()], &topology, &options, Default::default()).unwrap();
    let requests = logs.collect(usize::MAX).unwrap().iter().map(|access| access.request).collect();
    (requests, topology)
}

#[test]
fn simulated_costs_of_real_logs_are_the_models_to_the_byte() {
    for name in [NASA, EPA] {
        let (requests, topology) = on_a_real_backbone(name);
        model::assert_simulator_agrees(&requests, &topology);
    }
}

/// The savings of the best fixed threshold and of `auto`.
fn savings(name: &str, mode: Mode) -> [f64; 2] {
    let (requests, topology) = on_a_real_backbone(name);
    let cost = |threshold: &str| {
        let rules =
            Rules { mode, threshold: threshold.parse().unwrap(), ..Settings::paper().rules };
        let mut engine = Engine::new(&topology, Settings { rules, ..Settings::paper() });
        requests.iter().for_each(|request| engine.request(request));
        engine.outcome().backbone_byte_hops
    };
    [["1", "2", "5", "10", "20", "50"].map(cost).into_iter().min().unwrap(), cost("auto")]
        .map(|least| saving(least, cost("0")))
}

#[test]
fn simulated_savings_on_a_real_backbone_are_those_of_the_model() {
    for (name, mode, expected) in [
        (NASA, Mode::Peers, [0.34, 0.35]),
        (NASA, Mode::Origin, [0.88, 0.89]),
        (EPA, Mode::Origin, [0.85, 0.89]),
    ] {
        let [fixed, auto] = savings(name, mode);
        assert!(
            (fixed - expected[0]).abs() <= 0.03
                && (auto - expected[1]).abs() <= 0.03
                && auto >= fixed - 0.01,
            "{name}, {mode:?}: {fixed}, {auto}"
        );
    }
}

/// The runs of a replay, all of which have only intact bodies.
fn replay(name: &str, args: &[&str]) -> Vec<Value> {
    json(&[&["lab", "replay", &log(name)], args].concat(), "")["runs"].as_array().unwrap().clone()
}

fn figure(run: &Value, key: &str) -> f64 {
    run[key].as_f64().unwrap()
}

#[test]
fn nasa_log_saves_backbone_bytes_on_the_wire_and_copies_are_found_cheaply() {
    let runs = replay(NASA, &["--origin", "nginx"]);
    for (run, mode, least) in [(&runs[1], "peers", 0.25), (&runs[2], "origin", 0.70)] {
        assert_eq!(
            (&run["mode"], &run["threshold"], &run["wrong"]),
            (&mode.into(), &10.into(), &0.into())
        );
        assert!(figure(run, "saving") >= least, "{run}");
        assert!(
            (1.0..0.01 * figure(&runs[0], "backbone_byte_hops"))
                .contains(&figure(run, "location_byte_hops")),
            "{run}"
        );
        assert!(figure(run, "false_hits") < 0.0006 * 27_876.0, "{run}");
    }
}

#[test]
fn default_config_spares_the_origin_as_threshold_0_does() {
    let runs = replay(NASA, &["--mode", "origin", "--threshold", "auto"]);
    let [baseline, default] = &runs[..] else { panic!("{runs:?}") };
    println!("{baseline}\n{default}");
    assert!(figure(default, "origin_requests") <= figure(baseline, "origin_requests"));
    assert!(figure(default, "saving") > 0.85 && default["wrong"] == 0);
}
