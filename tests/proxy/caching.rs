//! What is stored, and for whom.

use crate::support::mock::{Gate, Mock, response};
use crate::support::node::Node;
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

/// A response that is stale as it arrives, and was fresh for a minute before.
fn stale(more: &str, body: &str) -> Vec<u8> {
    response(
        200,
        &format!("Cache-Control: max-age=60{more}\nAge: 61\nETag: \"a\"\nX-Note: old"),
        body,
    )
}

#[test]
fn stale_copy_is_validated_and_takes_the_new_fields() {
    let origin = Mock::answering(|request| match &*request.field("if-none-match") {
        "\"a\"" => b"HTTP/1.1 304 X\r\nETag: \"a\"\r\nX-Note: new\r\n\r\n".into(),
        _ => stale("", "body"),
    });
    let node = Node::before(&origin, "");
    node.get("/");
    let validated = node.connect().get_with("/", "If-None-Match: \"other\"");
    assert_eq!(validated.field("cache-status"), "edge; fwd=stale; fwd-status=304; stored");
    let hit = node.get("/");
    assert_eq!([hit.served(), hit.field("x-note"), hit.text().into()], ["edge hit", "new", "body"]);
    assert_eq!(node.connect().get_with("/", "If-None-Match: \"a\"").status(), 304);
    assert_eq!(
        node.connect().get_with("/", "Cache-Control: no-cache").field("cache-status"),
        "edge; fwd=request; fwd-status=304; stored"
    );
    assert_eq!(node.connect().get_with("/other", "Cache-Control: only-if-cached").status(), 504);
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn cookie_on_a_304_reaches_only_the_client_that_caused_it() {
    let origin = Mock::answering(|request| match &*request.field("x-user") {
        "" => stale("", "body"),
        user => format!("HTTP/1.1 304 X\r\nSet-Cookie: id={user}\r\n\r\n").into(),
    });
    let node = Node::before(&origin, "");
    node.get("/");
    assert_eq!(node.connect().get_with("/", "X-User: ann").field("set-cookie"), "id=ann");
    assert_eq!(node.get("/").field("set-cookie"), "");
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Mock::answering(move |request| {
        if request.field("if-none-match").is_empty() {
            return stale(", stale-while-revalidate=600", "old");
        }
        held.pass();
        response(200, "Cache-Control: max-age=60", "new")
    });
    let node = Node::before(&origin, "");
    node.get("/");
    for _ in 0..5 {
        let got = node.get("/");
        assert!(got.text() == "old" && got.field("cache-status").starts_with("edge; hit; ttl=-"));
    }
    gate.open();
    wait_until("it is refreshed", || node.get("/").text() == "new");
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn stale_copy_covers_only_the_errors_that_it_may() {
    let origin = Mock::scripted(|request, connection| match &*request.field("x-fail") {
        "" => _ = connection.send(stale(&request.field("x-more"), "old")),
        "503" => _ = connection.send(response(503, "", "")),
        _ => connection.stream().shutdown(std::net::Shutdown::Both).unwrap(),
    });
    let node = Node::before(&origin, "");
    let cases = [
        ("", [503, 200]),
        (", stale-if-error=600", [200, 200]),
        (", stale-if-error=1", [503, 502]),
        (", must-revalidate, stale-if-error=600", [503, 502]),
    ];
    for (number, (more, expected)) in cases.into_iter().enumerate() {
        let get = |fields: &str| node.connect().get_with(&format!("/{number}"), fields).status();
        get(&format!("X-More: {more}"));
        assert_eq!([get("X-Fail: 503"), get("X-Fail: close")], expected, "{more}");
    }
}

#[test]
fn logged_in_client_neither_gives_nor_gets_a_copy_unless_it_is_public() {
    let origin = obliging();
    let node = Node::before(&origin, "");
    let get = |path: &str, control: &str, who: &str| {
        let login = if who == "anyone" { "" } else { "Authorization: Basic eA==" };
        node.connect()
            .get_with(path, &format!("X-Answer: Cache-Control: {control}\nX-Body: {who}\n{login}"))
            .text()
            .to_owned()
    };
    assert_eq!(
        ["ann", "anyone", "bob"].map(|who| get("/a", "max-age=60", who)),
        ["ann", "anyone", "bob"]
    );
    assert_eq!(
        ["ann", "anyone", "bob"].map(|who| get("/b", "max-age=60, public", who)),
        ["ann"; 3]
    );
}

#[test]
fn field_hidden_from_the_origin_does_not_poison_its_variant() {
    let origin = obliging();
    let node = Node::before(&origin, "");
    let fields = "X-Answer: Cache-Control: max-age=60|Vary: X-Body\nX-Body: a";
    assert_eq!(node.connect().get_with("/", &format!("{fields}\nConnection: x-body")).text(), "");
    assert_eq!(node.connect().get_with("/", fields).text(), "a");
}

#[test]
fn site_overrides_apply() {
    let origin = obliging();
    let more = "default_ttl = '1m'\nquery = 'sort'\nignore_params = 'utm_*'\nignore_reloads = true\nbypass_paths = '/live/'\nbypass_cookies = 'session*'";
    let node = Node::before(&origin, more);
    let cases = [
        ("/p?a=1&b=2", "", "edge; fwd=uri-miss; stored"),
        ("/p?b=2&utm_x=3&a=1", "Cache-Control: no-cache\nCookie: theme=1", "edge; hit"),
        ("/p?a=1&b=2", "Cookie: theme=1; session_id=2", "edge; fwd=bypass"),
        ("/live/p", "", "edge; fwd=bypass"),
    ];
    cases.iter().for_each(|(path, fields, expected)| {
        assert_eq!(node.connect().get_with(path, fields).field("cache-status"), *expected)
    });
}

#[test]
fn hit_has_the_fields_that_were_fetched_and_obeys_new_rules() {
    // A long body is sent from its file.
    [4, 3_000_000].into_iter().for_each(compare_with_its_fetch);
}

fn compare_with_its_fetch(len: usize) {
    let body: String = ('a'..='w').cycle().take(len).collect();
    let fields = "Cache-Control: max-age=600\nAge: 100\nVia: 1.1 inner\nCache-Status: inner; hit\nX-A: 1\nX-A: 2";
    let origin = Mock::answering(move |_| response(200, fields, &body));
    let node = Node::before(
        &origin,
        &format!("{}[log]\naccess = 'access.log'", crate::support::node::ADMIN),
    );
    let mut client = node.connect();
    let [fetched, hit] = ["; fwd=uri-miss; stored", "; hit"].map(|served| {
        let mut hit = client.get("/a");
        assert_eq!(hit.field("cache-status"), format!("inner; hit, edge{served}"));
        assert_eq!([hit.field("via"), hit.field("x-a")], ["1.1 inner, 1.1 edge", "1, 2"]);
        assert!((100..130).contains(&hit.field("age").parse().unwrap()));
        hit.fields.retain(|(name, _)| name != "age" && name != "cache-status");
        (hit.first_line, hit.fields, hit.body)
    });
    assert_eq!((hit, origin.requests().len()), (fetched, 1));
    let logged = || {
        std::fs::read_to_string(node.file("access.log"))
            .unwrap()
            .matches(&format!("\"GET /a HTTP/1.1\" 200 {len} "))
            .count()
    };
    crate::support::wait_until("all are logged", || logged() == 2);

    for key in
        ["site.0.bypass_cookies", "site.0.bypass_paths", "access.direct_paths", "access.deny_paths"]
    {
        crate::support::succeeded(node.ctl(&format!("set {key}=*a")));
        assert!(
            !node
                .connect()
                .get_with("/a", "Cookie: a=1")
                .field("cache-status")
                .contains("edge; hit"),
            "{key}"
        );
        crate::support::succeeded(node.ctl(&format!("set {key}=")));
        assert!(node.get("/a").field("cache-status").contains("edge; hit"), "{key}");
    }
}

#[test]
fn spellings_of_accept_encoding_share_a_copy() {
    let origin = Mock::answering(|request| {
        let offered = request.field("accept-encoding");
        let coding = ["br", "gzip"].into_iter().find(|coding| offered.contains(coding));
        let coding = coding.unwrap_or("identity");
        let fields =
            format!("Cache-Control: max-age=60\nVary: Accept-Encoding\nContent-Encoding: {coding}");
        response(200, &fields, coding)
    });
    let node = Node::before(&origin, "");
    let asked = [
        ("gzip, deflate", "gzip"),
        ("gzip, deflate, br", "br"),
        ("identity", "identity"),
        ("gzip;q=1.0, identity;q=0.5", "gzip"),
        ("br;q=1.0, GZIP;q=0.8", "br"),
        ("gzip, br;q=0", "gzip"),
        ("", "identity"),
    ];
    for (codings, expected) in asked {
        let answer = node.connect().get_with("/", &format!("Accept-Encoding: {codings}"));
        assert_eq!(answer.text(), expected, "{codings}");
    }
    assert_eq!(origin.requests().len(), 3);
}
