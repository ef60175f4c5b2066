//! Several origins for a site.

use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::{reserved_address, wait_until};

const POST: &str = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody";

fn before(origins: [SocketAddr; 2], more: &str) -> Node {
    let [first, second] = origins;
    Node::with_config(
        &config(first, more).replace(
            &format!("'http://{first}'"),
            &format!("['http://{first}', 'http://{second}']"),
        ),
    )
}

fn saying(text: &'static str) -> Mock {
    Mock::answering(move |request| response(200, "", [text.as_bytes(), &request.body].concat()))
}

#[test]
fn servers_take_turns_or_stand_by() {
    let (a, b) = (saying("a"), saying("b"));
    for (more, expected) in [("", "abab"), ("balance = 'failover'", "aaaa")] {
        let node = before([a.address, b.address], more);
        assert_eq!((0..4).map(|_| node.get("/").text().to_owned()).collect::<String>(), expected);
    }
}

#[test]
fn any_request_goes_on_from_a_server_that_refuses_the_connection() {
    let (closed, b) = (reserved_address(), saying("b"));
    assert_eq!(
        before([closed, b.address], "").connect().send(POST).read().unwrap().text(),
        "bbody"
    );
}

#[test]
fn only_a_safe_request_is_sent_twice() {
    let closing =
        Mock::scripted(|_, connection| connection.stream().shutdown(Shutdown::Both).unwrap());
    let silent = Mock::scripted(|request, connection| drop(connection.read_body(request)));
    for (bad, status) in [(closing, 502), (silent, 504)] {
        let good = saying("good");
        let node =
            || before([bad.address, good.address], "balance = 'failover'\nread_timeout = '500ms'");
        assert_eq!(node().connect().send(POST).read().unwrap().status(), status);
        assert_eq!(
            node().connect().send("POST / HTTP/1.1\r\nHost: a\r\n\r\n").read().unwrap().status(),
            status
        );
        assert_eq!(good.requests().len(), 0);
        let node = node();
        assert_eq!([node.get("/").text(), node.get("/").text()], ["good"; 2]);
        assert_eq!(bad.requests().len(), 3, "a server that has failed is passed over");
    }
}

#[test]
fn health_check_takes_a_server_out_and_puts_it_back() {
    let is_well = Arc::new(AtomicBool::new(true));
    let well = is_well.clone();
    let a = Mock::answering(move |request| {
        response(
            if request.path() == "/health" && !well.load(Ordering::SeqCst) { 500 } else { 200 },
            "",
            "a",
        )
    });
    let b = saying("b");
    let node = before(
        [a.address, b.address],
        &format!(
            "balance = 'failover'\nhealth_path = '/health'\nhealth_interval = '50ms'\n{ADMIN}"
        ),
    );
    for (state, expected) in [(true, "a"), (false, "b"), (true, "a")] {
        is_well.store(state, Ordering::SeqCst);
        wait_until("the right server answers", || node.get("/").text() == expected);
    }
    assert!(node.log().contains("fails its health check: it answered 500"));
}

#[test]
fn connection_is_not_used_when_its_server_is_about_to_close_it() {
    // The sleeps are the idle times under test.
    let cases = [
        ("Keep-Alive: timeout=0", 0, "GET", 2),
        ("Keep-Alive: max=9, timeout=1", 600, "GET", 2),
        ("Keep-Alive: timeout=60", 600, "POST", 1),
        ("", 600, "POST", 2),
    ];
    for (field, idle_millis, method, connections) in cases {
        let origin = Mock::answering(move |_| response(200, field, "ok"));
        let node = Node::before(&origin, "");
        assert_eq!(node.get("/").status(), 200);
        std::thread::sleep(std::time::Duration::from_millis(idle_millis));
        assert_eq!(node.connect().request(method, "/", "", "").status(), 200);
        assert_eq!(origin.connections(), connections, "{field} {method}");
    }
}

#[test]
fn health_is_kept_for_each_site_and_its_check_has_the_sites_fields() {
    let server = |name: &'static str, sick_for: &'static str| {
        Mock::answering(move |request| {
            let is_well = request.field("host") != sick_for && request.field("x-key") == "k";
            response(if is_well { 200 } else { 503 }, "", name)
        })
    };
    let (a, b) = (server("a", "one.test"), server("b", "two.test"));
    let keys = "health_path = '/health'\nrequest_headers = { set = { X-Key = 'k' } }";
    let list = format!("{:?}", [&a, &b].map(|server| format!("http://{}", server.address)));
    let second = format!("[[site]]\nhosts = 'two.test'\norigin = {list}\n{keys}");
    let node =
        before([a.address, b.address], &format!("hosts = 'one.test'\n{keys}\n{second}\n{ADMIN}"));
    let down_for = |server: &Mock| {
        let origins = node.status()["origins"].as_array().unwrap().clone();
        let is_it =
            |origin: &serde_json::Value| origin["url"] == format!("http://{}", server.address);
        origins.into_iter().find(is_it).unwrap()["down_for"].to_string()
    };
    wait_until("each is down for one", || {
        [&a, &b].map(down_for) == ["[\"one.test\"]", "[\"two.test\"]"]
    });
    for (host, expected) in [("one.test", "bbbb"), ("two.test", "aaaa")] {
        let get = |_| node.connect().send(format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")).read();
        assert_eq!(String::from_iter((0..4).map(|n| get(n).unwrap().text().to_owned())), expected);
    }
}
