//! What is stored, and for whom.

use crate::node::Node;
use crate::support::mock::{Mock, response};
use crate::support::wait_until;

/// Answers with the header lines in the request's `X-Answer`, split at `|`.
pub fn obliging() -> Mock {
    Mock::answering(|request| {
        response(200, &request.field("x-answer").replace('|', "\n"), request.field("x-body"))
    })
}

#[test]
fn only_what_may_be_shared_is_a_hit() {
    let origin = obliging();
    let node = Node::before(&origin, "");
    let cases = [
        ("Cache-Control: max-age=60", "edge hit"),
        ("Cache-Control: max-age=60, no-store", "edge fetch"),
        ("Cache-Control: max-age=60, private", "edge fetch"),
        ("Cache-Control: max-age=60|Set-Cookie: id=1", "edge fetch"),
        ("Cache-Control: max-age=60|Vary: *", "edge fetch"),
    ];
    for (number, (answer, second)) in cases.into_iter().enumerate() {
        let get = || {
            node.connect().get_with(&format!("/{number}"), &format!("X-Answer: {answer}")).served()
        };
        assert_eq!([get(), get()], ["edge fetch", second], "{answer}");
    }
}

#[test]
fn variants_are_kept_apart() {
    let origin = obliging();
    let node = Node::before(&origin, "");
    for served in ["edge fetch", "edge hit"] {
        for variant in ["a", "b", ""] {
            let got = node.connect().get_with(
                "/",
                &format!("X-Answer: Cache-Control: max-age=60|Vary: X-Body\nX-Body: {variant}"),
            );
            assert_eq!((got.text(), &*got.served()), (variant, served));
        }
    }
}

#[test]
fn copy_ages_answers_head_and_ends_with_its_lifetime_or_a_write() {
    let origin = obliging();
    let node = Node::before(&origin, "");
    let get = |path: &str, life: u32| {
        node.connect().get_with(
            path,
            &format!("X-Answer: Cache-Control: max-age={life}|Age: 10\nX-Body: abc"),
        )
    };
    get("/short", 12);
    wait_until("it expires", || get("/short", 12).served() == "edge fetch");

    get("/long", 600);
    let mut client = node.connect();
    let head = client.send("HEAD /long HTTP/1.1\r\nHost: lab.example\r\n\r\n").read_head().unwrap();
    assert_eq!([head.served(), head.field("content-length")], ["edge hit", "3"]);
    assert!(head.field("age").parse::<u32>().unwrap() >= 10);
    assert_eq!(
        client.send("DELETE /long HTTP/1.1\r\nHost: lab.example\r\n\r\n").read().unwrap().status(),
        200
    );
    assert_eq!(get("/long", 600).served(), "edge fetch");
}

#[test]
fn memory_is_bounded() {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=60", vec![1; 100_000]));
    let node =
        Node::before(&origin, "[cache]\nmemory = '1MB'\ndisk = 0\n[admin]\nlisten = '127.0.0.1:0'");
    let mut client = node.connect();
    (0..100).for_each(|number| assert_eq!(client.get(&format!("/{number}")).body.len(), 100_000));
    assert!(
        (500_000..=1_000_000).contains(&node.status()["cache"]["memory_bytes"].as_u64().unwrap())
    );
}
