//! The client's scheme behind a balancer, and the origin's URLs as the client must have them.

use crate::support::http::get_request;
use crate::support::mock::{Mock, response};
use crate::support::node::Node;

const TO_TLS: &str =
    "[[site.route]]\npaths = '/route'\nscheme = 'http'\nredirect = '{scheme}s://{host}{target}'\n";

fn telling_scheme() -> Mock {
    Mock::answering(|request| {
        response(200, "Cache-Control: max-age=60", request.field("x-forwarded-proto"))
    })
}

#[test]
fn scheme_is_the_clients_behind_a_trusted_balancer_and_no_other() {
    let more = format!("{TO_TLS}[access]\ntrusted_proxies = '127.0.0.1'");
    let node = Node::before(&telling_scheme(), &more);
    let get = |path: &str, fields: &str| node.connect().get_with(path, fields);
    for (fields, scheme, served) in [
        ("X-Forwarded-Proto: http", "http", "edge fetch"),
        ("X-Forwarded-Proto: https", "https", "edge fetch"),
        ("Forwarded: for=192.0.2.1;proto=https", "https", "edge hit"),
        ("X-Forwarded-For: 192.0.2.1\nX-Forwarded-Proto: https, http", "http", "edge hit"),
        ("", "http", "edge hit"),
    ] {
        let page = get("/", fields);
        assert_eq!((page.text(), page.served().as_str()), (scheme, served), "{fields}");
        assert_eq!(get("/route", fields).status(), if scheme == "http" { 302 } else { 200 });
    }
    let node = Node::before(&telling_scheme(), TO_TLS);
    assert_eq!(node.connect().get_with("/route", "X-Forwarded-Proto: https").status(), 302);
}

#[test]
fn proxy_header_tells_of_the_tls_that_a_balancer_has_ended() {
    let node = Node::before(&telling_scheme(), "[proxy_protocol]\nfrom = '127.0.0.1'");
    for (client, scheme) in [(1, "https"), (0, "http")] {
        let ends = [192, 0, 2, 7, 127, 0, 0, 1, 0, 1, 1, 187];
        let start = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x14";
        let header = [&start[..], &ends, &[0x20, 0, 5, client, 0, 0, 0, 0]].concat();
        let page = node.connect().send(header).send(get_request("/", "")).read().unwrap();
        assert_eq!(page.text(), scheme);
    }
}

/// It answers with the line in the request's `Say`.
fn parrot() -> Mock {
    Mock::answering(|request| response(302, &request.field("say"), ""))
}

#[track_caller]
fn assert_maps(node: &Node, path: &str, name: &str, pairs: &[(&str, &str)]) {
    for (said, expected) in pairs {
        let answer = node.connect().get_with(path, &format!("Say: {name}: {said}"));
        assert_eq!(answer.field(name), *expected, "{said}");
    }
}

const ROUTES: &str = "
    [[site.route]]
    paths = '/app/'
    strip_prefix = '/app'
    request_headers = { set = { Host = 'inner.test' } }
    [[site.route]]
    paths = '/files/'
    strip_prefix = '/files'
    add_prefix = '/bucket/public'";

#[test]
fn location_leads_back_through_the_routes_host_and_prefix() {
    let origin = parrot();
    let node = Node::before(&origin, ROUTES);
    let by_address = format!("http://{}/b", origin.address);
    let by_port = format!("http://lab.example:{}/b", origin.address.port());
    let of_app = [
        ("http://inner.test/b/?q=/c#d", "http://lab.example/app/b/?q=/c#d"),
        ("HTTP://Inner.Test:80", "http://lab.example/app/"),
        ("https://inner.test/a", "https://lab.example/app/a"),
        ("//inner.test/b", "//lab.example/app/b"),
        (&by_address, "http://lab.example/app/b"),
        ("/login", "/app/login"),
        ("/app/login", "/app/login"),
        ("http://lab.example/login", "http://lab.example/login"),
        ("next", "next"),
        ("http://inner.test:81/b", "http://inner.test:81/b"),
        ("https://other.test/b", "https://other.test/b"),
    ];
    assert_maps(&node, "/app/a", "location", &of_app);
    let of_files = [
        ("/bucket/public/b/", "/files/b/"),
        ("http://lab.example/bucket/public/b", "http://lab.example/files/b"),
        ("/bucket/publicity", "/bucket/publicity"),
    ];
    assert_maps(&node, "/files/a", "content-location", &of_files);
    let of_site =
        [(&*by_address, "http://lab.example/b"), (&by_port, "http://lab.example/b"), ("/b", "/b")];
    assert_maps(&node, "/a", "location", &of_site);
}

#[test]
fn cookies_scope_is_the_one_that_the_client_sees() {
    let node = Node::before(&parrot(), ROUTES);
    let of_app = [
        ("a=1; Path=/; HttpOnly", "a=1; Path=/app; HttpOnly"),
        (
            "a=Path=/; path=/cart; Domain=.inner.test",
            "a=Path=/; path=/app/cart; Domain=lab.example",
        ),
        ("a=1; Domain=lab.example", "a=1; Domain=lab.example"),
        ("__Host-a=1; Path=/; Secure", "__Host-a=1; Path=/; Secure"),
    ];
    assert_maps(&node, "/app/a", "set-cookie", &of_app);
    let of_files = [
        ("a=1; Path=/bucket", "a=1; Path=/files"),
        ("a=1; Path=/bucket/public/b", "a=1; Path=/files/b"),
    ];
    assert_maps(&node, "/files/a", "set-cookie", &of_files);
    assert_maps(&node, "/a", "set-cookie", &[("a=1; Path=/", "a=1; Path=/")]);
}
