//! Starting, reloading, watching and stopping a node.

use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::{Node, config};
use crate::support::{assert_fails_with, offramp, signal, wait_until};

fn saying(text: &'static str) -> Mock {
    Mock::answering(move |_| response(200, "", text))
}

#[test]
fn plain_proxy_needs_no_file() {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=60", "hello"));
    let url = format!("http://{}", origin.address);
    let node = Node::start(
        tempfile::tempdir().unwrap(),
        &["run", "--listen", "127.0.0.1:0", "--origin", &url],
    );
    assert_eq!([node.get("/").served(), node.get("/").served()], ["offramp fetch", "offramp hit"]);
    let taken = node.address.to_string();
    assert_fails_with(
        offramp(&["run", "--listen", &taken, "--origin", &url]),
        &["could not listen", "help:"],
    );
}

#[test]
fn reload_takes_a_good_config_and_keeps_the_old_one_otherwise() {
    let (old, new) = (saying("old"), saying("new"));
    let node = Node::before(&old, "");
    let mut client = node.connect();
    let steps = [
        (config(new.address, "orign = 1"), "line 6: unknown key `orign`", "old"),
        (
            config(new.address, "").replace("edge", "other"),
            "a change of [node] needs a restart",
            "old",
        ),
        (config(new.address, ""), "reloaded", "new"),
    ];
    for (text, logged, served) in steps {
        std::fs::write(node.file("offramp.toml"), text).unwrap();
        signal(node.child.id(), Signal::SIGHUP);
        wait_until(logged, || node.log().contains(logged));
        assert_eq!(client.get("/").text(), served);
    }
}

#[test]
fn drain_finishes_responses_and_closes_idle_connections() {
    let (release, released) = std::sync::mpsc::channel();
    let released = std::sync::Mutex::new(released);
    let origin = Mock::scripted(move |_, connection| {
        connection.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\na");
        released.lock().unwrap().recv().unwrap();
        connection.send("b");
    });
    let mut node = Node::before(&origin, "");
    let (mut idle, mut busy) = (node.connect(), node.connect());
    let head = busy.send(get_request("/", "")).read_head().unwrap();
    signal(node.child.id(), Signal::SIGTERM);
    idle.assert_closed();
    wait_until("new clients are refused", || TcpStream::connect(node.address).is_err());
    release.send(()).unwrap();
    assert_eq!(busy.read_body(head).unwrap().text(), "ab");
    assert!(node.child.wait().unwrap().success());
}
