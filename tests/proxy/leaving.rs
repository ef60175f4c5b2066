//! Clients that leave, and those that only stop sending.

use std::net::{Shutdown, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use crate::http2::start;
use crate::support::http::{Connection, get_request};
use crate::support::http2::{RST_STREAM, frame, request};
use crate::support::mock::{Gate, Mock, send_object};
use crate::support::node::{ADMIN, Node};
use crate::support::parts::widen;
use crate::support::quiet::{Held, read_start};
use crate::support::wait_until;

/// Far longer than a test waits, so that no time-out passes for noticing.
const PATIENT: &str = "read_timeout = '10m'";
const PATHS: [&str; 4] = ["/head", "/chunks", "/length", "/fill"];

fn quiet_origin() -> (Mock, Held) {
    let held = Held::default();
    (held.origin(TcpListener::bind("127.0.0.1:0").unwrap()), held)
}

#[test]
fn origin_is_let_go_wherever_the_response_stands() {
    let (origin, held) = quiet_origin();
    let node = Node::before(&origin, &format!("{PATIENT}\n{ADMIN}[log]\naccess = 'access.log'"));
    let clients = PATHS.map(|path| {
        let mut client = node.connect();
        read_start(client.send(get_request(path, "")), path);
        client
    });
    held.wait_for(4);
    drop(clients);
    held.wait_for(0);
    wait_until("all are counted", || node.status()["drops"]["client_left"] == 4);
    wait_until("it is logged", || {
        std::fs::read_to_string(node.file("access.log")).unwrap().contains("/head HTTP/1.1\" 499 0")
    });
}

#[test]
fn write_that_is_given_up_lets_the_origin_go_and_purges_its_url() {
    let (origin, held) = quiet_origin();
    let (node, mut http2) = start(&origin, "");
    let get = || {
        node.connect()
            .send("GET /short HTTP/1.1\r\nHost: a.example\r\n\r\n")
            .read()
            .unwrap()
            .served()
    };
    for is_http2 in [false, true] {
        get();
        assert_eq!(get(), "edge hit");
        if is_http2 {
            http2.send(request(1, "POST /short", &[], true));
            held.wait_for(1);
            http2.send(frame(RST_STREAM, 0, 1, &[0, 0, 0, 8]));
        } else {
            let mut client = node.connect();
            client.send("POST /short HTTP/1.1\r\nHost: a.example\r\nContent-Length: 2\r\n\r\nhi");
            held.wait_for(1);
        }
        held.wait_for(0);
        wait_until("it is purged", || get() == "edge fetch");
    }
}

#[test]
fn http2_client_that_leaves_lets_all_its_origins_go() {
    let (origin, held) = quiet_origin();
    let (_node, mut client) = start(&origin, "");
    widen(&mut client);
    for (stream, path) in (1..).step_by(2).zip(PATHS) {
        client.send(request(stream, &format!("GET {path}"), &[], true));
    }
    client.send(request(9, "POST /head", &[], true));
    held.wait_for(5);
    drop(client);
    held.wait_for(0);
}

#[test]
fn client_that_half_closes_gets_a_slow_response_unchanged() {
    let origin = Mock::scripted(|request, connection| {
        let parts = match request.path() {
            "/chunks" => [
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n",
                "1\r\nb\r\n",
                "0\r\n\r\n",
            ],
            _ => ["HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n", "a", "b"],
        };
        for part in parts {
            sleep(Duration::from_millis(1700));
            connection.send(part);
        }
    });
    let node = Node::before(&origin, "");
    let requests = [
        get_request("/chunks", ""),
        get_request("/length", ""),
        "GET /old HTTP/1.0\r\n\r\n".into(),
    ];
    let clients = requests.map(|request| {
        let mut client = node.connect();
        client.send(request).stream().shutdown(Shutdown::Write).unwrap();
        client
    });
    for mut client in clients {
        let response = client.read().unwrap();
        assert_eq!((response.first_line.as_str(), response.text()), ("HTTP/1.1 200 OK", "ab"));
    }
}

#[test]
fn fill_that_nobody_reads_stops_unless_little_is_left() {
    let (gate, ended) = (Gate::default(), Arc::new(AtomicUsize::new(0)));
    let origin = Mock::scripted({
        let (gate, ended) = (gate.clone(), ended.clone());
        move |request, connection| {
            let is_cut = send_object(&request, connection, || gate.pass()).is_err();
            ended.fetch_add(if is_cut { 10 } else { 1 }, SeqCst);
        }
    });
    let node = Node::before(&origin, ADMIN);
    for path in ["/objects/1500KB/a", "/objects/300MB/a"] {
        let mut client = node.connect();
        client.send(get_request(path, "")).read_head().unwrap();
        socket2::SockRef::from(client.stream()).set_linger(Some(Duration::ZERO)).unwrap();
    }
    wait_until("both have left", || node.status()["drops"]["client_left"] == 2);
    gate.open();
    wait_until("one is cut, and one whole", || ended.load(SeqCst) == 11);
    wait_until("that one is stored", || node.status()["cache"]["disk_objects"] == 1);
}

#[test]
fn each_drop_is_counted_by_its_cause() {
    let origin = Mock::scripted(|request, connection| {
        if request.path() != "/cut" {
            return drop(send_object(&request, connection, || ()));
        }
        connection
            .send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc")
            .stream()
            .shutdown(Shutdown::Both)
            .unwrap();
    });
    let (node, mut http2) =
        start(&origin, &format!("{ADMIN}[limits]\nhead_timeout = '1s'\nstall_timeout = '200ms'"));
    http2.send(frame(RST_STREAM, 0, 99, &[0; 4])).assert_closes();
    assert!(node.connect().send(get_request("/cut", "")).read().is_err());
    let (mut slow, mut stalled) = (node.connect(), node.connect());
    slow.send("GET / HT");
    stalled.send(get_request("/objects/50MB/a", ""));
    let mut plain = Connection::to(node.bound("tls.listen"));
    plain.send([22, 3, 1, 0, 4, 9, 0, 0, 0]);
    let counted = || {
        let drops = node.status()["drops"].as_object().unwrap().clone();
        Vec::from_iter(
            drops
                .iter()
                .filter(|(_, count)| **count != 0)
                .map(|(cause, count)| format!("{cause} {count}")),
        )
    };
    wait_until("all are counted", || counted().len() >= 5);
    assert_eq!(
        counted(),
        [
            "client_stalled 1",
            "head_timeout 1",
            "protocol_error 1",
            "source_failed 1",
            "tls_failed 1"
        ]
    );
    assert!(
        node.admin("/metrics")
            .text()
            .contains("offramp_dropped_connections_total{cause=\"tls_failed\"} 1\n")
    );
}
