//! Signed routes and deny lists cannot be got round, and a client cannot speak as a proxy.

use std::fs;

use crate::support::mock::{Mock, response};
use crate::support::node::{Node, config};
use crate::support::{assert_fails_with, offramp, succeeded};

/// The node's cluster key is long enough to sign with.
const SIGNED: &str = "signed = { secret_file = 'cluster.key' }";

fn routes(all: &[&str]) -> String {
    String::from_iter(
        all.iter().map(|keys| format!("[[site.route]]\n{}\n", keys.replace("SIGNED", SIGNED))),
    )
}

fn echo() -> Mock {
    Mock::answering(|request| response(200, "", request.path()))
}

#[track_caller]
fn assert_statuses(node: &Node, status: u16, paths: &[&str]) {
    for path in paths {
        assert_eq!(node.get(path).status(), status, "{path}");
    }
}

fn check(all: &[&str]) -> std::process::Output {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("offramp.toml");
    fs::write(&file, config(([127, 0, 0, 1], 1).into(), &routes(all))).unwrap();
    fs::write(folder.path().join("cluster.key"), "k".repeat(32)).unwrap();
    offramp(&["check", "--file-only", "-c", file.to_str().unwrap()])
}

#[test]
fn guards_hold_for_other_spellings_and_behind_a_changed_prefix() {
    let all = routes(&[
        "paths = '/paid/'\nSIGNED",
        "paths = '/staff/'\nstatus = 403",
        "paths = '/v1/'\nstrip_prefix = '/v1'",
    ]);
    let node = Node::before(&echo(), &format!("{all}[access]\ndeny_paths = ['/admin/', '*.sql']"));
    for prefix in ["", "/v1"] {
        for folder in ["paid", "PAID", "%50aid", "paid.", "Staff", "Admin", "x/../ADMIN"] {
            let path = format!("{prefix}/{folder}/a");
            assert!(matches!(node.get(&path).status(), 400 | 403), "{path}");
        }
    }
    assert_statuses(&node, 403, &["/admin", "/v1/admin", "/a.SQL", "/a.sql/", "/v1/paid/a"]);
    assert_statuses(&node, 200, &["/v1/free/a", "/paidup", "/v1/x/paid/a", "/administrator"]);
}

#[test]
fn files_behind_a_signed_routes_prefix_are_not_served_by_their_own_path() {
    let all = routes(&["paths = '/paid/'\nstrip_prefix = '/paid'\nadd_prefix = '/vault'\nSIGNED"]);
    let node = Node::before(&echo(), &all);
    assert_statuses(&node, 403, &["/paid/a", "/vault/a", "/Vault/a"]);
    assert_statuses(&node, 200, &["/a"]);
}

#[test]
fn guard_of_one_origin_leaves_another_origins_files_alone() {
    let other = echo();
    let api =
        format!("paths = '/api/'\nstrip_prefix = '/api'\norigin = 'http://{}'", other.address);
    let internal = "paths = '/docs/'\nstrip_prefix = '/docs'\nadd_prefix = '/internal/docs'";
    let all = ["paths = '/paid/'\nSIGNED", "paths = '/internal/'\nstatus = 404", &api, internal];
    let node = Node::before(&echo(), &routes(&all));
    assert_eq!(node.get("/api/paid/invoice").text(), "/paid/invoice");
    assert_eq!(node.get("/docs/a").text(), "/internal/docs/a");
}

#[test]
fn guard_holds_when_its_server_is_reached_by_another_name() {
    let origin = echo();
    let alias = format!("origin = 'http://localhost:{}'", origin.address.port());
    for keys in [&*alias, "request_headers = { set = { Host = 'inner.test' } }"] {
        let other = format!("paths = '/v1/'\nstrip_prefix = '/v1'\n{keys}");
        let node = Node::before(&origin, &routes(&["paths = '/paid/'\nSIGNED", &other]));
        assert_statuses(&node, 403, &["/v1/paid/a"]);
        assert_statuses(&node, 200, &["/v1/free/a"]);
    }
}

#[test]
fn signed_route_holds_under_the_other_scheme_and_for_an_overridden_method() {
    let all =
        ["paths = '/tls/'\nscheme = 'https'\nSIGNED", "paths = '/get/'\nmethods = 'GET'\nSIGNED"];
    let node = Node::before(&echo(), &routes(&all));
    assert_statuses(&node, 403, &["/tls/a"]);
    let post = |fields: &str| node.connect().request("POST", "/get/a", fields, "").status();
    assert_eq!([post(""), post("X-HTTP-Method-Override: get")], [200, 403]);
}

#[test]
fn config_that_gives_signed_files_out_is_refused_with_both_routes() {
    let paid = "paths = '/paid/'\nSIGNED";
    for (open, named) in [
        ("paths = '*.mp4'\npace = '80Mbit'", "route 0 (*.mp4)"),
        ("paths = '*.mp4'", "route 0 (*.mp4)"),
        ("paths = '/paid/hd/'\nttl = '1h'", "route 0 (/paid/hd/*)"),
        ("paths = '/PAID/'\nttl = '1h'", "route 0 (/PAID/*)"),
        ("scheme = 'http'", "route 0 (*)"),
        ("paths = '/x/'\nstrip_prefix = '/x'\nadd_prefix = '/paid'", "route 0 (/x/*)"),
    ] {
        assert_fails_with(check(&[open, paid]), &[named, "route 1 (/paid/*)"]);
    }
    let at_root = "paths = '/paid/'\nstrip_prefix = '/paid'\nSIGNED";
    assert_fails_with(check(&[at_root]), &["the site's own `origin`", "route 0 (/paid/*)"]);
    succeeded(check(&[paid, "paths = '*.mp4'\npace = '80Mbit'"]));
    succeeded(check(&["scheme = 'http'\nredirect = 'https://{host}{target}'", paid]));
}

#[test]
fn deliberate_exceptions_are_served() {
    let all = [
        "paths = '/paid/trailers/'",
        "paths = '*.jpg'\nunsigned = true",
        "paths = '/paid/'\nSIGNED",
    ];
    let node = Node::before(&echo(), &routes(&all));
    assert_statuses(&node, 200, &["/paid/trailers/a.mp4", "/paid/a.jpg"]);
    assert_statuses(&node, 403, &["/paid/a.mp4"]);
    assert_statuses(&node, 400, &["/paid/trailers/../a.mp4"]);
}

#[test]
fn bypass_holds_in_any_letter_case() {
    let all = routes(&["paths = '/cart'\nbypass = true"]);
    let node = Node::before(&echo(), &format!("default_ttl = '1m'\nbypass_paths = '/me'\n{all}"));
    for path in ["/Me", "/CART"] {
        assert_eq!(node.get(path).field("cache-status"), "edge; fwd=bypass");
    }
}

#[test]
fn only_a_trusted_proxy_may_say_who_the_client_is() {
    let claims = [
        "X-Forwarded-Host",
        "x_forwarded_prefix",
        "X.Forwarded.Ssl",
        "X-Forwarded",
        "X-Forwarded-Something-With-A-Very-Long-Name",
        "Forwarded-For",
        "Client-IP",
        "True-Client-IP",
        "CF-Connecting-IP",
        "Fastly-Client-IP",
        "Front-End-Https",
        "X-Host",
        "X-Original-URI",
        "X-Scheme",
        "SCRIPT_NAME",
    ];
    let others = ["X-Requested-With", "X-Original-Filename", "Client-Version"];
    let fields =
        String::from_iter(claims.iter().chain(&others).map(|name| format!("{name}: said\n")));
    for (more, passed) in [("", 0), ("[access]\ntrusted_proxies = '127.0.0.1'", claims.len())] {
        let origin = echo();
        Node::before(&origin, more).connect().get_with("/", &fields);
        let got = |name: &&&str| origin.requests()[0].field(&name.to_lowercase()) == "said";
        assert_eq!(claims.iter().filter(got).count(), passed);
        assert_eq!(others.iter().filter(got).count(), others.len());
    }
}

#[test]
fn overridden_method_changes_nothing_for_others() {
    for name in ["X-HTTP-Method-Override", "X-HTTP-Method", "X_Method_Override"] {
        let origin = Mock::answering(move |request| {
            let is_head = request.field(&name.to_lowercase()) == "HEAD";
            response(200, "Cache-Control: max-age=60", if is_head { "" } else { "page" })
        });
        let node = Node::before(&origin, "");
        for expected in ["edge fetch", "edge hit"] {
            node.connect().get_with("/", &format!("{name}: HEAD\nCache-Control: no-cache"));
            let page = node.get("/");
            assert_eq!((page.text(), page.served().as_str()), ("page", expected));
        }
    }
}
