//! Tests on real logs, which are not in the repository. `OFFRAMP_DATA` names their folder.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::path::PathBuf;

use offramp_sim::trace::{Skip, Trace};
use serde_json::Value;
use support::{offramp, succeeded};

fn log(name: &str) -> PathBuf {
    let folder =
        std::env::var_os("OFFRAMP_DATA").expect("run these with `cargo xtask test-data DIR`");
    PathBuf::from(folder).join("logs").join(name)
}

#[test]
fn every_line_of_each_log_is_accounted_for() {
    let logs = [
        ("nasa-1995-08-01.tsv.gz", 30_969),
        ("epa-1995-08-30.log.gz", 47_748),
        ("apache-combined-2015.log.gz", 10_000),
    ];
    for (name, lines) in logs {
        let trace = Trace::load(&log(name)).unwrap();
        let skipped: u64 = trace.skipped.values().map(|skipped| skipped.lines).sum();
        assert_eq!(trace.requests.len() as u64 + skipped, lines, "{name}");
        assert!(
            trace.skipped.keys().all(|why| [Skip::Method, Skip::Status].contains(why)),
            "{name}: {:?}",
            trace.skipped
        );
    }
}

/// The runs of a replay, all of which have only intact bodies.
fn replay(name: &str, args: &[&str]) -> Vec<Value> {
    let shown = succeeded(offramp(
        &[&["lab", "replay", log(name).to_str().unwrap(), "--json"], args].concat(),
    ));
    serde_json::from_str::<Value>(&shown).unwrap()["runs"].as_array().unwrap().clone()
}

fn figure(run: &Value, key: &str) -> f64 {
    run[key].as_f64().unwrap()
}

#[test]
fn nasa_log_saves_backbone_bytes_on_the_wire_and_copies_are_found_cheaply() {
    let runs = replay("nasa-1995-08-01.tsv.gz", &["--origin", "nginx"]);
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
