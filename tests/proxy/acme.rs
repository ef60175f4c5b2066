//! What a node orders from an authority and when, and what it serves meanwhile.

use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::authority::{Authority, identifier};
use crate::support::node::{ADMIN, Node};
use crate::support::{assert_fails_with, offramp, succeeded, wait_until};

const PAST: [&str; 2] = ["2020-01-01T00:00:00Z", "2020-01-02T00:00:00Z"];
const CLUSTER: &str = "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:0'\n";

/// Each of `sites` is its hosts, joined by spaces.
fn config(directory: &str, sites: &[&str]) -> String {
    let site = |hosts: &&str| {
        let hosts = Vec::from_iter(hosts.split(' '));
        format!("[[site]]\nhosts = {hosts:?}\nacme = true\n[[site.route]]\nrespond = 'ok'\n")
    };
    format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[tls]\nlisten = '127.0.0.1:0'\n{ADMIN}\
         [acme]\ndirectory = '{directory}'\nca_file = 'trust.pem'\n{}",
        String::from_iter(sites.iter().map(site))
    )
}

fn start_with(authority: &Authority, config: &str, can_write: bool) -> Node {
    let folder = tempfile::tempdir().unwrap();
    // The authority's certificate is not the first of the bundle.
    let other = rcgen::generate_simple_self_signed(["other.test".to_owned()]).unwrap().cert.pem();
    let (trust, key) = (other + &authority.trust, "k".repeat(32));
    let files = [
        ("offramp.toml", config),
        ("trust.pem", &trust),
        ("admin.token", "sesame"),
        ("cluster.key", &key),
    ];
    for (name, text) in files.into_iter().chain((!can_write).then_some(("state", "no folder"))) {
        fs::write(folder.path().join(name), text).unwrap();
    }
    Node::start(folder, &["run", "--config", "offramp.toml"])
}

fn start(authority: &Authority, sites: &[&str]) -> Node {
    start_with(authority, &config(&authority.directory, sites), true)
}

fn change(node: &Node, directory: &str, sites: &[&str]) {
    node.edit(|_| config(directory, sites));
    succeeded(node.ctl("reload"));
}

/// The number of the order whose certificate `host` is served, if that has its name.
fn served(node: &Node, host: &str) -> Option<u8> {
    let line = format!(
        "openssl s_client -servername {host} -connect {} </dev/null | openssl x509 -noout -serial -checkhost {host}",
        node.bound("tls.listen")
    );
    let said =
        String::from_utf8(Command::new("sh").args(["-c", &line]).output().unwrap().stdout).unwrap();
    let serial = said.lines().find_map(|line| line.strip_prefix("serial="))?;
    said.contains("does match").then(|| u8::from_str_radix(serial, 16).unwrap() - 128)
}

fn standing(node: &Node, site: usize) -> Value {
    node.admin("/api/v1/sites").json()["certificates"][site].take()
}

fn wait_for_reason(node: &Node, site: usize, reason: &str) -> Value {
    wait_until(reason, || standing(node, site)["reason"] == reason);
    standing(node, site)
}

fn seconds_to_next_order(standing: &Value) -> u64 {
    standing["next_order"].as_u64().unwrap() - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[test]
fn each_host_keeps_its_certificate_while_a_changed_order_cannot_be_met() {
    let authority = Authority::start();
    let mut node = start(&authority, &["a.test b.test", "c.test"]);
    let all = |node: &Node| ["a.test", "b.test", "c.test"].map(|host| served(node, host));
    wait_until("all are served", || all(&node).iter().all(Option::is_some));
    let first = all(&node);
    authority.state().refusals.insert("new-order", (500, String::new()));
    let elsewhere = authority.directory.replace("/dir", "/other");
    for (directory, sites) in [
        (&authority.directory, &["new.test b.test a.test", "c.test"][..]),
        (&authority.directory, &["c.test b.test a.test"]),
        (&authority.directory, &["b.test", "new.test c.test", "a.test"]),
        (&elsewhere, &["b.test a.test", "c.test"]),
    ] {
        change(&node, directory, sites);
        assert_eq!(all(&node), first, "{sites:?}");
        node.restart(Signal::SIGKILL);
        assert_eq!(all(&node), first, "{sites:?}, after a restart");
    }

    // Either the files or the ledger is enough.
    let [ledger, aside] =
        ["ledger", "aside"].map(|name| node.file(&format!("state/edge.acme/{name}")));
    wait_until("each host has a file", || {
        ["a", "b", "c"]
            .iter()
            .all(|host| node.file(&format!("state/edge.acme/{host}.test.pem")).exists())
    });
    node.stop(Signal::SIGKILL);
    fs::rename(&ledger, &aside).unwrap();
    node.resume();
    assert_eq!(all(&node), first);
    node.stop(Signal::SIGKILL);
    fs::rename(&aside, &ledger).unwrap();
    fs::remove_file(node.file("state/edge.acme/b.test.pem")).unwrap();
    fs::write(node.file("state/edge.acme/c.test.pem"), "damaged").unwrap();
    node.resume();
    assert_eq!(all(&node), first);
}

#[test]
fn working_names_are_renewed_while_a_new_one_keeps_failing() {
    let authority = Authority::start();
    let node = start(&authority, &["a.test gone.test"]);
    wait_until("it is served", || served(&node, "a.test") == Some(0));
    authority.state().bad_names.push("bad.test");
    change(&node, &authority.directory, &["bad.test a.test"]);
    wait_for_reason(&node, 0, "the wait after a failure");
    authority.state().windows.insert(identifier(0), PAST);
    wait_until("it is renewed", || served(&node, "a.test") > Some(0));
    let order = served(&node, "a.test").unwrap();
    assert_eq!(authority.state().names(order.into()), "a.test");
}

#[test]
fn nothing_is_ordered_until_it_can_be_kept() {
    let authority = Authority::start();
    let node = start_with(&authority, &config(&authority.directory, &["a.test"]), false);
    let file = node.file("offramp.toml");
    assert_fails_with(
        offramp(&["check", "-c", file.to_str().unwrap()]),
        &["could not keep certificates"],
    );
    wait_until("it says why", || {
        standing(&node, 0)["error"].as_str().is_some_and(|error| error.contains("could not write"))
    });
    // An order would begin two seconds after the start.
    wait_until("it has had time", || node.status()["uptime_seconds"].as_u64() > Some(4));
    assert_eq!(authority.state().requests.len(), 0);
    fs::remove_file(node.file("state")).unwrap();
    wait_until("it is served", || served(&node, "a.test") == Some(0));
    assert_eq!(standing(&node, 0)["error"], Value::Null);
}

#[test]
fn border_that_cannot_write_serves_what_another_has_ordered() {
    let authority = Authority::start();
    let text = config(&authority.directory, &["a.test"]) + CLUSTER;
    let able = start_with(&authority, &text.replace("edge", "able"), true);
    let peer = format!("[[peer]]\nname = 'able'\naddress = '{}'\n", able.bound("cluster.listen"));
    let unable = start_with(&authority, &(text + &peer), false);
    wait_until("it is served", || served(&unable, "a.test") == Some(0));
    assert!(!unable.log().contains("ordering"));
}

#[test]
fn retry_after_holds_through_a_kill_a_change_of_hosts_and_an_operators_request() {
    let authority = Authority::start();
    authority.state().refusals.insert("new-order", (429, "Retry-After: 7200".into()));
    let mut node = start(&authority, &["a.test"]);
    wait_until("it has failed", || node.log().contains("could not get"));
    node.restart(Signal::SIGKILL);
    authority.state().refusals.clear();
    assert!(succeeded(node.ctl("renew a.test")).contains("Retry-After"));
    change(&node, &authority.directory, &["a.test b.test", "other.test"]);
    wait_until("the other site is served", || served(&node, "other.test").is_some());
    let held = wait_for_reason(&node, 0, "the authority's Retry-After");
    assert!((7100..=7201).contains(&seconds_to_next_order(&held)), "{held}");
    assert_eq!(authority.state().orders.len(), 2);
}

#[test]
fn unavailable_authority_holds_every_order_of_every_border_back() {
    for path in ["dir", "nonce", "account", "new-order", "finalize"] {
        let authority = Authority::start();
        authority.state().refusals.insert(path, (503, "Retry-After: 7200".into()));
        let first =
            start_with(&authority, &(config(&authority.directory, &["a.test"]) + CLUSTER), true);
        wait_for_reason(&first, 0, "the authority's Retry-After");
        let peer =
            format!("[[peer]]\nname = 'edge'\naddress = '{}'\n", first.bound("cluster.listen"));
        let text =
            config(&authority.directory, &["b.test"]).replace("edge", "second") + CLUSTER + &peer;
        let second = start_with(&authority, &text, true);
        let held = wait_for_reason(&second, 0, "the authority's Retry-After");
        assert!(
            seconds_to_next_order(&held) > 7100 && !second.log().contains("ordering"),
            "{path}"
        );
    }
}

#[test]
fn name_fails_five_times_an_hour_at_most_whatever_restarts_and_requests_come() {
    let authority = Authority::start();
    authority.state().bad_names.push("bad.test");
    let mut node = start(&authority, &["bad.test good.test"]);
    for count in 1..=5 {
        wait_until("it has failed", || node.log().contains("could not get"));
        assert_eq!(authority.state().orders.len(), count);
        node.restart(Signal::SIGKILL);
        assert_eq!(standing(&node, 0)["reason"], "the wait after a failure");
        succeeded(node.ctl("renew"));
    }
    change(&node, &authority.directory, &["bad.test", "good.test"]);
    wait_until("the good name is served", || served(&node, "good.test") == Some(5));
    let held = wait_for_reason(&node, 0, "the limit on failed validations");
    assert!((3400..=3601).contains(&seconds_to_next_order(&held)), "{held}");
    assert_eq!(authority.state().orders.len(), 6);
}

#[test]
fn window_that_moves_to_the_past_brings_a_renewal_that_names_the_old_certificate() {
    let authority = Authority::start();
    let node = start(&authority, &["a.test"]);
    let advised = wait_for_reason(&node, 0, "the authority's renewal window");
    assert_eq!(seconds_to_next_order(&advised).div_ceil(86_400 * 9), 9, "{advised}");
    authority.state().windows.insert(identifier(0), PAST);
    wait_until("it is renewed", || served(&node, "a.test") == Some(1));
    let state = authority.state();
    assert_eq!(
        [&state.orders[0]["replaces"], &state.orders[1]["replaces"]],
        [&Value::Null, &identifier(0).into()]
    );
    let checks = state.times_of(&format!("/window/{}", identifier(0)));
    assert!(checks[1] - checks[0] >= Duration::from_secs(12), "{checks:?}");
}

#[test]
fn operator_renews_one_site_even_if_the_authority_refuses_the_replacement() {
    let authority = Authority::start();
    authority.state().refuses_replaces = true;
    let node = start(&authority, &["a.test b.test", "c.test"]);
    wait_until("all are served", || {
        ["a.test", "c.test"].iter().all(|host| served(&node, host).is_some())
    });
    let other = served(&node, "c.test");
    assert_fails_with(node.ctl("renew d.test"), &["no site has `acme` and the host d.test"]);
    assert!(succeeded(node.ctl("renew B.test")).contains("an operator's request"));
    wait_until("it is renewed", || served(&node, "a.test") == Some(3));
    wait_for_reason(&node, 0, "the authority's renewal window");
    assert_eq!((served(&node, "c.test"), authority.state().orders.len()), (other, 4));
}
