//! HTTP/2 connections that move with streams open.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use nix::sys::signal::Signal;
use offramp_netns::client::{Delivery, How};
use offramp_netns::content::Content;
use offramp_netns::faults::NodeFault;
use serde_json::Value;

use crate::support::http2::{
    GOAWAY, Http2, PING, RST_STREAM, SETTINGS, WINDOW_UPDATE, frame, request,
};
use crate::support::lab::TestLab;
use crate::support::mock::{Gate, Mock, response, send_object};
use crate::support::slow::{LONG_PAUSE, SlowClient};
use crate::support::video::{Cinema, Player, segments};
use crate::support::{BINARY, wait_until};

/// Far too long for a client's window, and for the kernels' buffers.
const LONG: &str = "/dynamic/20MB/long";

fn count(lab: &TestLab, key: &str) -> u64 {
    lab.status("east")[key].as_u64().unwrap()
}

fn is_away(lab: &TestLab) -> bool {
    count(lab, "flows") == 1
}

fn sender(delivery: &Delivery) -> (&str, How) {
    (&delivery.served_by, delivery.how)
}

/// The on-net customer is never handed off.
fn store(lab: &TestLab, host: &str, path: &str) {
    let curl = format!("curl -sSf --cacert ca.pem -o /dev/null -H 'Host: {host}'");
    lab.shell("customer", &format!("{curl} https://203.0.113.10{path}"));
}

/// Stream 1 asks for `path`, and has used up its window at the agent.
fn away_with(lab: &TestLab, path: &str) -> Http2 {
    let mut client = lab.http2();
    client.send(frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes()));
    client.send(request(1, &format!("GET {path}"), &[], true));
    client.wait_for(1, |stream| stream.body.len() == 65_535);
    assert!(is_away(lab));
    client
}

#[track_caller]
fn assert_finishes(client: &mut Http2, stream: u32, path: &str) {
    client.send(frame(WINDOW_UPDATE, 0, stream, &(1_u32 << 30).to_be_bytes()));
    let outcome = client.outcome(stream);
    assert!(
        outcome.body == Content::at(path).unwrap().bytes(0, usize::MAX),
        "{path}: {} bytes, {:?}",
        outcome.body.len(),
        outcome.reset
    );
}

fn play(players: [Player; 2]) {
    let mut cinema = Cinema::open(&["forwarding.threshold=auto", "forwarding.router=adaptive"]);
    for player in players {
        for source in ["dc", "north"] {
            let cold = segments(&format!("{player:?}-{source}"));
            if source == "north" {
                cinema.store_at_peer(&cold);
            }
            let handoffs = |cinema: &Cinema| {
                cinema.lab.peer_status("east", source)["handoffs"].as_u64().unwrap()
            };
            let before = handoffs(&cinema);
            let shares = cinema.play(player, &cold);
            println!("{player:?}, cold at {source}: {shares:.4?}");
            assert!(
                shares.cold_on_backbone <= 0.02 && shares.hot_from_entry >= 0.9,
                "{player:?}: {shares:?}"
            );
            assert_eq!(handoffs(&cinema) - before, 10);
        }
    }
}

#[test]
#[ignore = "`cargo xtask test` runs it alone, after the others"]
fn browsers_get_cold_segments_by_handoff_and_hot_ones_from_the_entry() {
    play([Player::Chromium, Player::Firefox]);
}

#[test]
#[ignore = "`cargo xtask test` runs it alone, after the others"]
fn clients_that_ask_for_all_segments_at_once_do_too() {
    play([Player::Curl, Player::Nghttp]);
}

#[test]
fn connection_goes_to_a_peer_on_to_the_agent_and_home_with_streams_open() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    let paths = ["/objects/30MB/hot", "/objects/30MB/held", "/dynamic/30MB/a", "/chunked/30MB/b"];
    store(&lab, "lab.example", paths[0]);
    lab.multiplex(2, async |north| north.get(paths[1]).await).unwrap();
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    let mut deliveries = Vec::new();
    let on_backbone = lab.busiest_link(|| {
        deliveries =
            lab.multiplex(0, async |east| east.get_all(&paths.map(String::from)).await).unwrap();
    });
    let senders = Vec::from_iter(deliveries.iter().map(sender));
    assert_eq!(
        senders,
        [("east", How::Hit), ("north", How::Handoff), ("dc", How::Handoff), ("dc", How::Handoff)]
    );
    assert!(on_backbone < 2_500_000, "{on_backbone}");
    // A move may leave the last bytes of a body behind, and those do not pay for another.
    assert!(count(&lab, "moves") >= 3 && count(&lab, "carried_bytes") < 300_000);
}

#[test]
fn endless_download_at_one_target_does_not_keep_the_connection_from_another() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    lab.multiplex(2, async |north| north.get("/objects/5MB/held").await).unwrap();
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    lab.multiplex(0, async |east| {
        let mut endless = east.send("GET", "/dynamic/1TB/a", Bytes::new()).await?.into_body();
        tokio::spawn(async move { while let Some(Ok(_)) = endless.frame().await {} });
        assert_eq!(sender(&east.get("/objects/5MB/held").await?), ("north", How::Handoff));
        Ok(())
    })
    .unwrap();
}

#[test]
fn small_hits_do_not_keep_the_connection_at_a_target() {
    let lab = TestLab::small(&[]);
    store(&lab, "a.example", "/objects/1KB/hot");
    let mut client = away_with(&lab, "/dynamic/100KB/a");
    assert_finishes(&mut client, 1, "/dynamic/100KB/a");
    let mut streams = (3..).step_by(2);
    wait_until("the connection is home", || {
        let stream = streams.next().unwrap();
        client.send(request(stream, "GET /objects/1KB/hot", &[], true));
        assert_eq!(client.outcome(stream).body.len(), 1000);
        !is_away(&lab)
    });
}

#[test]
fn client_with_no_room_cannot_pile_carried_responses_up_at_the_holder() {
    let lab = TestLab::small(&["forwarding.min_size=200KB"]);
    store(&lab, "a.example", "/objects/100KB/hot");
    let mut client = away_with(&lab, LONG);
    client.send(frame(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 0]));
    for stream in (3..).step_by(2).take(50) {
        client.send(request(stream, "GET /objects/100KB/hot", &[], true));
        client.wait_for(stream, |stream| !stream.statuses.is_empty());
    }
    assert!(!is_away(&lab) && count(&lab, "carried_bytes") <= 1 << 20, "{}", lab.status("east"));
    assert_finishes(&mut client, 3, "/objects/100KB/hot");
}

#[test]
fn entry_decides_counts_and_logs_every_stream_under_its_own_lists() {
    let lab = TestLab::small(&[
        "east:access.deny_paths=*/secret",
        "east:access.direct_paths=*/direct",
        "east:log.access=east.access",
        "east:log.format=json",
    ]);
    store(&lab, "a.example", "/objects/1KB/hot");
    let mut client = away_with(&lab, LONG);
    let paths =
        ["/objects/1KB/hot", "/dynamic/1KB/secret", "/dynamic/1KB/direct", "/dynamic/1KB/cold"];
    for (stream, path) in (3..).step_by(2).zip(paths) {
        client.send(request(stream, &format!("GET {path}"), &[], true));
        let status = if path.ends_with("secret") { 403 } else { 200 };
        assert_eq!(client.outcome(stream).statuses, [status], "{path}");
    }
    assert_eq!(count(&lab, "moves"), 1, "small responses must be carried");
    assert_eq!(count(&lab, "carried_of_hits"), 1000);
    assert_finishes(&mut client, 1, LONG);
    assert!(!lab.log("origin-server").contains("secret"));
    let logged = || {
        let lines = std::fs::read_to_string(lab.folder().join("east.access")).unwrap();
        let lines = lines.lines().skip(1).map(|line| serde_json::from_str::<Value>(line).unwrap());
        let mut decisions =
            Vec::from_iter(lines.map(|line| {
                format!("{} {}", line["decision"], line["served_by"]).replace('"', "")
            }));
        decisions.sort();
        decisions
    };
    wait_until("all five are logged", || logged().len() == 5);
    assert_eq!(logged(), ["direct east", "handoff dc", "handoff dc", "hit east", "refusal east"]);
}

#[test]
fn cancel_ping_and_bad_requests_work_while_away() {
    let lab = TestLab::small(&[]);
    let mut client = away_with(&lab, LONG);
    client
        .send(request(3, "GET /dynamic/1MB/kept", &[], true))
        .wait_for(3, |stream| !stream.body.is_empty());
    client.send(frame(RST_STREAM, 0, 1, &8_u32.to_be_bytes()));
    client.send(frame(PING, 0, 0, b"12345678"));
    assert_eq!(client.until(PING).payload, b"12345678");
    client.send(request(5, "GET /a", &[("connection", "close")], true));
    assert_eq!(client.outcome(5).reset, Some(1));
    let fields = Vec::from_iter((0..200).map(|_| ("x", "y")));
    assert_eq!(client.send(request(7, "GET /a", &fields, true)).outcome(7).statuses, [431]);
    assert!(is_away(&lab));
    assert_finishes(&mut client, 3, "/dynamic/1MB/kept");
    wait_until("the idle connection is home, and its visit over", || {
        !is_away(&lab) && lab.status("dc")["guests"] == 0
    });
    assert_eq!(client.streams[&1].body.len(), 65_535);
}

#[test]
fn uploads_work_while_away_and_the_download_stays_off_the_backbone() {
    let (lab, _origin) = TestLab::small_with_origin(&[], |listener| {
        Mock::on(listener, |head, connection| match head.path() {
            "/echo" => {
                let body = connection.read_body(head).unwrap().body;
                connection.send(response(200, "", body));
            }
            _ => drop(send_object(&head, connection, || ())),
        })
    });
    lab.multiplex(0, async |east| {
        let long = east.send("GET", LONG, Bytes::new()).await?;
        for len in [10, 30_000, 3_000_000] {
            wait_until("the connection is away", || is_away(&lab) || len > 10);
            let sent = Bytes::from(Content::at(LONG).unwrap().bytes(7, len));
            let echo = east.send("POST", "/echo", sent.clone()).await?;
            assert!(echo.collect().await?.to_bytes() == sent, "{len}");
        }
        let body = long.collect().await?.to_bytes();
        assert!(body == Content::at(LONG).unwrap().bytes(0, usize::MAX));
        Ok(())
    })
    .unwrap();
    assert!(
        count(&lab, "moves") >= 3 && count(&lab, "carried_bytes") < 1_000_000,
        "{}",
        lab.status("east")
    );
}

#[test]
fn upload_pins_the_connection_and_what_is_overdue_is_carried() {
    let lab = TestLab::small(&[]);
    let mut client = away_with(&lab, "/dynamic/1MB/begun");
    client.send(request(3, "POST /upload", &[("content-length", "5")], false));
    wait_until("the connection is home", || !is_away(&lab));
    client.send(request(5, "GET /dynamic/100KB/new", &[], true));
    assert_finishes(&mut client, 5, "/dynamic/100KB/new");
    assert_finishes(&mut client, 1, "/dynamic/1MB/begun");
    assert_eq!(count(&lab, "moves"), 2);
    assert!(count(&lab, "carried_bytes") >= 1_100_000 - 65_535);
}

#[test]
fn goaway_from_either_side_lets_the_download_end_and_then_closes() {
    let lab = TestLab::small(&[]);
    let mut client = away_with(&lab, LONG);
    client.send(frame(GOAWAY, 0, 0, &[0; 8]));
    assert_finishes(&mut client, 1, LONG);
    client.assert_closes();
    drop(client);
    lab.assert_settles();

    let mut client = away_with(&lab, LONG);
    crate::support::signal(lab.pid("east"), Signal::SIGTERM);
    assert_eq!(client.until(GOAWAY).word(4), 0);
    assert_finishes(&mut client, 1, LONG);
    client.assert_closes();
}

#[test]
fn stop_waits_for_slow_clients_whose_responses_a_target_has_written() {
    let lab = TestLab::small(&["forwarding.min_size=10KB", "limits.drain_timeout=5m"]);
    let to = (lab.service("east", false), 443).into();
    let clients = ["/dynamic/50KB/a", "/dynamic/200KB/a"]
        .map(|path| lab.namespace("client").unwrap().run(|| SlowClient::asking(to, path)).unwrap());
    wait_until("both are handed off", || lab.peer_status("east", "dc")["handoffs"] == 2);
    crate::support::signal(lab.pid("east"), Signal::SIGTERM);
    std::thread::sleep(2 * LONG_PAUSE);
    assert_eq!(clients.map(SlowClient::catch_up), [50_000, 200_000]);
}

#[test]
fn download_outlives_its_entry_and_a_stream_that_needed_that_is_reset() {
    let gate = Gate::default();
    let (mut lab, _origin) =
        TestLab::small_with_origin(&["east:access.direct_paths=/slow"], |listener| {
            Mock::on(listener, move |head, connection| match head.path() {
                "/slow" => gate.pass(),
                _ => drop(send_object(&head, connection, || ())),
            })
        });
    let mut client = away_with(&lab, LONG);
    client.send(request(3, "GET /slow", &[], true)).send(frame(PING, 0, 0, &[0; 8])).until(PING);
    lab.fault_node(BINARY.as_ref(), "east", NodeFault::Restart).unwrap();
    assert_eq!(client.outcome(3).reset, Some(2));
    assert_finishes(&mut client, 1, LONG);
    client.assert_closes();
    drop(client);
    wait_until("the old flow is gone", || !is_away(&lab));
}

#[test]
fn target_that_dies_without_the_connection_costs_only_its_own_stream() {
    let mut lab = TestLab::small(&[]);
    store(&lab, "a.example", "/objects/5MB/hot");
    let mut client = away_with(&lab, LONG);
    client
        .send(request(3, "GET /objects/5MB/hot", &[], true))
        .wait_for(3, |stream| !stream.body.is_empty());
    assert!(!is_away(&lab));
    lab.fault_node(BINARY.as_ref(), "dc", NodeFault::Kill).unwrap();
    assert_eq!(client.outcome(1).reset, Some(2));
    assert_finishes(&mut client, 3, "/objects/5MB/hot");
}

#[test]
fn paused_responses_at_two_nodes_do_not_keep_the_connection_moving() {
    let lab = TestLab::small(&[]);
    store(&lab, "a.example", "/objects/5MB/hot");
    let mut client = away_with(&lab, LONG);
    client
        .send(request(3, "GET /objects/5MB/hot", &[], true))
        .wait_for(3, |stream| stream.body.len() == 65_535);
    while client.next_within(Duration::from_millis(500)).is_ok() {}
    assert_eq!(count(&lab, "moves"), 2);
    assert_finishes(&mut client, 1, LONG);
    assert_finishes(&mut client, 3, "/objects/5MB/hot");
    assert_eq!(count(&lab, "carried_bytes"), 0);
}

#[test]
fn events_at_the_entry_reach_the_client_during_a_download() {
    let gate = Gate::default();
    let later = gate.clone();
    let (lab, _origin) =
        TestLab::small_with_origin(&["east:access.direct_paths=/events"], |listener| {
            Mock::on(listener, move |head, connection| match head.path() {
                "/events" => {
                    connection.send("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n");
                    later.pass();
                    connection
                        .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
                    std::thread::sleep(Duration::from_millis(50));
                    connection.send("3\r\ntwo\r\n0\r\n\r\n");
                }
                _ => drop(send_object(&head, connection, || ())),
            })
        });
    let mut client = away_with(&lab, LONG);
    client
        .send(request(3, "GET /events", &[], true))
        .wait_for(3, |stream| stream.statuses == [103]);
    gate.open();
    assert_eq!(client.outcome(3).body, b"onetwo");
    assert_eq!([count(&lab, "moves"), count(&lab, "carried_bytes")], [1, 6]);
}

#[test]
fn carried_response_that_the_holder_has_not_finished_goes_on_at_home() {
    // At this price only the download is worth a move.
    let lab = TestLab::small(&["forwarding.min_size=200KB"]);
    store(&lab, "a.example", "/objects/300KB/hot");
    let mut client = away_with(&lab, LONG);
    client
        .send(request(3, "GET /objects/300KB/hot", &[], true))
        .wait_for(3, |stream| stream.body.len() == 65_535);
    assert_eq!(count(&lab, "moves"), 1);
    client.send(request(5, "POST /upload", &[("content-length", "5")], false));
    wait_until("the connection is home", || !is_away(&lab));
    assert_finishes(&mut client, 3, "/objects/300KB/hot");
}

#[test]
fn idle_and_resumed_connections_move_like_any_other() {
    let lab = TestLab::up(&[]);
    let s_client = "openssl s_client -alpn h2 -ign_eof -nocommands -connect 203.0.113.10:443";
    let preface = [
        &b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..],
        &frame(SETTINGS, 0, 0, &[0, 4, 1, 0, 0, 0]),
        &frame(WINDOW_UPDATE, 0, 0, &[1, 0, 0, 0]),
    ]
    .concat();
    let get = [request(1, "GET /dynamic/1MB/a", &[], true), frame(GOAWAY, 0, 0, &[0; 8])].concat();
    std::fs::write(lab.folder().join("preface"), preface).unwrap();
    std::fs::write(lab.folder().join("get"), get).unwrap();
    // A new array takes a moment to agree on its ticket keys.
    let keys =
        |border: &str| std::fs::read(lab.folder().join(format!("state/{border}.tickets"))).unwrap();
    wait_until("the keys have spread", || {
        ["north", "south", "west"].iter().all(|border| keys(border) == keys("east"))
    });
    for (flags, session) in [("-sess_out ticket", "New"), ("-sess_in ticket", "Reused")] {
        let on_backbone = lab.busiest_link(|| {
            lab.shell(
                "client",
                &format!("(cat preface; sleep 0.5; cat get) | {s_client} {flags} > shown"),
            );
        });
        let shown = std::fs::read(lab.folder().join("shown")).unwrap();
        assert!(String::from_utf8_lossy(&shown).contains(&format!("\n{session}, TLSv1.3")));
        assert!(shown.len() > 1_000_000 && on_backbone < 30_000, "{session}: {on_backbone}");
    }
    lab.assert_counts("requests", "handoff", 2);
}

#[test]
fn response_is_fetched_when_the_connection_cannot_or_may_not_move() {
    for (setting, reason) in
        [("forwarding.max_flows=1", "move_failed"), ("forwarding.move_http2=false", "off")]
    {
        let lab = TestLab::small(&[setting]);
        let _other = crate::restarts::begin(&lab);
        let delivery = lab.multiplex(0, async |east| east.get("/dynamic/1MB/a").await).unwrap();
        assert_eq!(sender(&delivery), ("east", How::Fetch));
        lab.assert_counts("fetches", reason, 1);
    }
}
