//! The simulator and `explain` run the nodes' planner, so they must foretell what nodes do on the wire.

use std::collections::{BTreeMap, HashMap};
use std::net::TcpStream;

use offramp_netns::client::{Download, How, Viewing};
use offramp_sim::topology::Topology;
use offramp_sim::trace::{Access, Feed, Logs, Options};
use offramp_sim::workload::{View, Viewers};
use serde_json::Value;

use super::{EPA, NASA, figure, json, log, replay};
use crate::support::http::Connection;
use crate::support::lab::TestLab;
use crate::support::viewers::{Borders, watch};
use crate::support::wait_until;

/// The simulator knows no delays in the lab, and a busy machine makes the nodes' pings slow.
const NO_WAIT: &str = "wait.per_mb=1000h";

/// Gives the simulator the `costs` that a node has measured, with the ratio of one class of sizes.
fn assert_within_3_points(input: &[&str], flags: &str, costs: &Value, class: usize, measured: f64) {
    let saving = |flags: &str| figure(&json(&[&["sim"], input].concat(), flags), "saving");
    let simulated = saving(&format!(
        "{flags} --request-bytes {} --control-bytes {} --ack-ratio {}",
        costs["request_bytes"], costs["control_bytes"], costs["ack_ratios"][class]
    ));
    println!(
        "{input:?} {flags}: {:.1}% on the wire, {:.1}% simulated, {:.1}% with the default costs",
        100.0 * measured,
        100.0 * simulated,
        100.0 * saving(flags)
    );
    assert!((simulated - measured).abs() <= 0.03, "{simulated} against {measured}, with {costs}");
}

fn assert_log_is_foretold(name: &str) {
    for run in &replay(name, &["--threshold", "auto", "--set", NO_WAIT])[1..] {
        let flags = format!("--mode {}", run["mode"].as_str().unwrap());
        // Most bytes are in objects of 64 to 256 KiB.
        let (costs, measured) = (&run["costs"], figure(run, "saving"));
        assert_within_3_points(&["--trace", &log(name)], &flags, costs, 2, measured);
    }
}

#[test]
fn simulator_foretells_the_saving_on_the_nasa_log() {
    assert_log_is_foretold(NASA);
}

#[test]
fn simulator_foretells_the_saving_on_the_epa_log() {
    assert_log_is_foretold(EPA);
}

fn viewers(requests: u64) -> Viewers {
    let mut viewers = Viewers::default();
    viewers.requests = requests;
    viewers
}

#[test]
fn simulator_foretells_the_saving_on_viewers() {
    let baseline = watch(&Borders::NoHandoffs.start(), viewers(600)).backbone_byte_hops;
    // With `auto` nearly all is handed off. Threshold 2 also stores, and so reads ahead.
    for threshold in ["auto", "2"] {
        let setting = format!("forwarding.threshold={threshold}");
        let lab = TestLab::up(&[&setting, "forwarding.router=adaptive", NO_WAIT]);
        let saving = 1.0 - watch(&lab, viewers(600)).backbone_byte_hops as f64 / baseline as f64;
        let input = ["--workload", "viewers", "--requests", "600"];
        let flags = format!("--threshold {threshold}");
        // Most bytes are in legs of 16 MiB and more.
        assert_within_3_points(&input, &flags, &lab.status("east")["costs"], 6, saving);
    }
}

/// Sends requests one at a time, and compares each with what `explain` has said just before.
struct Checker {
    lab: TestLab,
    token: String,
    /// To each border's API.
    apis: Vec<Connection>,
    /// How often each decision has come true.
    foretold: BTreeMap<&'static str, usize>,
}

impl Checker {
    /// Nothing may change between the question and the request. So the router is `nearest`, which
    /// ignores load, and copies are found by ICP, since a summary may arrive at any time.
    fn new(threshold: &str) -> Self {
        let threshold = format!("forwarding.threshold={threshold}");
        let lab = TestLab::up(&[
            &threshold,
            "cluster.location=icp",
            "cluster.lookup_timeout=5s",
            NO_WAIT,
        ]);
        let connect = |name: &str| {
            let stream = lab.namespace(name).unwrap().run(|| TcpStream::connect("127.0.0.1:9070"));
            Connection::new(stream.unwrap().unwrap())
        };
        let apis = lab.plan().borders.iter().map(|border| connect(&border.name)).collect();
        let token = std::fs::read_to_string(lab.folder().join("admin.token")).unwrap();
        Self { lab, token, apis, foretold: BTreeMap::new() }
    }

    fn ask(&mut self, border: usize, route: &str) -> Value {
        let authorization = format!("Authorization: Bearer {}\r\n", self.token.trim());
        self.apis[border].get_with(&format!("/api/v1/{route}"), &authorization).json()
    }

    fn explain(&mut self, Download { border, path }: &Download) -> Value {
        self.ask(*border, &format!("explain?url=http://lab.example{path}"))
    }

    /// Returns who has begun the response and how, once the entry has booked its end.
    fn send(&mut self, viewing: &Viewing) -> (String, How) {
        let mut served = None;
        let note = |_: &Viewing, delivery| served = Some(delivery);
        self.lab.view_all(std::slice::from_ref(viewing), 1, note).unwrap();
        let delivery = served.unwrap().unwrap();
        if viewing.range.is_some() {
            let border = viewing.download.border;
            wait_until("the viewer has left", || self.ask(border, "status")["connections"] == 0);
        }
        (delivery.served_by, delivery.how)
    }

    /// `size` is that of the body that `viewing` asks for.
    fn check(&mut self, viewing: &Viewing, size: u64, explained: &Value) {
        let entry = self.lab.plan().borders[viewing.download.border].name.clone();
        let (name, expected) = match explained["decision"].as_str().unwrap() {
            "hit" => ("hit", (entry, How::Hit)),
            "fetch" => ("fetch", (entry, How::Fetch)),
            // Until it has seen a response, `explain` can only say from which size the connection moves.
            "handoff"
                if explained["size"].is_null() && explained["min_size"].as_u64() > Some(size) =>
            {
                ("fetch below min_size", (entry, How::Fetch))
            }
            "handoff" => ("handoff", (explained["target"].as_str().unwrap().into(), How::Handoff)),
            other => panic!("{other}"),
        };
        let served = self.send(viewing);
        assert_eq!(served, expected, "{viewing:?}, after {:?}: {explained}", self.foretold);
        *self.foretold.entry(name).or_default() += 1;
    }

    fn assert_each_was_seen(&self, least: usize) {
        println!("foretold: {:?}", self.foretold);
        for decision in ["hit", "fetch", "handoff"] {
            assert!(self.foretold[decision] >= least, "{:?}", self.foretold);
        }
    }
}

#[test]
fn explain_foretells_each_request_of_the_nasa_log() {
    let topology = Topology::built_in().unwrap();
    let options = Options::default();
    let mut logs =
        Logs::open(&[log(NASA).into()], &topology, &options, Default::default()).unwrap();
    let mut checker = Checker::new("auto");
    // An object keeps the size that was first logged for it.
    let mut sizes = HashMap::new();
    for Access { request, .. } in logs.collect(usize::MAX).unwrap() {
        let size = *sizes.entry(request.object).or_insert(request.bytes);
        let kind = if request.is_storable { "objects" } else { "dynamic" };
        let path = format!("/{kind}/{size}/{}", request.object);
        let download = Download { border: request.border.into(), path };
        let explained = checker.explain(&download);
        checker.check(&Viewing::whole(download), size, &explained);
    }
    checker.assert_each_was_seen(100);
}

#[test]
fn explain_foretells_each_viewer() {
    let mut checker = Checker::new("2");
    for View { access, read, .. } in viewers(200).generate(checker.apis.len()) {
        let path = format!("/objects/{}/{}", access.len, access.request.object);
        let download = Download { border: access.request.border.into(), path };
        let from = |offset: u64| Viewing::new(download.clone(), Some((offset, None)), read);
        // `explain` speaks of a request from the start of the film.
        if access.offset > 0 {
            checker.send(&from(access.offset));
            continue;
        }
        let mut explained = checker.explain(&download);
        let stored = |explained: &Value| explained["stored_until"].as_u64().unwrap_or(0);
        if stored(&explained) > 0 {
            checker.check(&from(0), access.len, &serde_json::json!({ "decision": "hit" }));
            explained = checker.explain(&download);
        }
        // Its decision is about the first slice that is missing.
        let offset = stored(&explained);
        if offset < access.len {
            checker.check(&from(offset), access.len - offset, &explained);
        }
    }
    checker.assert_each_was_seen(5);
}
