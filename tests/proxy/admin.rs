//! Who gets in at the admin port.

use crate::support::http::{Connection, Message};
use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node};
use crate::support::succeeded;

const FORM: &str = "Content-Type: application/x-www-form-urlencoded";

fn node() -> Node {
    Node::before(&Mock::of_objects(), &format!("{ADMIN}read_only_token_file = 'read-only.token'"))
}

fn call(node: &Node, method: &str, path: &str, fields: &str, body: &str) -> Message {
    Connection::to(node.bound("admin.listen")).request(method, path, fields, body)
}

fn cookie(node: &Node, token: &str) -> String {
    let answer =
        call(node, "POST", "/login", FORM, &format!("name=x&token={token}")).field("set-cookie");
    assert!(answer.contains("; HttpOnly; SameSite=Strict"), "{answer}");
    format!("Cookie: {}", answer.split(';').next().unwrap())
}

#[test]
fn every_route_needs_a_credential_and_every_write_the_admins() {
    let node = node();
    let description = node.admin("/api/v1/openapi.json").json();
    let described = description["paths"].as_object().unwrap();
    let sources = [
        include_str!("../../proxy/src/admin/mod.rs"),
        include_str!("../../proxy/src/admin/console.rs"),
    ]
    .concat();
    let paths: Vec<&str> = sources
        .split('"')
        .filter(|text| text.starts_with('/') && !text.contains(' '))
        .chain(["/logout"])
        .collect();
    assert!(described.keys().all(|path| paths.contains(&path.as_str())) && paths.len() > 25);
    let readers =
        ["Authorization: Bearer peek".into(), cookie(&node, "peek") + "\nOfframp-Console: 1"];

    for path in paths.into_iter().filter(|path| !["/healthz", "/login"].contains(path)) {
        assert!(
            described.contains_key(path) || !path.starts_with("/api/"),
            "{path} is not described"
        );
        for (method, query) in ["GET", "POST", "PUT", "PATCH", "DELETE"]
            .into_iter()
            .flat_map(|method| [(method, ""), (method, "?node=*")])
        {
            let status =
                |fields: &str| call(&node, method, &format!("{path}{query}"), fields, "").status();
            for stranger in [
                "",
                "Authorization: Bearer sesam",
                "Authorization: Bearer ",
                "Cookie: offramp0=sesame",
            ] {
                assert_eq!(status(stranger), 401, "{method} {path} {stranger}");
            }
            let is_described = description["paths"][path][method.to_lowercase()].is_object();
            for reader in readers.iter().filter(|_| path != "/logout") {
                match method {
                    "GET" => {
                        assert!(!is_described || [200, 400].contains(&status(reader)), "{path}")
                    }
                    _ => assert_eq!(status(reader), 403, "{method} {path}"),
                }
            }
            if path.starts_with("/api/") && query.is_empty() {
                assert_eq!(
                    status("Authorization: Bearer sesame") != 405,
                    is_described,
                    "{method} {path}"
                );
            }
        }
    }
    assert_eq!(call(&node, "GET", "/login", "", "").status(), 200);
}

#[test]
fn other_sites_cannot_use_a_session_and_it_ends_with_its_token() {
    let node = node();
    let session = cookie(&node, "sesame");
    let reload = |fields: &str| {
        call(&node, "POST", "/api/v1/config/reload", &format!("{session}\n{fields}"), "").status()
    };
    for fields in [
        "",
        "Offramp-Console: 1\nOrigin: http://other.example",
        "Offramp-Console: 1\nSec-Fetch-Site: same-site",
    ] {
        assert_eq!(reload(fields), 403, "{fields}");
    }
    assert_eq!(
        call(&node, "POST", "/login", &format!("{FORM}\nOrigin: null"), "token=sesame").status(),
        403
    );
    std::fs::write(node.file("admin.token"), "replaced").unwrap();
    assert_eq!([reload("Offramp-Console: 1"), reload("Offramp-Console: 1")], [200, 401]);

    let session = cookie(&node, "replaced") + "\nOfframp-Console: 1";
    assert_eq!([0, 1].map(|_| call(&node, "POST", "/logout", &session, "").status()), [200, 401]);
}

#[test]
fn guessing_is_cut_off() {
    let node = node();
    let log_in =
        |token: &str| call(&node, "POST", "/login", FORM, &format!("token={token}")).status();
    assert_eq!(["a", "b", "c", "d", "e", "sesame"].map(log_in), [401, 401, 401, 401, 401, 429]);
    assert_eq!(node.admin("/metrics").status(), 200);
    let guess = |count| {
        call(&node, "GET", "/metrics", &format!("Authorization: Bearer {count}"), "").status()
    };
    assert_eq!((0..21).map(guess).collect::<Vec<_>>()[19..], [401, 429]);
}

#[test]
fn port_takes_tls_and_ctl_trusts_its_certificate() {
    let mut node = node();
    let issued = rcgen::generate_simple_self_signed(["admin.example".into()]).unwrap();
    std::fs::write(node.file("admin.pem"), issued.cert.pem()).unwrap();
    std::fs::write(node.file("admin.key"), issued.signing_key.serialize_pem()).unwrap();
    node.edit(|file| file + "cert_file = 'admin.pem'\nkey_file = 'admin.key'\n");
    node.restart(nix::sys::signal::Signal::SIGTERM);
    assert!(succeeded(node.ctl("status")).contains("edge"));

    let port = node.bound("admin.listen").port();
    let mut curl = std::process::Command::new("curl");
    curl.args([
        "-si",
        "--noproxy",
        "*",
        "-d",
        "token=sesame",
        "--resolve",
        &format!("admin.example:{port}:127.0.0.1"),
        "--cacert",
    ]);
    let answer = succeeded(
        curl.arg(node.file("admin.pem"))
            .arg(format!("https://admin.example:{port}/login"))
            .output()
            .unwrap(),
    );
    assert!(answer.contains("SameSite=Strict; Secure"), "{answer}");
    assert!(
        Connection::to(node.bound("admin.listen"))
            .send("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
            .read()
            .is_err()
    );
}
