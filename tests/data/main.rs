//! Tests on real logs, which are not in the repository. `OFFRAMP_DATA` names their folder.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::path::PathBuf;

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

#[test]
fn simulated_savings_on_a_real_backbone_are_those_of_the_model() {
    // The best fixed threshold, and `auto`.
    for (name, mode, expected) in [
        (NASA, "peers", [0.34, 0.35]),
        (NASA, "origin", [0.88, 0.89]),
        (EPA, "peers", [0.23, 0.26]),
        (EPA, "origin", [0.85, 0.89]),
    ] {
        let flags =
            format!("--borders NY54,WASH,SNFN,DLLS --origin KSCY --router nearest --mode {mode}");
        let shown = json(
            &["tune", "--trace", &log(name), "--topology", &data("topologies/AttMpls.graphml")],
            &flags,
        );
        let savings: Vec<f64> =
            shown["runs"].as_array().unwrap().iter().map(|run| figure(run, "saving")).collect();
        let (auto, fixed) = savings
            .split_last()
            .map(|(auto, fixed)| (*auto, fixed.iter().copied().fold(0.0, f64::max)))
            .unwrap();
        assert!(
            (fixed - expected[0]).abs() <= 0.03
                && (auto - expected[1]).abs() <= 0.03
                && auto >= fixed - 0.01,
            "{name}, {mode}: {savings:?}"
        );
    }
}

#[test]
fn simulator_foretells_the_wire() {
    for name in [NASA, EPA] {
        for run in &replay(name, &["--threshold", "auto"])[1..] {
            let (costs, mode) = (&run["costs"], run["mode"].as_str().unwrap());
            // Most bytes are in objects of 64 to 256 KiB.
            let flags = format!(
                "--mode {mode} --min-size 4KiB --request-bytes {} --control-bytes {} --ack-ratio {}",
                costs["request_bytes"], costs["control_bytes"], costs["ack_ratios"][2]
            );
            let (simulated, measured) = (
                figure(&json(&["sim", "--trace", &log(name)], &flags), "saving"),
                figure(run, "saving"),
            );
            println!(
                "{name}, {mode}: {:.1}% simulated, {:.1}% on the wire",
                simulated * 100.0,
                measured * 100.0
            );
            assert!(
                (simulated - measured).abs() <= 0.05,
                "{name} {flags}: {simulated} against {measured}"
            );
        }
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
