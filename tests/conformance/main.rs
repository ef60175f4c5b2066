//! The npm package http-cache-tests, against a node with the default config.
//! `HTTP_CACHE_TESTS` names the package's folder.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use support::node::{Node, config};
use support::{succeeded, wait_until};

/// The package's server would listen on every interface.
const SERVER: &str = "import net from 'net'; const listen = net.Server.prototype.listen; \
    net.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }; \
    await import('./server/server.mjs')";
/// This list leaves the Surrogate-Control group out.
const LIST: &str = "import groups from './tests/index.mjs'; console.log(JSON.stringify(groups.flatMap(group => group.tests)))";

fn node() -> Command {
    let mut command = Command::new("node");
    command
        .current_dir(
            std::env::var_os("HTTP_CACHE_TESTS").expect("run this with `cargo xtask conformance`"),
        )
        .arg("--no-warnings");
    command
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn passes(id: &str, tests: &BTreeMap<&str, &Value>, results: &Value) -> bool {
    let mut needed = tests[id]["depends_on"].as_array().into_iter().flatten();
    results[id] == true && needed.all(|other| passes(other.as_str().unwrap(), tests, results))
}

#[test]
fn enough_pass_and_the_manual_lists_the_others() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut server = node();
    server.args(["--input-type=module", "-e", SERVER]).stdout(Stdio::null());
    server.envs([
        ("npm_config_protocol", "http"),
        ("npm_config_port", &origin.port().to_string()),
        ("npm_config_pidfile", "server.pid"),
    ]);
    let _server = Server(server.spawn().unwrap());
    wait_until("the origin listens", || TcpStream::connect(origin).is_ok());
    let proxy = Node::with_config(&config(origin, ""));

    let mut client = node();
    client
        .arg("cli.mjs")
        .env("npm_config_base", format!("http://{}", proxy.address))
        .env("npm_package_config_id", "");
    let results: Value = serde_json::from_str(&succeeded(client.output().unwrap())).unwrap();
    let tests: Vec<Value> = serde_json::from_str(&succeeded(
        node().args(["--input-type=module", "-e", LIST]).output().unwrap(),
    ))
    .unwrap();
    let tests: BTreeMap<&str, &Value> =
        tests.iter().map(|test| (test["id"].as_str().unwrap(), test)).collect();

    let (mut all_failed, mut scores) = (BTreeSet::new(), Vec::new());
    for kind in ["required", "optimal"] {
        let counted = tests.iter().filter(|(_, test)| {
            test["kind"].as_str().unwrap_or("required") == kind && test["browser_only"] != true
        });
        let (passed, failed): (Vec<&str>, Vec<&str>) =
            counted.map(|(id, _)| *id).partition(|id| passes(id, &tests, &results));
        println!("{kind}: {} of {}", passed.len(), passed.len() + failed.len());
        failed.iter().for_each(|id| println!("  {id}: {}", results[id]));
        scores.push((passed.len(), passed.len() + failed.len()));
        all_failed.extend(failed);
    }
    assert!(matches!(scores[..], [(143.., 157), (76.., 86)]), "{scores:?}");
    let manual = include_str!("../../docs/conformance.md");
    let listed: BTreeSet<&str> =
        manual.split('`').filter(|word| tests.contains_key(word)).collect();
    assert_eq!(all_failed, listed, "docs/conformance.md must list exactly the tests that fail");
}
