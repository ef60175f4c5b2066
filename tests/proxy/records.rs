//! Each request's one record, in the JSON log and in the counts.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::http2::start;
use crate::support::http::get_request;
use crate::support::http2::{DATA, RST_STREAM, frame, request};
use crate::support::mock::{Gate, Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::wait_until;

const LOG: &str = "[log]\naccess = 'access.log'\nformat = 'json'";

fn lines(node: &Node, count: usize) -> Vec<Value> {
    let read = || std::fs::read_to_string(node.file("access.log")).unwrap();
    wait_until("all are logged", || read().matches('\n').count() == count);
    read().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn fields(lines: &[Value], url: &str, names: &str) -> Value {
    let line = lines.iter().find(|line| line["url"] == url).unwrap();
    names.split(' ').map(|name| line[name].clone()).collect()
}

#[test]
fn every_ending_has_one_line_and_the_counts_agree_with_the_lines() {
    let origin = Mock::scripted(|head, connection| match head.path() {
        "/cut" => {
            connection.send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf");
            connection.stream().shutdown(std::net::Shutdown::Both).unwrap();
        }
        "/never" => Gate::default().pass(),
        _ => {
            connection.read_body(head).unwrap();
            connection.send(response(200, "", "hello"));
        }
    });
    let (node, mut http2) = start(&origin, &format!("{ADMIN}{LOG}"));
    let post = "POST /one HTTP/1.1\r\nHost: a.example\r\nContent-Length: 3\r\n\r\nabc";
    assert_eq!(node.connect().send(post).read().unwrap().text(), "hello");
    assert!(node.connect().send(get_request("/cut", "")).read().is_err());
    let head = request(1, "POST /two", &[], false);
    http2.send([&head[..], &frame(DATA, 1, 1, b"abcd")].concat()).outcome(1);
    http2.send(request(3, "GET /never", &[], true));
    wait_until("the origin is asked", || origin.requests().len() == 4);
    http2.send(frame(RST_STREAM, 0, 3, &[0, 0, 0, 8]));

    let lines = lines(&node, 4);
    let names = "status bytes outcome entry";
    assert_eq!(fields(&lines, "/one", names), json!([200, 5, "complete", "edge"]));
    assert_eq!(fields(&lines, "/two", names), json!([200, 5, "complete", "edge"]));
    assert_eq!(fields(&lines, "/cut", names), json!([200, 4, "source_failed", "edge"]));
    assert_eq!(fields(&lines, "/never", names), json!([499, 0, "client_left", "edge"]));
    assert_eq!(fields(&lines, "/one", "request_bytes site"), json!([post.len(), "*"]));
    // A frame's own header has 9 bytes.
    assert_eq!(fields(&lines, "/two", "request_bytes"), json!([head.len() - 9 + 4]));
    assert_eq!(lines.iter().map(|line| line["id"].to_string()).collect::<HashSet<_>>().len(), 4);
    let status = node.status();
    assert_eq!([&status["requests"]["fetch"], &status["bytes"]["fetch"]], [4, 14]);
    assert_eq!(status["outcomes"], json!({"complete": 2, "source_failed": 1, "client_left": 1}));
    assert!(node.admin("/metrics").text().contains("response_bytes_total{answer=\"fetch\"} 14"));
}

#[test]
fn client_that_leaves_a_hit_is_logged_with_what_it_has_acknowledged() {
    const PATH: &str = "/objects/20MB/a";
    let origin = Mock::of_objects();
    let node = Node::before(&origin, LOG);
    node.get(PATH).intact(PATH);
    let mut client = node.connect();
    // So its kernel takes little more than it reads.
    socket2::SockRef::from(client.stream()).set_recv_buffer_size(64 << 10).unwrap();
    client.send(get_request(PATH, "")).read_head().unwrap();
    client.read_exactly(500_000).unwrap();
    drop(client);
    let lines = lines(&node, 2);
    let line = lines.iter().find(|line| line["outcome"] == "client_left").unwrap();
    assert!((400_000..800_000).contains(&line["bytes"].as_u64().unwrap()), "{line}");
}
