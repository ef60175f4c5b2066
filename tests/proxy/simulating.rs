//! `offramp sim`, `tune` and `papers`.

#[path = "../data/model.rs"]
mod model;

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use offramp_sim::topology::Topology;
use offramp_sim::workload::Workload;
use serde_json::Value;

use crate::support::{BINARY, assert_fails_with, offramp, succeeded};

/// The arguments of a command line in which `@` stands for a scratch folder.
pub fn run(folder: &tempfile::TempDir, line: &str) -> std::process::Output {
    offramp(&line.replace('@', folder.path().to_str().unwrap()).split(' ').collect::<Vec<_>>())
}

#[test]
fn costs_and_flags_of_the_contract_work_on_standard_input() {
    let folder = tempfile::tempdir().unwrap();
    let topology = folder.path().join("net.toml");
    fs::write(&topology, "links = [['A', 'R'], ['R', 'O'], ['A', 'B']]").unwrap();
    let mut command = Command::new(BINARY);
    command.args("sim --trace - --borders A,B --origin O --mode origin --threshold 1 --router nearest --ttl 7d".split(' '));
    command
        .args(
            "--request-bytes 100 --control-bytes 50 --ack-ratio 0.1 --min-size 0 --json --topology"
                .split(' '),
        )
        .arg(topology);
    let mut sim = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    sim.stdin.take().unwrap().write_all(b"time,entry,url,bytes\n0,A,/x,1000\n1,A,/x,1000\n2,B,/x,1000\n3,B,/x,many\n604800,A,/x,1000\n").unwrap();
    let shown: Value = serde_json::from_str(&succeeded(sim.wait_with_output().unwrap())).unwrap();
    let figures = ["requests", "skipped", "backbone_byte_hops", "baseline_byte_hops"]
        .map(|key| shown[key].as_u64().unwrap());
    assert_eq!(figures, [4, 1, 2 * 150 + 2 * 1100 + 150 + 2 * 150, 2 * 1100 + 1100 + 2 * 1100]);
}

#[test]
fn simulated_costs_are_the_models_to_the_byte() {
    let workload = Workload { requests: 20_000, objects: 2000, ..Workload::EASY_WWW };
    model::assert_simulator_agrees(
        &Vec::from_iter(workload.generate(4)),
        &Topology::built_in().unwrap(),
    );
}

#[test]
fn origin_and_exits_stand_beside_the_saving_in_every_output() {
    let folder = tempfile::tempdir().unwrap();
    // `west` is further from `east` than the origin is, so only the agent's cache spares that.
    fs::write(folder.path().join("log"), "time,entry,url,bytes\n1,east,/a,9000\n2,west,/a,9000\n")
        .unwrap();
    for command in ["sim --trace @/log", "tune --trace @/log --router nearest"] {
        let text = succeeded(run(&folder, &format!("{command} --report @/page.html")));
        for shown in [text, fs::read_to_string(folder.path().join("page.html")).unwrap()] {
            assert!(
                shown.contains("answers 2 requests with 18.0 kB before, and 1 with 9.0 kB after"),
                "{shown}"
            );
            assert!(
                shown.lines().any(|line| line.starts_with("  dc") && line.contains("0 B  18.0 kB")),
                "{shown}"
            );
        }
        let shown: Value =
            serde_json::from_str(&succeeded(run(&folder, &format!("{command} --json")))).unwrap();
        assert_eq!([&shown["origin_requests"], &shown["baseline"]["origin_requests"]], [1, 2]);
        let csv = succeeded(run(&folder, &format!("{command} --csv")));
        let rows = Vec::from_iter(csv.lines());
        assert!(rows[0].contains(",origin_requests,origin_bytes,bytes_sent_east,"), "{csv}");
        assert!(
            rows[1].ends_with(",2,18000,9000,9000,0,0,0")
                && csv.ends_with(",1,9000,0,0,0,0,18000\n"),
            "{csv}"
        );
    }
}

#[test]
fn tune_recommends_no_handoffs_where_all_lose() {
    let folder = tempfile::tempdir().unwrap();
    let rows: String = (0..300).map(|time| format!("{time},c{time},/logo,80000\n")).collect();
    fs::write(folder.path().join("log"), format!("time,client,url,bytes\n{rows}")).unwrap();
    let shown: Value =
        serde_json::from_str(&succeeded(run(&folder, "tune --trace @/log --json"))).unwrap();
    assert!(
        shown["runs"].as_array().unwrap().iter().all(|run| run["saving"].as_f64().unwrap() <= 0.0)
    );
    assert_eq!(
        [&shown["threshold"], &shown["backbone_byte_hops"]],
        [&0.into(), &shown["baseline_byte_hops"]]
    );
    assert!(shown["config"].as_str().unwrap().contains("\nthreshold = 0\n"));
}

#[test]
fn runs_that_take_turns_give_what_each_gives_alone() {
    let folder = tempfile::tempdir().unwrap();
    let csv = |line: &str| {
        succeeded(run(&folder, &format!("{line} --workload viewers --requests 300 --csv")))
    };
    let all = csv("tune --threshold 2,auto");
    for flags in ["--mode peers --threshold 2 --router adc", "--mode origin --threshold auto"] {
        let alone = csv(&format!("sim {flags}"));
        assert!(alone.lines().all(|row| all.lines().any(|other| other == row)), "{alone}{all}");
    }
    assert_ne!(csv("sim"), csv("sim --slice 0"));
}

#[test]
fn auto_trades_bytes_for_the_wait_at_the_given_price() {
    let folder = tempfile::tempdir().unwrap();
    let figures = |flags: &str| {
        let line = format!("sim --workload web --requests 5000 --json --link-delay 2ms {flags}");
        let shown: Value = serde_json::from_str(&succeeded(run(&folder, &line))).unwrap();
        ["saving", "added_wait_ms"].map(|key| shown[key].as_f64().unwrap())
    };
    let [none, some, any] =
        ["0s", "1s", "1h"].map(|wait| figures(&format!("--wait-per-mb {wait}")));
    assert!(
        none[0].abs() < 0.05 && none[0] < some[0] && some[0] < any[0],
        "{none:?} {some:?} {any:?}"
    );
    assert!(none[1] < some[1] && some[1] < any[1] / 2.0, "{none:?} {some:?} {any:?}");

    let shown = succeeded(run(
        &folder,
        "tune --workload web --requests 5000 --link-delay 2ms --wait-per-mb 500ms",
    ));
    assert!(shown.contains("added wait ms") && shown.contains("threshold = \"auto\""), "{shown}");
    assert!(shown.ends_with("[wait]\nper_mb = \"500ms\"\n"), "{shown}");
}

#[test]
fn tune_ends_with_a_section_that_a_node_takes() {
    let folder = tempfile::tempdir().unwrap();
    let shown = succeeded(run(&folder, "tune --workload web --requests 5000 --min-size 4KiB"));
    let section = &shown[shown.find("[forwarding]").unwrap()..];
    assert_eq!(
        section,
        "[forwarding]\nmode = \"origin\"\nthreshold = \"auto\"\nrouter = \"adaptive\"\nmin_size = 4096\n"
    );
    fs::write(
        folder.path().join("node.toml"),
        crate::support::node::config(([127, 0, 0, 1], 1).into(), section),
    )
    .unwrap();
    succeeded(run(&folder, "check --config @/node.toml"));
    assert_eq!(
        succeeded(run(&folder, "tune --workload web --requests 500 --csv")).lines().count(),
        2 + 2 * 7 * 6
    );
}

#[test]
fn url_stays_text_in_every_output_and_no_input_is_written_over() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("log"),
        "time\tclient\turl\tbytes\n1\ta\t=1+1\t9\n2\ta\t/<script>{{runs}},\"\t5\n",
    )
    .unwrap();
    let shown = succeeded(run(
        &folder,
        "sim --trace @/log --json --report @/page.html --objects @/objects.csv",
    ));
    assert_eq!(serde_json::from_str::<Value>(&shown).unwrap()["top_objects"][0]["url"], "=1+1");
    let [page, objects] = ["page.html", "objects.csv"]
        .map(|file| fs::read_to_string(folder.path().join(file)).unwrap());
    assert_eq!(objects, "url,requests,bytes\n'=1+1,1,9\n\"/<script>{{runs}},\"\"\",1,5\n");
    assert!(
        page.contains("/&lt;script&gt;")
            && !page.contains("<script")
            && !page.contains("{{")
            && !page.contains("NaN")
    );
    assert_eq!((page.matches("<svg").count(), page.matches("<table").count()), (5, 2));
    assert_fails_with(run(&folder, "sim --trace @/log --report @/log"), &["is an input"]);
    assert_fails_with(
        run(&folder, "sim --trace @/log --borders east,mars"),
        &["no node `mars`", "the nodes are east"],
    );
}

#[test]
fn every_experiment_of_the_papers_has_its_place_in_the_manual() {
    let folder = tempfile::tempdir().unwrap();
    let shown =
        succeeded(run(&folder, "papers soap forwarding q-learning --scale 0.0002 --plots @"));
    assert!(!shown.contains("NaN"), "{shown}");
    for mark in shown.lines().filter(|line| line.starts_with("<!--")) {
        assert!(include_str!("../../docs/papers.md").contains(mark), "{mark}");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 15);
}
