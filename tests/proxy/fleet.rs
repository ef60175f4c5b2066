//! A change to all nodes means the same on each, however their files and histories differ.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::node::{ADMIN, Node};
use crate::support::{BINARY, assert_fails_with, succeeded, wait_until};

fn site(hosts: &str, paths: &[&str]) -> String {
    let tables = |path: &&str| {
        format!(
            "[[site.route]]\npaths = '{path}'\n[[site.rule]]\npaths = '{path}'\nthreshold = 1\n"
        )
    };
    let tables = String::from_iter(paths.iter().map(tables));
    format!("[[site]]\nhosts = {hosts}\norigin = 'http://127.0.0.1:9'\n{tables}")
}

/// An agent has no address for clients, which `Node::with_config` looks for.
fn start(keys: &str, rest: String) -> Node {
    let folder = tempfile::tempdir().unwrap();
    let config = format!(
        "[node]\n{keys}\n[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:0'\n{ADMIN}{rest}"
    );
    for (name, text) in
        [("offramp.toml", &*config), ("admin.token", "sesame"), ("cluster.key", &"k".repeat(32))]
    {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let mut command = Command::new(BINARY);
    command.args(["run", "--config", "offramp.toml"]).current_dir(folder.path());
    let child =
        command.stderr(fs::File::create(folder.path().join("log")).unwrap()).spawn().unwrap();
    let node = Node { child, address: ([0; 4], 0).into(), folder };
    wait_until("the node is ready", || node.log().contains("is ready"));
    node
}

/// The border that is asked, another with other positions, and an agent with none of their sites.
fn array() -> [Node; 3] {
    let west = start(
        "name = 'west'\nlisten = '127.0.0.1:0'",
        site("'canary.test'", &[]) + &site("['WWW.shop.test', 'shop.test']", &["/c/*", "/b/*"]),
    );
    let agent = start("name = 'dc'\nrole = 'origin'", site("'other.test'", &[]));
    let peers = [("west", &west), ("dc", &agent)].map(|(name, node)| {
        format!("[[peer]]\nname = '{name}'\naddress = '{}'\n", node.bound("cluster.listen"))
    });
    let east = start(
        "name = 'east'\nlisten = '127.0.0.1:0'",
        site("['shop.test', 'www.shop.test']", &["/b/*", "/a/*"])
            + &site("'east.test'", &[])
            + &site("'last.test'", &[])
            + &peers.concat(),
    );
    wait_until("they are linked", || {
        east.status()["peers"].as_array().unwrap().iter().all(|peer| peer["up"] == true)
    });
    [east, west, agent]
}

fn value(node: &Node, key: &str) -> Value {
    node.admin("/api/v1/config").json()["values"][key].take()
}

fn file(node: &Node) -> String {
    fs::read_to_string(node.file("offramp.toml")).unwrap()
}

#[test]
fn position_means_the_table_of_the_node_that_is_asked() {
    let [east, west, agent] = array();
    let agents_file = file(&agent);
    let said = succeeded(
        east.ctl("--all set site.0.max_ttl=10s site.0.route.0.ttl=5s site.0.rule.0.threshold=7"),
    );
    assert!(said.contains("skipped") && said.contains("shop.test"), "{said}");
    succeeded(
        east.ctl("--all set site.0={'route.0'={read_timeout='3s'},'route.2'={paths='/new/*'}}"),
    );
    for (key, own, theirs) in [
        (json!("10s"), "site.0.max_ttl", "site.1.max_ttl"),
        (json!("5s"), "site.0.route.0.ttl", "site.1.route.1.ttl"),
        (json!(7), "site.0.rule.0.threshold", "site.1.rule.1.threshold"),
        (json!("3s"), "site.0.route.0.read_timeout", "site.1.route.1.read_timeout"),
        (json!("/new/*"), "site.0.route.2.paths", "site.1.route.2.paths"),
        (Value::Null, "site.1.max_ttl", "site.0.max_ttl"),
    ] {
        assert_eq!([value(&east, own), value(&west, theirs)], [key.clone(), key], "{own}");
    }

    succeeded(east.ctl("--all set site.3={hosts='new.test',origin='http://127.0.0.1:9'}"));
    assert_eq!([value(&east, "site.3.hosts"), value(&west, "site.2.hosts")], ["new.test"; 2]);
    succeeded(east.ctl("--all set site.0= site.3.max_ttl=1s"));
    assert_eq!([value(&east, "site.2.max_ttl"), value(&west, "site.1.max_ttl")], ["1s"; 2]);
    assert_eq!(
        [value(&east, "site.0.hosts"), value(&west, "site.0.hosts")],
        ["east.test", "canary.test"]
    );
    assert_eq!(file(&agent), agents_file);

    succeeded(east.ctl("--all set site.2.max_ttl=2s forwarding.threshold=4"));
    assert_eq!(
        [value(&agent, "forwarding.threshold"), value(&agent, "site.0.max_ttl")],
        [json!(4), Value::Null]
    );
}

#[test]
fn border_that_lacks_the_table_changes_nothing_and_says_so() {
    let [east, west, _agent] = array();
    let before = file(&west);
    for (changes, lacked) in [
        ("site.1.max_ttl=10s forwarding.threshold=4", r#"no site for ["east.test"]"#),
        ("site.0.route.1.ttl=5s", r#"no route for ["/a/*"]"#),
        ("site.0.rule.1=", r#"no rule for ["/a/*"]"#),
        ("site.1=", r#"no site for ["east.test"]"#),
    ] {
        let output = east.ctl(&format!("--all set {changes}"));
        let said = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(said.contains(lacked), "{said}");
        assert_fails_with(output, &["it failed on west\n"]);
        assert_eq!(file(&west), before);
    }
}

#[test]
fn rollback_undoes_the_same_change_on_each_node_or_nothing() {
    let nodes @ [east, west, agent] = &array();
    succeeded(west.ctl("set cache.memory=1MB"));
    succeeded(west.ctl("set cache.memory=2MB"));
    let before = nodes.each_ref().map(file);
    succeeded(east.ctl("--all set site.0.max_ttl=10s forwarding.threshold=4"));
    succeeded(east.ctl("--all rollback 1"));
    assert_eq!(nodes.each_ref().map(file), before);

    succeeded(east.ctl("set site.0.max_ttl=20s"));
    let output = east.ctl("--all rollback 1");
    assert!(String::from_utf8_lossy(&output.stdout).contains("no revision of west"));
    assert_fails_with(output, &["it failed on west\n"]);
    assert_eq!([east, west, agent].map(file), before);
    assert_fails_with(east.ctl("--all rollback 99"), &["no revision 99"]);
}
