//! `offramp run --take-over` and `offramp upgrade`, on a plain cache.

use std::process::Command;

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::{BINARY, OnDrop, succeeded, wait_until};

fn origin() -> Mock {
    Mock::answering(|_| response(200, "Cache-Control: max-age=600", "ok"))
}

#[test]
fn cache_stays_warm_and_a_purge_reaches_the_old_process() {
    for cache in ["", "[cache]\ndisk = 0\n"] {
        let origin = origin();
        let mut node = Node::before(&origin, &format!("{cache}{ADMIN}"));
        assert_eq!(["/kept", "/purged"].map(|path| node.get(path).served()), ["edge fetch"; 2]);
        let mut staying = Vec::from_iter((0..200).map(|_| node.connect()));
        staying.iter_mut().for_each(|client| assert_eq!(client.get("/kept").served(), "edge hit"));
        let mut command = Command::new(BINARY);
        command.args(["run", "--take-over", "-c", "offramp.toml"]).current_dir(node.folder.path());
        let mut new =
            command.stderr(std::fs::File::create(node.file("new.log")).unwrap()).spawn().unwrap();
        let pid = new.id();
        let _end = OnDrop(|| _ = new.kill().and_then(|()| new.wait()));
        wait_until("it has taken over", || node.status()["pid"] == pid);
        assert_eq!(
            ["/kept", "/purged"].map(|path| node.get(path).served()),
            ["edge hit"; 2],
            "{cache}"
        );
        succeeded(node.ctl("purge --url http://lab.example/purged"));
        wait_until("the old one knows", || {
            let last = staying.pop().unwrap().get("/purged");
            assert_eq!(last.field("connection"), "close");
            last.served() == "edge fetch"
        });
        drop(staying);
        wait_until("the old one ends", || node.child.try_wait().unwrap().is_some());
        assert!(node.child.wait().unwrap().success());
        assert_eq!(node.get("/kept").served(), "edge hit");
    }
}

#[test]
fn upgrade_says_so_if_no_node_runs() {
    let origin = origin();
    let mut node = Node::before(&origin, "");
    node.stop(nix::sys::signal::Signal::SIGTERM);
    let output = Command::new(BINARY)
        .args(["upgrade", "-c"])
        .arg(node.file("offramp.toml"))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(3));
}
