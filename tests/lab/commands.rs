//! `offramp lab`, as a tester uses it.

use std::path::Path;
use std::process::{Command, Output, Stdio};

use nix::sys::signal::Signal;
use offramp_netns::keeper;
use serde_json::Value;

use crate::support::lab::unique_name;
use crate::support::{BINARY, assert_fails_with, offramp, signal, succeeded, wait_until};

/// A lab that outlives the command that made it.
struct Detached(String);

impl Detached {
    fn up(args: &[&str]) -> Self {
        let lab = Self(unique_name());
        succeeded(lab.run(&[&["up"], args].concat()));
        lab
    }

    fn run(&self, args: &[&str]) -> Output {
        offramp(&[&["lab", "--name", &self.0], args].concat())
    }

    fn status(&self) -> Value {
        serde_json::from_str(&succeeded(self.run(&["status", "--json"]))).unwrap()
    }

    fn curl(&self, path: &str) -> String {
        let url = format!("http://203.0.113.10{path}");
        succeeded(self.run(&[
            "exec",
            "client",
            "--",
            "curl",
            "-so/dev/null",
            "-w",
            "%{size_download} %header{cache-status}",
            &url,
        ]))
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        self.run(&["down"]);
    }
}

fn is_running(pid: &Value) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// Namespaces have no names, so they are gone once no process is left to hold them.
fn is_gone(status: &Value) -> bool {
    let processes = status["processes"].as_array().unwrap().iter().map(|process| &process["pid"]);
    !processes.chain([&status["keeper_pid"]]).any(is_running)
        && !Path::new(status["folder"].as_str().unwrap()).exists()
}

fn host_network() -> String {
    let script = "PATH=$PATH:/usr/sbin; ip -br link; ip -br address; ip route; ip rule; ip netns; \
                  cat /proc/sys/net/ipv4/ip_forward /proc/self/mounts";
    succeeded(Command::new("sh").args(["-c", script]).output().unwrap())
}

#[test]
fn two_labs_run_at_once_and_leave_nothing() {
    let before = host_network();
    let (first, second) = (Detached::up(&[]), Detached::up(&["--threshold", "0"]));
    assert_fails_with(first.run(&["up"]), &["is already up"]);
    assert_eq!(first.curl("/objects/1MB/a"), "1000000 dc; fwd=uri-miss; stored; detail=handoff");
    assert_eq!(second.curl("/objects/1MB/a"), "1000000 east; fwd=uri-miss; stored");
    assert!(second.status()["backbone_byte_hops"].as_u64().unwrap() > 3_000_000);
    assert!(succeeded(first.run(&["status"])).contains("backbone  east      core1"));
    assert_eq!(first.run(&["exec", "hub", "--", "sh", "-c", "exit 7"]).status.code(), Some(7));
    assert_fails_with(
        first.run(&["exec", "nowhere", "--", "true"]),
        &["no host `nowhere`", "client-west"],
    );
    assert_eq!(host_network(), before);

    let mut visitor = Command::new(BINARY);
    visitor.args([
        "lab",
        "--name",
        &first.0,
        "exec",
        "hub",
        "--",
        "sh",
        "-c",
        "echo; exec sleep 600",
    ]);
    let mut visitor = visitor.stdout(Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(visitor.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    let status = first.status();
    succeeded(first.run(&["down"]));
    assert!(is_gone(&status));
    assert_eq!(visitor.wait().unwrap().code(), Some(128 + 9));
    assert_fails_with(first.run(&["status"]), &["is not up"]);
    assert_eq!(second.curl("/objects/1MB/a"), "1000000 east; hit");
}

#[test]
fn down_clears_away_a_crashed_lab() {
    let lab = Detached::up(&[]);
    let status = lab.status();
    signal(status["keeper_pid"].as_u64().unwrap() as u32, Signal::SIGKILL);
    succeeded(lab.run(&["down"]));
    wait_until("nothing is left", || is_gone(&status));
}

#[test]
fn interrupted_or_killed_command_leaves_nothing() {
    for how in [Signal::SIGINT, Signal::SIGKILL] {
        let mut demo = Command::new(BINARY)
            .args(["lab", "demo"])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (name, mut status) = (format!("demo-{}", demo.id()), Value::Null);
        wait_until("its lab is up", || {
            status = serde_json::from_slice(
                &offramp(&["lab", "status", "--json", "--name", &name]).stdout,
            )
            .unwrap_or_default();
            status["nodes"].as_array().is_some_and(|nodes| nodes.len() == 5)
        });
        signal(demo.id(), how);
        demo.wait().unwrap();
        wait_until("nothing is left", || is_gone(&status) && !keeper::names().contains(&name));
    }
}

#[test]
fn topology_file_and_other_origins() {
    let folder = tempfile::tempdir().unwrap();
    let topology = folder.path().join("line.toml");
    std::fs::write(&topology, "borders = ['a']\norigin = 'o'\nlinks = [['a', 'o']]").unwrap();
    let lab = Detached::up(&["--topology", topology.to_str().unwrap(), "--origin", "nginx"]);
    assert_eq!(
        lab.curl("/objects/20MB/sample"),
        "20000000 o; fwd=uri-miss; stored; detail=handoff"
    );
    let lab =
        Detached::up(&["--origin", &format!("test $PORT = 8080 && exec {BINARY} lab origin")]);
    assert_eq!(lab.curl("/objects/2MB/a"), "2000000 dc; fwd=uri-miss; stored; detail=handoff");

    let broken = Detached(unique_name());
    assert_fails_with(
        broken.run(&["up", "--origin", "echo no good"]),
        &["origin-server has ended", "no good"],
    );
    assert_fails_with(broken.run(&["up", "--set", "cache.memroy=1"]), &["did you mean `memory`?"]);
    assert!(!keeper::names().contains(&broken.0));
}

#[test]
#[ignore = "`cargo xtask test` runs it alone, after the others"]
fn demo_shows_the_four_steps_a_page_and_a_saving() {
    let shown = succeeded(offramp(&["lab", "demo"]));
    let rows: Vec<Vec<&str>> =
        shown.lines().map(|line| line.split_whitespace().collect()).collect();
    let step =
        |row: &Vec<&str>| Some(row[..row.iter().position(|word| *word == "intact")? - 2].join(" "));
    let steps = Vec::from_iter(rows.iter().filter_map(step));
    assert_eq!(steps[..4], ["1 handoff dc", "2 handoff dc", "3 fetch east", "4 hit east"]);
    assert_eq!(
        steps[4..],
        ["1 page hit east", "10 cold photos handoff dc", "10 hot photos hit east"]
    );
    let saving: f64 = rows.last().unwrap().last().unwrap().trim_end_matches('%').parse().unwrap();
    assert!(saving > 70.0, "{shown}");
}

#[test]
fn replay_fails_on_a_wrong_body() {
    let folder = tempfile::tempdir().unwrap();
    let (log, conf) = (folder.path().join("log.csv"), folder.path().join("nginx.conf"));
    std::fs::write(&log, "time,client,url,bytes\n1,a,/x,5\n").unwrap();
    let liar = "daemon off; pid /dev/null; events {} http { access_log off; server { listen 8080; return 200 wrong; } }";
    std::fs::write(&conf, liar.replace("/dev/null", folder.path().join("pid").to_str().unwrap()))
        .unwrap();
    let origin = format!("PATH=$PATH:/usr/sbin; exec nginx -e stderr -c {}", conf.display());
    let output =
        offramp(&["lab", "replay", log.to_str().unwrap(), "--mode", "peers", "--origin", &origin]);
    assert_fails_with(output, &["2 requests failed or had a wrong body"]);
}
