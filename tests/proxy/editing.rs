//! Making a config, and changing that of a running node.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use offramp_config::Config;

use crate::support::http::Connection;
use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node};
use crate::support::{assert_fails_with, offramp, succeeded, wait_until};

fn node(more: &str) -> (Node, Mock) {
    let origin = Mock::of_objects();
    (
        Node::before(
            &origin,
            &format!("# Why.\n[cache]\nmemory = '64MiB' # Small.\n{ADMIN}{more}"),
        ),
        origin,
    )
}

fn file(node: &Node) -> Vec<u8> {
    fs::read(node.file("offramp.toml")).unwrap()
}

#[test]
fn change_takes_effect_is_written_back_and_can_be_undone_after_a_restart() {
    let (mut node, _origin) = node("");
    let original = file(&node);
    (0..20).for_each(|count| drop(node.get(&format!("/objects/100KB/{count}"))));
    let used = |node: &Node| node.status()["cache"]["memory_bytes"].as_u64().unwrap();
    assert!(used(&node) > 2_000_000);
    succeeded(node.ctl("set cache.memory=1MB access.deny_paths=['/objects/1KB/a']"));
    wait_until("the cache shrinks", || used(&node) <= 1_000_000);
    assert_eq!(node.get("/objects/1KB/a").status(), 403);
    assert!(
        String::from_utf8(file(&node))
            .unwrap()
            .contains("# Why.\n[cache]\nmemory = \"1MB\" # Small.\n")
    );

    node.restart(Signal::SIGKILL);
    assert_eq!(succeeded(node.ctl("get cache.memory")), "1MB\n");
    let history = node.admin("/api/v1/config/history").json();
    assert_eq!(
        (&history[0]["who"], &history[0]["changes"][1]["from"]),
        (&"tester".into(), &"64MiB".into())
    );
    assert!(succeeded(node.ctl("history")).contains("tester"));
    succeeded(node.ctl("rollback 1"));
    assert_eq!((node.get("/objects/1KB/a").status(), file(&node)), (200, original));
    assert!(!succeeded(node.ctl("--json get")).contains("sesame"));
}

#[test]
fn bad_stale_and_overtaken_changes_do_nothing() {
    let (node, _origin) = node("");
    succeeded(node.ctl("set --revision 1 forwarding.threshold 3"));
    let before = file(&node);
    for (line, phrases) in [
        ("set forwarding.threshold=4 cache.memory=plenty", &["line 8", "plenty"][..]),
        ("set forwarding.treshold=4", &["unknown key `treshold`", "threshold"]),
        ("set node.workers=7", &["needs a restart"]),
        ("set log.access=/no/such/folder/log", &["/no/such/folder/log"]),
        ("set --revision 1 forwarding.threshold=4", &["based on revision 1"]),
        ("rollback 9", &["no revision 9"]),
        ("get nothing", &["is not set"]),
    ] {
        assert_fails_with(node.ctl(line), phrases);
        assert_eq!(file(&node), before, "{line}");
    }
    node.edit(|file| file + "# By hand.\n");
    assert_fails_with(node.ctl("set forwarding.threshold=4"), &["has been edited since"]);
    assert_eq!(succeeded(node.ctl("get forwarding.threshold")), "3\n");
    succeeded(node.ctl("reload"));
    succeeded(node.ctl("set forwarding.threshold=4"));
    assert!(String::from_utf8(file(&node)).unwrap().contains("# By hand."));
}

#[test]
fn lease_keeps_others_out_until_it_expires() {
    let (node, _origin) = node("lease = '1h'");
    let as_other = |method: &str, path: &str, body: &str| {
        let fields = "Authorization: Bearer sesame\nOfframp-Author: other";
        assert_eq!(
            Connection::to(node.bound("admin.listen")).request(method, path, fields, body).status(),
            200
        );
    };
    as_other("POST", "/api/v1/config/lease", "");
    for line in ["set forwarding.threshold=4", "rollback 1", "lease", "lease --release"] {
        assert_fails_with(node.ctl(line), &["other holds the lease"]);
    }
    as_other("PATCH", "/api/v1/config", r#"{"set": {"admin.lease": "1s"}}"#);
    as_other("POST", "/api/v1/config/lease", "");
    wait_until("it expires", || node.ctl("set forwarding.threshold=4").status.success());
}

#[test]
fn file_from_windows_loads_and_stays_as_it_was_saved() {
    let with_mark = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let encodings: [&dyn Fn(&str) -> Vec<u8>; 3] = [
        &|text| with_mark(text).into_bytes(),
        &|text| with_mark(text).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        &|text| with_mark(text).encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let (node, _origin) = node("# Zürich\n");
    let text = String::from_utf8(file(&node)).unwrap();
    for encode in encodings {
        fs::write(node.file("offramp.toml"), encode(&text)).unwrap();
        succeeded(node.ctl("reload"));
        succeeded(node.ctl("set cache.memory=2g"));
        assert_eq!(file(&node), encode(&text.replace("'64MiB'", "\"2g\"")));
    }
}

#[test]
fn messages_can_be_json() {
    let folder = tempfile::tempdir().unwrap();
    let config =
        crate::support::node::config(([127, 0, 0, 1], 9).into(), "[log]\njson_messages = true");
    fs::write(folder.path().join("offramp.toml"), config).unwrap();
    let mut command = std::process::Command::new(crate::support::BINARY);
    command
        .args(["run", "-c", "offramp.toml"])
        .current_dir(folder.path())
        .stderr(std::process::Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.take().unwrap()));
    let first = lines.next();
    child.kill().unwrap();
    child.wait().unwrap();
    let message: serde_json::Value = serde_json::from_str(&first.unwrap().unwrap()).unwrap();
    assert!(
        message["level"] == "INFO" && message["message"].as_str().unwrap().starts_with("listening")
    );
}

#[test]
fn init_writes_an_array_and_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let members = "--border east,10.0.1.2,203.0.113.10 --border west,10.0.2.2,203.0.113.20 --agent dc,10.0.3.2";
    let init = || {
        offramp(
            &["init", folder.path().to_str().unwrap()]
                .into_iter()
                .chain(members.split(' '))
                .collect::<Vec<_>>(),
        )
    };
    succeeded(init());
    let east = Config::load(&folder.path().join("east.toml")).unwrap();
    assert_eq!(Vec::from_iter(east.peers.iter().map(|peer| peer.name.as_str())), ["west", "dc"]);
    let key = folder.path().join("cluster.key");
    let secret = fs::read(&key).unwrap();
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_ne!(secret, fs::read(folder.path().join("admin.token")).unwrap());
    assert_fails_with(init(), &["exists already"]);
    assert_eq!(fs::read(key).unwrap(), secret);
}
