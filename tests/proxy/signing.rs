//! Signed URLs at one node.

use std::process::{Command, Output};

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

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

fn run_sign<'a>(node: &Node, args: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = Command::new(BINARY);
    command.args(["sign", "-c", "offramp.toml"]).args(args);
    command.current_dir(node.folder.path()).output().unwrap()
}

fn try_sign(node: &Node, line: &str) -> Output {
    run_sign(node, format!("http://lab.example{line}").split(' '))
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

#[test]
fn comment_in_a_key_file_signs_nothing() {
    let (node, _origin) = paid();
    let comment = "# the current key, since the first of March";
    std::fs::write(node.file("cluster.key"), format!("{comment}\r{} # ours\r", "k".repeat(32)))
        .unwrap();
    succeeded(node.ctl("reload"));
    let status = |secret: &str| {
        node.get(&format!("/paid/a?{}", token(secret, &json!({ "cdniuc": "regex:.*" })))).status()
    };
    assert_eq!([comment, &"k".repeat(32)].map(status), [403, 200]);
}

fn token(secret: &str, claims: &serde_json::Value) -> String {
    let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
    format!("URISigningPackage={}", jsonwebtoken::encode(&Header::default(), claims, &key).unwrap())
}

#[test]
fn sign_binds_the_query_and_the_time_or_refuses() {
    let (node, _origin) = paid();
    for line in ["/paid/a?id=1", "/link/a?id=1 --client 127.0.0.1"] {
        let url = sign(&node, line);
        assert_eq!(
            [&url, &url.replace("id=1", "id=2")].map(|url| node.get(url).status()),
            [200, 403]
        );
    }
    assert_eq!(node.get(&sign(&node, "/link/a --client 127.0.0.1 --ttl 0s")).status(), 410);
    for (flag, status) in [("", 403), (" --any-query", 200)] {
        let url = sign(&node, &format!("/paid/a --prefix /paid{flag}"));
        assert_eq!(node.get(&format!("{url}?id=2")).status(), status);
    }
    assert_fails_with(
        try_sign(&node, "/paid/a?id=1 --prefix /paid"),
        &["cannot be bound", "--any-query"],
    );
    assert_fails_with(try_sign(&node, "/paid/C#/a"), &["%23"]);
    node.edit(|config| config.replace("{path}", ""));
    assert_fails_with(try_sign(&node, "/link/a --client 127.0.0.1"), &["would fit every path"]);
    node.edit(|config| config.replace("{expires}", "{path}"));
    assert_fails_with(try_sign(&node, "/link/a --client 127.0.0.1"), &["would never expire"]);
}

#[test]
fn typed_url_is_signed_as_a_browser_asks_for_it() {
    let (node, _origin) = paid();
    for (folder, more) in [("paid", &[][..]), ("link", &["--client", "127.0.0.1"])] {
        let typed = format!("HTTP://Lab.Example.:80/{folder}/café [1].mp4?by=é");
        let url = succeeded(run_sign(&node, [&*typed].into_iter().chain(more.iter().copied())));
        let target = url.trim().strip_prefix("http://lab.example").unwrap();
        assert!(target.starts_with(&format!("/{folder}/caf%C3%A9%20[1].mp4?by=%C3%A9&")), "{url}");
        for (escaped, spelling) in
            [("", ""), ("%C3%A9", "%c3%a9"), ("%C3%A9", "é"), ("[1]", "%5b1%5D")]
        {
            assert_eq!(node.get(&target.replace(escaped, spelling)).status(), 200, "{spelling}");
        }
        let dotted = format!("GET {target} HTTP/1.1\r\nHost: lab.example.:80\r\n\r\n");
        assert_eq!(node.connect().send(dotted).read().unwrap().status(), 200);
    }
}

#[test]
fn playlist_plays_from_any_folder() {
    let (node, _origin) = paid();
    let long = "映画".repeat(200);
    let names = ["my film", "Amélie", "a+b (2) [hd] $^|{x}.*", "a;b=c", "100%", "it's&more", &long];
    let spelled =
        [("C%23%3f", "C#?"), ("caf%c3%a9", "café"), ("é b", "%C3%A9%20b"), ("a%2520b", "a%20b")];
    for (in_url, in_prefix) in names.map(|name| (name, name)).into_iter().chain(spelled) {
        let (url, prefix) =
            (format!("http://lab.example/paid/{in_url}/main.m3u8"), format!("/paid/{in_prefix}/"));
        let playlist = succeeded(run_sign(&node, [&*url, "--prefix", &prefix]));
        let segment =
            playlist.trim().replace("http://lab.example", "").replace("main.m3u8", "hd/1.ts");
        assert_eq!(node.get(&segment).status(), 200, "{in_url}");
        assert_eq!(node.get(&segment.replace(";URI", "2;URI")).status(), 403, "{in_url}");
    }
    assert_eq!(node.get(&sign(&node, "/paid/main.m3u8 --prefix /")).text(), "/paid/main.m3u8");
}

#[test]
fn renewed_cookie_counts_once_the_token_in_the_url_has_expired() {
    let (node, origin) = paid();
    let until = |expires: u64| {
        let claims = json!({ "exp": expires, "cdniuc": "regex:.*/paid/live/.*", "cdnistt": 1, "cdniets": 600, "cdnistd": 2 });
        token(&"k".repeat(32), &claims)
    };
    let (valid, expired) = (until(u32::MAX.into()), until(1));
    for (form, path) in
        [("/paid/live/main.m3u8?T", "/paid/live"), ("/paid/live;T/main.m3u8", "/paid")]
    {
        let set = node.get(&form.replace('T', &valid)).field("set-cookie");
        let (cookie, attributes) = set.split_once("; ").unwrap();
        assert_eq!(attributes, format!("Path={path}; HttpOnly"));
        let url = form.replace('T', &expired);
        assert!(node.get(&url).text().contains("The token has expired."));
        let cookies = format!("Cookie: {expired}; URISigningPackage=x\nCookie: {cookie}");
        let again = node.connect().get_with(&url, &cookies);
        assert_eq!((again.status(), again.field("set-cookie").is_empty()), (200, false));
        assert_eq!(node.connect().get_with("/paid/other/1.ts", &cookies).status(), 403);
    }
    assert!(origin.requests().iter().all(|request| request.field("cookie").is_empty()));
}
