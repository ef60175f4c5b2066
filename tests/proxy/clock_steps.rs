//! A wall clock that is set back.

use std::fs::{self, File};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::{TempDir, tempdir};

use crate::support::mock::{Mock, response};
use crate::support::node::{Node, config};
use crate::support::{BINARY, succeeded, wait_until};

/// Runs a node with `stepped_clock.c`, which the folder must have built.
fn run(folder: TempDir) -> Node {
    let child = Command::new(BINARY)
        .args(["run", "--config", "offramp.toml"])
        .env("LD_PRELOAD", folder.path().join("clock.so"))
        .current_dir(folder.path())
        .stderr(File::create(folder.path().join("log")).unwrap())
        .spawn();
    Node::of(child.unwrap(), folder)
}

/// The node has stored `/3` and `/600`, each of which is fresh for that many seconds.
fn start() -> (Mock, Node) {
    let origin = Mock::answering(|request| {
        response(200, &format!("Cache-Control: max-age={}", &request.path()[1..]), "text")
    });
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("clock.c"), include_str!("stepped_clock.c")).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-o", "clock.so", "clock.c"]).current_dir(folder.path());
    succeeded(cc.output().unwrap());
    fs::write(folder.path().join("offramp.toml"), config(origin.address, "")).unwrap();
    let node = run(folder);
    assert_eq!(["/3", "/600"].map(|path| node.get(path).served()), ["edge fetch"; 2]);
    node.wait_for_files(2);
    (origin, node)
}

/// The node's own second of the day, from the `Date` that it gives a new response.
fn time_of_day(node: &Node) -> u32 {
    let date = node.get("/0").field("date");
    date[17..25].split(':').fold(0, |sum, part| sum * 60 + part.parse::<u32>().unwrap())
}

fn age(node: &Node) -> u32 {
    let response = node.get("/600");
    assert_eq!(response.served(), "edge hit");
    response.field("age").parse().unwrap()
}

#[track_caller]
fn assert_copies_age_on(node: &Node, time_before_step: u32) {
    let step = (time_before_step + 86_400 - time_of_day(node)) % 86_400;
    assert!((3000..=3600).contains(&step), "the node's clock has gone back by {step} s");
    wait_until("the short one is stale", || node.get("/3").served() == "edge fetch");
    wait_until("the long one is older", || age(node) >= 3);
}

#[test]
fn copies_age_on_when_the_clock_is_set_back() {
    let (_origin, node) = start();
    let before = time_of_day(&node);
    fs::write(node.file("stepped"), "").unwrap();
    assert_copies_age_on(&node, before);
}

#[test]
fn copies_age_on_when_the_clock_is_set_back_between_two_runs() {
    let (_origin, mut node) = start();
    let before = time_of_day(&node);
    node.stop(Signal::SIGKILL);
    fs::write(node.file("stepped"), "").unwrap();
    let folder = std::mem::replace(&mut node.folder, tempdir().unwrap());
    drop(node);
    let node = run(folder);
    assert_copies_age_on(&node, before);
}
