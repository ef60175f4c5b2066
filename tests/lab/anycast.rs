//! Borders that announce the anycast address through BIRD.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use offramp_netns::Dual;

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::{BINARY, OnDrop, wait_until};

fn with_bird() -> TestLab {
    let mut lab = TestLab::up(&[]);
    lab.start_bird(BINARY.as_ref()).unwrap();
    lab
}

/// The border that a new client of `east`'s comes to.
fn entry(lab: &TestLab, v6: bool) -> String {
    let path = "/dynamic/1KB/a";
    lab.connect_from("client", Dual::ANYCAST.both()[usize::from(v6)])
        .get(path)
        .intact(path)
        .replace(" fetch", "")
}

/// In how many families the Internet has a route through `east`.
fn routes(lab: &TestLab) -> usize {
    lab.shell("internet", "ip -4 route show table all proto bird; ip -6 route show table all proto bird | sed s/^/v6/")
        .lines()
        .filter(|route| route.contains("table") && route.contains("dev border0"))
        .count()
}

#[test]
fn drained_border_sends_new_clients_elsewhere_and_fails_none() {
    let lab = with_bird();
    assert_eq!([entry(&lab, false), entry(&lab, true)], ["east", "east"]);
    // One that the agent sends, and one that the border sends itself.
    let begun = [
        (false, ""),
        (true, ""),
        (false, "Authorization: Basic eA=="),
        (true, "Content-Length: 1"),
    ]
    .map(|(v6, fields)| {
        let mut client = lab.connect_from("client", Dual::ANYCAST.both()[usize::from(v6)]);
        let body = if fields.starts_with("Content") { "x" } else { "" };
        let head = client.send(get_request("/dynamic/30MB/a", fields) + body).read_head().unwrap();
        (client, head)
    });
    assert_eq!([begun[0].1.served(), begun[3].1.served()], ["dc handoff", "east fetch"]);
    let (is_over, asked) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let _end = OnDrop(|| is_over.store(true, SeqCst));
        for (v6, path) in
            [(false, "/dynamic/1KB/b"), (true, "/dynamic/1KB/b"), (false, "/dynamic/300KB/c")]
        {
            let (lab, is_over, asked) = (&lab, &is_over, &asked);
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    lab.connect_from("client", Dual::ANYCAST.both()[usize::from(v6)])
                        .get(path)
                        .intact(path);
                    asked.fetch_add(1, SeqCst);
                }
            });
        }
        lab.shell("east", "$OFFRAMP ctl -c east.toml drain");
        wait_until("the routes are gone", || routes(&lab) == 0);
        assert!(entry(&lab, false) != "east" && entry(&lab, true) != "east");
        for (mut client, head) in begun {
            client.read_body(head).unwrap().intact("/dynamic/30MB/a");
        }
        let before = asked.load(SeqCst);
        wait_until("more have come", || asked.load(SeqCst) > before + 50);
    });
    let detoured = |node: &str| lab.status(node)["packets"]["detoured"].as_u64().unwrap();
    assert!(["north", "south", "west"].into_iter().map(detoured).sum::<u64>() > 100);
    lab.shell("east", "$OFFRAMP ctl -c east.toml drain --undo");
    wait_until("it is back", || routes(&lab) == 2);
    assert_eq!(entry(&lab, false), "east");
}

#[test]
fn route_goes_with_its_node_and_stays_through_a_take_over() {
    let lab = with_bird();
    let updates = || {
        lab.shell(
            "east",
            "birdc -s bird.east.ctl show protocols all offramp | grep 'Import withdraws'",
        )
    };
    let before = updates();
    lab.fault("node east take-over");
    // The addresses that the old process has put there would have run out by now.
    std::thread::sleep(Duration::from_secs(5));
    assert_eq!((routes(&lab), updates()), (2, before));
    for signal in [Signal::SIGKILL, Signal::SIGSTOP, Signal::SIGTERM] {
        let signalled = Instant::now();
        crate::support::signal(lab.pid("east"), signal);
        wait_until("the routes are gone", || routes(&lab) == 0);
        // The kernel's timer decides this, whatever the load.
        assert!(
            signalled.elapsed() < Duration::from_secs(5),
            "{signal}: {:?}",
            signalled.elapsed()
        );
        eprintln!("{signal}: {:?}", signalled.elapsed());
        assert_ne!(entry(&lab, false), "east");
        lab.fault("node east restart");
        wait_until("it is back", || routes(&lab) == 2);
    }
}

#[test]
fn example_lists_the_routes_of_customers_for_the_node() {
    let lab = with_bird();
    assert_eq!(lab.get("east", "/dynamic/100KB/a"), "dc handoff");
    let learnt = "protocol static { ipv4 { import filter { bgp_community.add(CUSTOMER); accept; }; }; route 198.19.0.0/24 blackhole; }";
    lab.shell(
        "east",
        &format!("echo '{learnt}' >> bird.east.conf; birdc -s bird.east.ctl configure"),
    );
    wait_until("the node has it", || lab.status("east")["on_net_prefixes"] == 1);
    let explained = lab.shell(
        "east",
        "$OFFRAMP ctl -c east.toml explain http://lab.example/dynamic/1MB/a --client 198.19.0.7",
    );
    assert!(explained.contains("on_net"), "{explained}");
}
