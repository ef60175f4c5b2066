//! Purges and preloads, by each way of writing a URL.

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::succeeded;

fn start(site: &str) -> (Mock, Node) {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=3600", "text"));
    let node = Node::before(&origin, &format!("{site}\n{ADMIN}"));
    (origin, node)
}

/// Asks for it, so it is stored afterwards.
fn is_hit(node: &Node, host: &str, target: &[u8]) -> bool {
    let request = [b"GET ", target, b" HTTP/1.1\r\nHost: ", host.as_bytes(), b"\r\n\r\n"].concat();
    let response = node.connect().send(request).read().unwrap();
    assert_eq!(response.status(), 200);
    response.served() == "edge hit"
}

/// Checks that the purge removes the copy of each of `gone`, and none of `kept`.
#[track_caller]
fn assert_purges(node: &Node, (kind, typed): (&str, &str), gone: &[&[u8]], kept: &[&[u8]]) {
    for target in gone {
        for target in kept.iter().chain([target]) {
            is_hit(node, "a.example", target);
            assert!(is_hit(node, "a.example", target));
        }
        assert_eq!(node.purge(kind, typed).status(), 200, "{typed}");
        assert!(!is_hit(node, "a.example", target), "{typed} has left {}", target.escape_ascii());
        for target in kept {
            assert!(is_hit(node, "a.example", target), "{typed} took {}", target.escape_ascii());
        }
    }
}

#[test]
fn url_in_any_spelling_purges_every_other() {
    let (_origin, node) = start("");
    let cafe: [&[u8]; 4] = [b"/caf%C3%A9", b"/caf%c3%a9", b"/c%61f%C3%a9", "/café".as_bytes()];
    let cases: [(&[&str], &[&[u8]]); 7] = [
        (&["/café", "/caf%C3%A9", "/caf%c3%a9", "/%63afé", "/café#top", "/x/../café"], &cafe),
        (&["/a b?c d", "/a%20b?c%20d"], &[b"/a%20b?c%20d"]),
        (&["/caf%E9", "/caf%e9"], &[b"/caf%E9", b"/caf%e9", b"/caf\xe9"]),
        (&["/~a?b[]='", "/%7Ea?b%5b%5d=%27"], &[b"/~a?b[]='", b"/%7ea?b%5B%5D=%27"]),
        (&["/1*x7.png"], &[b"/1*x7.png"]),
        (&["/a@2x(1).png", "/a%402x%281%29.png"], &[b"/a@2x(1).png", b"/a%402x%281%29.png"]),
        (&["/c++?a=b,c:d", "/c%2B%2b?a=b%2Cc%3Ad"], &[b"/c++?a=b,c:d", b"/c%2B%2B?a=b%2Cc%3Ad"]),
    ];
    for (typed, stored) in cases {
        for typed in typed {
            let url = format!("http://a.example{typed}");
            assert_purges(&node, ("url", &url), stored, &[b"/cafe", b"/caf%E8", b"/caf%C3%A9/"]);
        }
    }
    assert_purges(&node, ("url", "http://a.example/a%2fb"), &[b"/a%2Fb"], &[b"/a/b"]);
}

#[test]
fn host_in_any_spelling_is_one_host() {
    let (_origin, node) = start("hosts = 'xn--bcher-kva.example'");
    let hosts = ["xn--bcher-kva.example", "XN--bcher-kva.example.", "xn--bcher-kva.example.:80"];
    assert_eq!(hosts.map(|host| is_hit(&node, host, b"/a")), [false, true, true]);
    for typed in [
        "http://bücher.example/a",
        "HTTP://Bücher.Example./a",
        "http://xn--bcher-kva.example:80/a",
        "https://bücher.example.:443/a",
    ] {
        for kind in ["url", "prefix"] {
            assert_eq!(node.purge(kind, typed).status(), 200, "{typed}");
            assert!(!is_hit(&node, hosts[0], b"/a"), "{kind} {typed}");
        }
    }
}

#[test]
fn prefix_is_read_in_the_same_way_and_may_end_in_a_star() {
    let (_origin, node) = start("");
    let gone: [&[u8]; 4] =
        [b"/b%C3%BCcher/", b"/b%c3%bccher/a?b", b"/%62%C3%BCcher/a", "/bücher/a".as_bytes()];
    for typed in ["/bücher/", "/b%c3%bccher/", "/bücher/*", "/bücher/**", "/bü*"] {
        let prefix = format!("http://a.example{typed}");
        assert_purges(&node, ("prefix", &prefix), &gone, &[b"/bucher/a", b"/b%C3%BD"]);
    }
    for prefix in ["http://a.example/*", "http://a.example*", "http://a.example"] {
        assert_purges(&node, ("prefix", prefix), &[b"/", b"/a/b"], &[]);
    }
}

#[test]
fn star_that_would_match_nothing_is_refused() {
    let (_origin, node) = start("");
    for (kind, typed, advice) in [
        ("url", "http://a.example/news/*", "purge a prefix"),
        ("url", "http://a.example/*.jpg", "purge a prefix"),
        ("prefix", "http://a.example/*/thumbs/", "has a * before its end"),
        ("prefix", "http://a.example/news/*.jpg", "has a * before its end"),
        ("prefix", "http://*.example/*", "has a * before its end"),
        ("prefix", "*", "is not a URL"),
    ] {
        let answer = node.purge(kind, typed);
        assert!(answer.status() == 400 && answer.text().contains(advice), "{}", answer.text());
    }
}

#[test]
fn purge_knows_what_a_site_makes_of_queries() {
    let (_origin, node) = start("query = 'sort'\nignore_params = 'utm_*'");
    let gone: [&[u8]; 2] = [b"/p?a=%C3%A9&b=2", b"/p?b=2&utm_x=1&a=%c3%a9"];
    assert_purges(&node, ("url", "http://a.example/p?utm_y=1&b=2&a=é"), &gone, &[b"/p?a=1&b=2"]);
    assert_purges(&node, ("prefix", "http://a.example/p?b=2*"), &gone, &[b"/q?b=2"]);

    let (_origin, node) = start("query = 'ignore'");
    for kind in ["url", "prefix"] {
        assert_purges(&node, (kind, "http://a.example/p?v=1"), &[b"/p", b"/p?v=2"], &[b"/q?v=1"]);
    }
}

#[test]
fn write_purges_every_spelling_of_its_url() {
    let (_origin, node) = start("");
    for written in ["/caf%c3%a9", "/c%61f%C3%A9", "/café"] {
        is_hit(&node, "lab.example", b"/caf%C3%A9");
        assert_eq!(node.post(written).status(), 200);
        assert!(!is_hit(&node, "lab.example", b"/caf%C3%A9"), "{written}");
    }
}

#[test]
fn write_on_a_route_that_passes_the_cache_by_purges_the_page_that_it_names() {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=60\nLocation: /a", ""));
    let node = Node::before(&origin, "[[site.route]]\npaths = '/edit/'\nbypass = true");
    assert_eq!([0, 1].map(|_| is_hit(&node, "lab.example", b"/a")), [false, true]);
    node.post("/edit/a");
    assert!(!is_hit(&node, "lab.example", b"/a"));
}

#[test]
fn preload_stores_what_browsers_ask_for() {
    let (origin, node) = start("query = 'sort'");
    let cases = [
        ("http://a.example/amélie.mp4", "a.example", "/am%C3%A9lie.mp4"),
        ("http://a.example/%c3%bc", "a.example", "/%C3%BC"),
        ("http://a.example/%C3%A4", "a.example", "/%c3%a4"),
        ("http://a.example/caf%e9", "a.example", "/caf%E9"),
        ("http://a.example/a b.mp4", "a.example", "/a%20b.mp4"),
        ("http://A.example.:80/a?z=é&b=1#top", "a.example", "/a?b=1&z=%C3%A9"),
        ("http://bücher.example/a", "xn--bcher-kva.example", "/a"),
    ];
    std::fs::write(node.file("list"), cases.map(|(typed, ..)| typed).join("\n")).unwrap();
    succeeded(node.ctl("preload --list list"));
    for (typed, host, target) in cases {
        assert!(is_hit(&node, host, target.as_bytes()), "{typed}");
    }
    assert_eq!(origin.requests().len(), cases.len());
}
