//! Changing and watching an array while it serves.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::{OnDrop, assert_fails_with, wait_until};

const CTL: &str = "$OFFRAMP ctl -c east.toml";

#[test]
fn hundred_reloads_under_load_fail_no_request() {
    let lab = TestLab::up(&[]);
    let (is_done, handoffs) = (AtomicBool::new(false), AtomicUsize::new(0));
    let mut paused = lab.connect("east");
    let head = paused.send(get_request("/objects/30MB/throughout", "")).read_head().unwrap();
    std::thread::scope(|scope| {
        let _stop = OnDrop(|| is_done.store(true, SeqCst));
        for (client, border) in ["east", "east", "north", "west"].into_iter().enumerate() {
            let (lab, is_done, handoffs) = (&lab, &is_done, &handoffs);
            scope.spawn(move || {
                let mut connection = lab.connect(border);
                for count in (0..).take_while(|_| !is_done.load(SeqCst)) {
                    let path = format!(
                        "/objects/1MB/{}",
                        if count % 3 == 0 { count % 10 } else { count * 4 + client }
                    );
                    let served = if count % 2 == 0 {
                        connection.get(&path).intact(&path)
                    } else {
                        lab.get(border, &path)
                    };
                    handoffs.fetch_add(served.ends_with("handoff").into(), SeqCst);
                }
            });
        }
        for round in 0..100 {
            let before = handoffs.load(SeqCst);
            let router = ["nearest", "adaptive"][round % 2];
            let (threshold, hops, memory) = (round % 3 + 1, round % 4 + 1, round % 5 * 16 + 8);
            lab.shell("east", &format!("{CTL} --all set forwarding.threshold={threshold} forwarding.router={router} cache.memory={memory}MiB"));
            lab.shell(
                "east",
                &format!("{CTL} set peer.dc.hops={hops} site.0.default_ttl={round}s"),
            );
            lab.reload(["east", "dc", "north"][round % 3], |file| file + "# once more\n");
            wait_until("another handoff is done", || handoffs.load(SeqCst) > before);
        }
    });
    assert_eq!(paused.read_body(head).unwrap().intact("/objects/30MB/throughout"), "dc handoff");
}

#[test]
fn drained_node_takes_no_connections_until_it_is_back() {
    let lab = TestLab::up(&[]);
    lab.shell("east", &format!("{CTL} --node dc drain"));
    assert_eq!(lab.get("east", "/objects/1MB/a"), "east fetch");
    assert_eq!(lab.shell("dc", "curl -s 127.0.0.1:9070/healthz"), "draining\n");
    lab.shell("east", &format!("{CTL} --node dc drain --undo"));
    let mut objects = 0..;
    wait_until("it takes them again", || {
        lab.get("east", &format!("/objects/1MB/{}", objects.next().unwrap())) == "dc handoff"
    });

    lab.stop("south", nix::sys::signal::Signal::SIGKILL);
    let output = lab.try_shell("east", &format!("{CTL} --all set forwarding.threshold=9"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("south does not answer"));
    assert_fails_with(output, &["it failed on south"]);
    assert_eq!(lab.shell("east", &format!("{CTL} --node west get forwarding.threshold")), "9\n");
}

#[test]
fn metrics_pass_promtool_and_have_all_that_the_dashboard_shows() {
    let lab = TestLab::up(&[]);
    (0..4).for_each(|_| drop(lab.get("east", "/objects/1MB/a")));
    let metrics = lab.shell("east", "curl -sf -H \"Authorization: Bearer $(cat read-only.token)\" 127.0.0.1:9070/metrics | tee metrics");
    lab.shell("east", "promtool check metrics < metrics");
    assert!(metrics.contains("offramp_fetches_total{reason=\"threshold\"} 1\n"), "{metrics}");
    let dashboard = include_str!("../../packaging/grafana.json");
    serde_json::from_str::<serde_json::Value>(dashboard).unwrap();
    let names = |text: &str| -> BTreeSet<String> {
        text.split(|letter: char| letter != '_' && !letter.is_ascii_alphanumeric())
            .filter(|word| word.starts_with("offramp_"))
            .map(Into::into)
            .collect()
    };
    assert!(names(dashboard).len() > 5);
    assert_eq!(
        Vec::from_iter(names(dashboard).difference(&names(&metrics))),
        Vec::<&String>::new()
    );
}
