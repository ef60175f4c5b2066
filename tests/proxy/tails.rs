//! A close cuts no response whose end a slow client has yet to read.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::http2::start;
use crate::support::http::get_request;
use crate::support::http2::request;
use crate::support::mock::Mock;
use crate::support::node::Node;
use crate::support::slow::{LONG_PAUSE, SlowClient};
use crate::support::{BINARY, OnDrop, signal, wait_until};

const LOG: &str = "[log]\naccess = 'access.log'\n";
/// The first fits in the client's socket. Most of the second stays in the node's.
const SIZES: [usize; 2] = [50_000, 400_000];

fn await_written(node: &Node, responses: usize) {
    wait_until("the kernel has taken the responses", || {
        fs::read_to_string(node.file("access.log")).unwrap().lines().count() == responses
    });
}

fn slow_clients(node: &Node) -> [SlowClient; 2] {
    let path = |size: usize| format!("/objects/{}KB/a", size / 1000);
    let clients = SIZES.map(|size| SlowClient::asking(node.bound("tls.listen"), &path(size)));
    await_written(node, 2);
    clients
}

fn await_exit(node: &mut Node) {
    wait_until("it has stopped", || node.child.try_wait().unwrap().is_some());
}

#[test]
fn stop_waits_for_slow_http2_clients() {
    let origin = Mock::of_objects();
    let (mut node, _) = start(&origin, &format!("{LOG}[limits]\ndrain_timeout = '5m'"));
    let clients = slow_clients(&node);
    signal(node.child.id(), Signal::SIGTERM);
    sleep(LONG_PAUSE);
    assert_eq!(clients.map(SlowClient::catch_up), SIZES);
    await_exit(&mut node);
}

#[test]
fn replaced_process_waits_for_slow_http2_clients() {
    let origin = Mock::of_objects();
    let (mut node, _) = start(&origin, LOG);
    let clients = slow_clients(&node);
    let mut command = Command::new(BINARY);
    command.args(["run", "--take-over", "-c", "offramp.toml"]).current_dir(node.folder.path());
    let mut new = command.stderr(fs::File::create(node.file("new.log")).unwrap()).spawn().unwrap();
    let _end = OnDrop(|| _ = new.kill().and_then(|()| new.wait()));
    wait_until("it has taken over", || {
        fs::read_to_string(node.file("new.log")).unwrap().contains("is ready")
    });
    sleep(LONG_PAUSE);
    assert_eq!(clients.map(SlowClient::catch_up), SIZES);
    await_exit(&mut node);
}

#[test]
fn idle_limit_waits_for_slow_http2_clients() {
    let origin = Mock::of_objects();
    let (node, _) = start(&origin, &format!("{LOG}[limits]\nkeep_alive = '1s'"));
    let clients = slow_clients(&node);
    sleep(LONG_PAUSE);
    assert_eq!(clients.map(SlowClient::catch_up), SIZES);
}

#[test]
fn further_request_cuts_no_http1_response() {
    let origin = Mock::of_objects();
    let mut node = Node::before(&origin, &format!("{LOG}[limits]\ndrain_timeout = '5m'"));
    let path = "/objects/400KB/a";
    let clients = ["", "Connection: close"].map(|fields| {
        let mut client = node.connect();
        client.send(get_request(path, fields));
        client
    });
    await_written(&node, 2);
    signal(node.child.id(), Signal::SIGTERM);
    sleep(LONG_PAUSE);
    for mut client in clients {
        client.get(path).intact(path);
        client.assert_closed();
    }
    await_exit(&mut node);
}

#[test]
fn clients_with_nothing_left_to_read_do_not_hold_a_stop_up() {
    let origin = Mock::of_objects();
    let (mut node, mut http2) = start(&origin, "[limits]\ndrain_timeout = '5m'");
    http2.send(request(1, "GET /objects/50KB/a", &[], true)).outcome(1);
    let _deaf = SlowClient::asking(node.bound("tls.listen"), "/objects/1KB/a");
    let mut http1 = node.connect();
    http1.get("/objects/400KB/a");
    let started = Instant::now();
    signal(node.child.id(), Signal::SIGTERM);
    await_exit(&mut node);
    assert!(started.elapsed() < Duration::from_secs(20));
}

#[test]
fn client_that_never_reads_its_tail_is_let_go() {
    let origin = Mock::of_objects();
    let limits = "[limits]\ndrain_timeout = '5m'\nstall_timeout = '300ms'";
    let (mut node, _) = start(&origin, &format!("{LOG}{limits}"));
    let _clients = slow_clients(&node);
    signal(node.child.id(), Signal::SIGTERM);
    await_exit(&mut node);
}
