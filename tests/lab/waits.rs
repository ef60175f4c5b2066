//! What a move costs the client over long links, and what is done about that.

use std::time::Duration;

use offramp_netns::client::How;

use crate::support::lab::TestLab;

fn with_delays(settings: &[&str]) -> TestLab {
    let lab = TestLab::small(settings);
    lab.delay("20ms", "5ms");
    lab
}

/// One figure that `ss` has for the client's connection.
fn socket_figure(lab: &TestLab, node: &str, name: &str) -> u64 {
    let shown = lab.shell(node, "ss -tinH dst 198.18.0.2");
    let figure =
        shown.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix(':'));
    figure.unwrap_or_else(|| panic!("no {name} at {node}: {shown}")).parse().unwrap()
}

#[test]
fn window_goes_with_the_connection_there_and_home() {
    let lab = with_delays(&["forwarding.min_size=1KB"]);
    assert_eq!(lab.status("dc")["starts_warm"], true);
    lab.connect_from("customer", lab.service("east", false)).get("/objects/2MB/hot");
    let mut client = lab.connect("east");
    assert_eq!(client.get("/objects/2MB/hot").intact("/objects/2MB/hot"), "east hit");
    // A cold socket has a window of 10 segments, and at most 12 after these.
    for (path, node) in [("/dynamic/2KB/a", "dc"), ("/dynamic/500B/a", "east")] {
        assert!(client.get(path).intact(path).starts_with(node));
        let window = socket_figure(&lab, node, "cwnd");
        assert!(window > 40, "{node}: {window}");
    }
}

#[test]
fn auto_hands_off_only_what_is_worth_the_wait() {
    let lab = with_delays(&["forwarding.threshold=auto", "wait.per_mb=100ms"]);
    lab.await_round_trip(10.0);
    let explained = lab.explain("/dynamic/100KB/a");
    assert!(explained["wait_ms"].as_f64().unwrap() >= 25.0, "{explained}");
    assert!(explained["min_size"].as_u64().unwrap() >= 250_000, "{explained}");
    assert_eq!(lab.get("east", "/dynamic/100KB/a"), "east fetch");
    assert_eq!(lab.get("east", "/dynamic/5MB/a"), "dc handoff");
    lab.reload("east", |config| config.replace(r#"per_mb = "100ms""#, r#"per_mb = "1h""#));
    assert_eq!(lab.get("east", "/dynamic/100KB/a"), "dc handoff");
    assert_eq!(lab.explain("/dynamic/100KB/a")["moves"], 2);
}

#[test]
fn requests_that_are_sent_during_moves_need_not_be_sent_again() {
    let lab = TestLab::small(&["forwarding.threshold=1000000"]);
    lab.delay("2ms", "20ms");
    lab.shell("client", "sysctl -w net.ipv4.tcp_early_retrans=0");
    lab.shell("customer", "curl -sSf --cacert ca.pem -o /dev/null -H 'Host: lab.example' https://203.0.113.10/objects/300KB/hot");
    let repeated = || lab.counter("client", "TcpRetransSegs");
    lab.multiplex(0, async |east| {
        let moving = async {
            for (path, how) in
                [("/dynamic/300KB/a", How::Handoff), ("/objects/300KB/hot", How::Hit)].repeat(5)
            {
                assert_eq!(east.get(path).await?.how, how);
            }
            anyhow::Ok(())
        };
        let chatter = async {
            for _ in 0..100 {
                let east = east.clone();
                tokio::spawn(async move {
                    east.send("HEAD", "/objects/300KB/hot", Default::default()).await.map(drop)
                });
                tokio::time::sleep(Duration::from_millis(15)).await;
            }
        };
        tokio::join!(moving, chatter).0
    })
    .unwrap();
    let moves = lab.status("east")["moves"].as_u64().unwrap();
    // Each return leaves the client's packets with no socket for 40 ms.
    assert!(moves >= 6 && repeated() < moves / 2, "{} repeated in {moves} moves", repeated());
}
