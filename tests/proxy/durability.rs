//! Whether a purge outlasts the process that has carried it out.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::node::{ADMIN, Node};
use crate::support::pages::Pages;

fn is_durable(node: &Node) -> bool {
    node.purge("url", "http://lab.example/shared/a").json()["durable"].as_bool().unwrap()
}

#[test]
fn purge_is_not_called_durable_while_the_disk_cannot_be_opened() {
    let origin = Pages::start();
    let mut node = Node::before(&origin.mock, ADMIN);
    node.get("/shared/a");
    node.wait_for_files(1);
    origin.change("/shared/a");
    let (cache, away) = (node.file("state/edge.cache"), node.file("away"));

    node.stop(Signal::SIGTERM);
    fs::rename(&cache, &away).unwrap();
    fs::write(&cache, "").unwrap();
    node.resume();
    assert!(node.log().contains("caching in memory only") && !is_durable(&node));

    node.stop(Signal::SIGTERM);
    fs::remove_file(&cache).unwrap();
    fs::rename(&away, &cache).unwrap();
    node.resume();
    assert!(is_durable(&node));
    node.restart(Signal::SIGKILL);
    assert_eq!(node.page("/shared/a", ""), "all 1");
}

#[test]
fn node_without_a_disk_is_durable_unless_an_earlier_one_has_left_files() {
    const NO_DISK: &str = "[cache]\ndisk = 0\n";
    let origin = Pages::start();
    assert!(is_durable(&Node::before(&origin.mock, &format!("{NO_DISK}{ADMIN}"))));

    let mut node = Node::before(&origin.mock, ADMIN);
    node.get("/shared/a");
    node.wait_for_files(1);
    node.edit(|config| config + NO_DISK);
    node.restart(Signal::SIGTERM);
    assert!(!is_durable(&node));
}

#[test]
fn kill_right_after_the_answer_to_a_post_does_not_bring_the_old_page_back() {
    let origin = Pages::start();
    let mut node = Node::before(&origin.mock, "");
    for version in 0..10 {
        assert_eq!(node.page("/shared/a", ""), format!("all {version}"));
        node.wait_for_files(1);
        let file = node.object_files().remove(0);
        let old = fs::read(&file).unwrap();
        assert_eq!(node.post("/shared/a").text(), "saved");
        node.stop(Signal::SIGKILL);
        // The file is removed in the background, so this is the worst that the kill could leave.
        fs::write(file, old).unwrap();
        node.resume();
        let fetched = node.connect().get_with("/shared/a", "Cache-Control: no-store");
        assert_eq!(fetched.text(), format!("all {}", version + 1));
        node.wait_for_files(0);
    }
}
