//! `offramp run --take-over`, in an array.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use offramp_netns::client::{Download, How};

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::{OnDrop, assert_fails_with, wait_until};

fn processes_of(lab: &TestLab, node: &str) -> usize {
    let line = format!("grep -la 'config.{node}[.]toml' /proc/[0-9]*/cmdline; true");
    lab.shell(node, &line).lines().count()
}

#[test]
fn twenty_take_overs_under_load_fail_no_request() {
    const HOT: &str = "/objects/100KB/hot";
    const SLOW: &str = "/dynamic/40MB/slow";
    let lab = TestLab::small(&[
        "limits.drain_timeout=200ms",
        "cluster.suspect_after=10s",
        "cluster.dead_after=20s",
    ]);
    lab.connect_from("customer", lab.service("east", false)).get(HOT).intact(HOT);
    let secure = format!(
        "curl -sSf --cacert ca.pem --resolve lab.example:443:203.0.113.10 -o body https://lab.example{HOT}"
    );
    lab.shell("customer", &secure);
    let slow = [("client", "dc handoff"), ("customer", "east fetch")].map(|(host, served)| {
        let mut client = lab.connect_from(host, lab.service("east", false));
        let head = client.send(get_request(SLOW, "")).read_head().unwrap();
        assert_eq!(head.served(), served);
        (client, head)
    });
    let paths = [HOT, "/dynamic/1MB/a", "/dynamic/1KB/b", HOT, "/dynamic/200KB/c"];
    let downloads = Vec::from_iter(
        paths.iter().cycle().take(20).map(|path| Download { border: 0, path: path.to_string() }),
    );
    let (is_over, handoffs, rounds) =
        (AtomicBool::new(false), AtomicUsize::new(0), [0, 0, 0].map(AtomicUsize::new));
    let count = |how: How| _ = handoffs.fetch_add(usize::from(how == How::Handoff), SeqCst);
    let loads: [&(dyn Fn() + Sync); 3] = [
        &|| lab.download_all(&downloads, 3, |_, result| count(result.unwrap().how)).unwrap(),
        // As a browser does, curl sends again what a GOAWAY has declined.
        &|| {
            let urls: String = paths
                .iter()
                .zip(0..)
                .map(|(path, index)| format!(" -o h2.{index} https://lab.example{path}"))
                .collect();
            lab.shell("client", &format!("curl -sSfZ --http2 --cacert ca.pem --resolve lab.example:443:203.0.113.10 --max-time 30{urls}"));
            paths
                .iter()
                .zip(0..)
                .for_each(|(path, index)| _ = lab.assert_saved(&format!("h2.{index}"), path));
        },
        &|| {
            let mut client = lab.connect("east");
            for path in paths {
                let response = client.get(path);
                response.intact(path);
                if response.field("connection") == "close" {
                    client = lab.connect("east");
                }
            }
        },
    ];
    std::thread::scope(|scope| {
        let _end = OnDrop(|| is_over.store(true, SeqCst));
        let threads = Vec::from_iter(loads.iter().zip(&rounds).map(|(load, rounds)| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    load();
                    rounds.fetch_add(1, SeqCst);
                }
            })
        }));
        for node in ["east", "east", "dc"].into_iter().cycle().take(20) {
            let before = rounds.each_ref().map(|rounds| rounds.load(SeqCst));
            lab.fault(&format!("node {node} take-over"));
            wait_until("each load goes on", || {
                assert!(threads.iter().all(|thread| !thread.is_finished()), "a request has failed");
                rounds.iter().zip(before).all(|(rounds, before)| rounds.load(SeqCst) > before)
            });
        }
    });
    for (mut client, head) in slow {
        client.read_body(head).unwrap().intact(SLOW);
    }
    assert!(handoffs.load(SeqCst) > 100, "{handoffs:?}");
    assert_eq!(lab.log("origin-server").matches(HOT).count(), 2, "once for each scheme");
    let _show = OnDrop(|| {
        for host in ["east", "dc", "client"].into_iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- sockets of {host}\n{}", lab.shell(host, "ss -tnpo"));
        }
    });
    wait_until("the old processes end", || {
        processes_of(&lab, "east") + processes_of(&lab, "dc") == 2
    });
    lab.assert_hands_off("afterwards");
}

#[test]
fn old_process_carries_on_if_the_new_one_fails() {
    let lab = TestLab::small(&[]);
    let pid = lab.status("east")["pid"].clone();
    lab.assert_downloads_outlast("a bad start", || {
        lab.shell(
            "east",
            "cp east.toml good.toml; sed -i 's/^key_file.*/key_file = \"cluster.key\"/' east.toml",
        );
        assert_fails_with(
            lab.try_shell("east", "$OFFRAMP run --take-over -c east.toml"),
            &["cluster.key"],
        );
        lab.shell(
            "east",
            "sed 's|^\\[admin]|[log]\\naccess = \"/none/log\"\\n&|' good.toml > east.toml",
        );
        assert_fails_with(
            lab.try_shell("east", "$OFFRAMP upgrade -c east.toml"),
            &["the old process carries on", "/none/log"],
        );
    });
    assert_eq!(lab.status("east")["pid"], pid);
    lab.assert_hands_off("after a failure");
    lab.shell("east", "cp good.toml east.toml");
    lab.assert_downloads_outlast("a good one", || {
        drop(lab.shell("east", "$OFFRAMP upgrade -c east.toml"))
    });
    assert_ne!(lab.status("east")["pid"], pid);
}

#[test]
fn ticket_of_one_border_is_good_at_another_and_after_a_restart_of_all() {
    let lab = TestLab::up(&[]);
    let connect = |border: &str, flag: &str| {
        let request = "GET /dynamic/1KB/a HTTP/1.0\\r\\nHost: lab.example\\r\\n\\r\\n";
        let address = lab.service(border, false);
        let line = format!(
            "printf '{request}' | openssl s_client -ign_eof -servername lab.example -connect {address}:443 {flag} ticket | grep -aE '^(New|Reused),'"
        );
        lab.shell("client", &line).starts_with("Reused")
    };
    wait_until("the keys have spread", || {
        !connect("east", "-sess_out") && connect("west", "-sess_in")
    });
    let borders = ["east", "north", "south", "west"];
    borders.iter().for_each(|border| _ = lab.fault(&format!("node {border} kill")));
    lab.fault("node east restart");
    assert!(connect("east", "-sess_in"));
    lab.fault("node east kill");
    lab.shell("east", "rm state/east.tickets");
    lab.fault("node east restart");
    assert!(!connect("east", "-sess_in"));
}
