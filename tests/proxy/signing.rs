//! Signed URLs at one node.

use std::process::{Command, Output};

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::{BINARY, assert_fails_with, succeeded, wait_until};

fn paid() -> (Node, Mock) {
    let origin =
        Mock::answering(|request| response(200, "Cache-Control: max-age=60", request.path()));
    let config = format!(
        "[[site.route]]\npaths = '/moved/'\nredirect = 'https://{{host}}{{target}}'\n\
         [[site.route]]\npaths = '/paid/'\nsigned = {{ secret_file = 'cluster.key' }}\n\
         [[site.route]]\npaths = '/link/'\nsigned = {{ secret_file = 'admin.token', secure_link = '{{expires}}{{path}}{{client}} {{secret}}' }}\n\
         [log]\naccess = 'access.log'\n{ADMIN}"
    );
    (Node::before(&origin, &config), origin)
}

fn try_sign(node: &Node, line: &str) -> Output {
    let line = format!("sign -c offramp.toml http://lab.example{line}");
    Command::new(BINARY).args(line.split(' ')).current_dir(node.folder.path()).output().unwrap()
}

fn sign(node: &Node, line: &str) -> String {
    succeeded(try_sign(node, line)).trim().replace("http://lab.example", "")
}

#[test]
fn viewers_share_one_copy_and_no_log_or_origin_sees_a_signature() {
    let (node, origin) = paid();
    for line in ["/paid/a?b=1", "/link/a?b=1 --client 127.0.0.1"] {
        let [first, second] = ["1h", "2h"].map(|ttl| sign(&node, &format!("{line} --ttl {ttl}")));
        assert_ne!(first, second);
        let referer = format!("Referer: http://lab.example{first}");
        assert_eq!(
            [&first, &second].map(|url| node.connect().get_with(url, &referer).served()),
            ["edge fetch", "edge hit"]
        );
        assert_eq!(origin.requests().pop().unwrap().path(), line.split(' ').next().unwrap());
        let moved = format!("/moved{first}");
        assert_eq!(node.get(&moved).field("location"), format!("https://lab.example{moved}"));
        assert_eq!(node.get(&format!("/paid/..{first}")).status() / 100, 4);
    }
    assert_eq!(node.get("/free?md5=mine").text(), "/free?md5=mine");
    let log = || std::fs::read_to_string(node.file("access.log")).unwrap_or_default();
    wait_until("all is logged", || log().lines().count() == 9);
    assert!(!log().contains("URISigning") && log().matches("md5=").count() == 1, "{}", log());
    assert!(origin.requests().iter().all(|request| {
        !["URISigning", "md5"].iter().any(|mark| request.field("referer").contains(mark))
    }));
    assert!(!node.admin("/api/v1/hottest").text().contains("URISigning"));
}

#[test]
fn token_for_a_folder_follows_relative_urls_and_goes_no_further() {
    let (node, _origin) = paid();
    let playlist = sign(&node, "/paid/film/main.m3u8 --prefix /paid/film");
    assert_eq!(node.get(&playlist.replace("main.m3u8", "hd/1.ts")).text(), "/paid/film/hd/1.ts");
    for other in [
        playlist.replace("/film", "/film2"),
        playlist.replace("main.m3u8", "../other/1.ts"),
        playlist.replace("main.m3u8", "%2e%2e/other/1.ts"),
    ] {
        assert_eq!(node.get(&other).status(), 403, "{other}");
    }
    assert_eq!(node.status()["refused"]["signature"], 3);
    assert!(succeeded(node.ctl("explain http://lab.example/paid/a")).contains("must be signed"));
}

#[test]
fn keys_rotate_by_a_reload() {
    let (node, _origin) = paid();
    let (old_key, new_key) =
        (std::fs::read_to_string(node.file("cluster.key")).unwrap(), "n".repeat(32));
    let rotate = |keys: &str| {
        std::fs::write(node.file("cluster.key"), keys).unwrap();
        succeeded(node.ctl("reload"));
    };
    let old = sign(&node, "/paid/a");
    rotate(&format!("{new_key}\n{old_key}\n"));
    let new = sign(&node, "/paid/a");
    assert_eq!([&old, &new].map(|url| node.get(url).status()), [200, 200]);
    rotate(&new_key);
    assert_eq!([&old, &new].map(|url| node.get(url).status()), [403, 200]);
}

#[test]
fn link_is_bound_to_its_client_and_sign_says_what_it_lacks() {
    let (node, _origin) = paid();
    assert_eq!(node.get(&sign(&node, "/link/a --client 192.0.2.1")).status(), 403);
    assert_fails_with(try_sign(&node, "/link/a"), &["give --client"]);
    assert_fails_with(try_sign(&node, "/free"), &["needs no signature"]);
    assert_fails_with(
        try_sign(&node, "/paid/a --prefix /other"),
        &["not a folder that the URL is in"],
    );
}

#[test]
fn token_in_a_cookie_counts_and_stays_at_the_entry() {
    let (node, origin) = paid();
    let url = sign(&node, "/paid/a");
    let cookie = format!("Cookie: a=1; {}; b=2", url.split_once('?').unwrap().1);
    assert_eq!(node.connect().get_with("/paid/a", &cookie).status(), 200);
    assert_eq!(origin.requests().pop().unwrap().field("cookie"), "a=1; b=2");
}
