//! TLS and HTTP/2 at one node, and HTTPS origins.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};

use rcgen::{CertificateParams, KeyPair, date_time_ymd};

use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node, config};
use crate::support::quiet::Held;
use crate::support::{assert_fails_with, offramp, succeeded, wait_until};

/// Writes `NAME.pem` and `NAME.key`, self-signed for `host` until the start of that year.
pub fn certify(folder: &Path, name: &str, host: &str, until: i32) {
    let (mut params, key) =
        (CertificateParams::new([host.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    params.not_after = date_time_ymd(until, 1, 1);
    fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    fs::write(folder.join(format!("{name}.pem")), params.self_signed(&key).unwrap().pem()).unwrap();
}

fn shell(folder: &Path, line: &str) -> String {
    succeeded(Command::new("sh").args(["-c", line]).current_dir(folder).output().unwrap())
}

fn site(origin: &Mock, name: &str) -> String {
    format!(
        "[[site]]\nhosts = '{name}.example'\norigin = 'http://{}'\ncert_file = '{name}.pem'\nkey_file = '{name}.key'\n",
        origin.address
    )
}

/// A node with ECDSA for `a.example`, and RSA for `b.example`.
fn secure_node(origin: &Mock) -> Node {
    let folder = tempfile::tempdir().unwrap();
    certify(folder.path(), "a", "a.example", 2100);
    shell(
        folder.path(),
        "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=b.example -addext subjectAltName=DNS:b.example -keyout b.key -out b.pem",
    );
    let more = format!(
        "{}{}[tls]\nlisten = '127.0.0.1:0'\n[log]\naccess = 'access.log'\n{ADMIN}",
        site(origin, "a"),
        site(origin, "b")
    );
    fs::write(folder.path().join("offramp.toml"), config(origin.address, &more)).unwrap();
    fs::write(folder.path().join("admin.token"), "sesame").unwrap();
    Node::start(folder, &["run", "--config", "offramp.toml"])
}

/// curl, which trusts only the site's own certificate.
fn curl(node: &Node, name: &str, flags: &str, path: &str) -> std::process::Output {
    let line = format!(
        "curl -sS --noproxy '*' --cacert {name}.pem --connect-to ::{} {flags} https://{name}.example{path}",
        node.bound("tls.listen")
    );
    Command::new("sh").args(["-c", &line]).current_dir(node.folder.path()).output().unwrap()
}

#[test]
fn client_that_leaves_before_its_first_response_lets_the_origin_go() {
    let held = Held::default();
    let node = secure_node(&held.origin(TcpListener::bind("127.0.0.1:0").unwrap()));
    for version in ["-tls1_2", "-tls1_3"] {
        let mut client = Command::new("openssl")
            .args(["s_client", version, "-connect", &node.bound("tls.listen").to_string()])
            .args(["-servername", "a.example"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut input = client.stdin.take().unwrap();
        input.write_all(b"GET /head HTTP/1.1\r\nHost: a.example\r\n\r\n").unwrap();
        held.wait_for(1);
        drop(input);
        client.wait().unwrap();
        held.wait_for(0);
    }
}

fn telling_origin() -> Mock {
    Mock::answering(|request| {
        response(200, "Cache-Control: max-age=60", request.field("x-forwarded-proto"))
    })
}

#[test]
fn certificate_follows_the_name_and_its_files_and_sessions_resume() {
    let origin = telling_origin();
    let node = secure_node(&origin);
    for (name, version) in
        ["a", "b"].into_iter().flat_map(|name| [(name, "--tls-max 1.2"), (name, "--tlsv1.3")])
    {
        assert_eq!(succeeded(curl(&node, name, version, "/")), "https");
    }
    let s_client = |flags: &str| {
        let request = "printf 'GET / HTTP/1.0\\r\\n\\r\\n'";
        shell(
            node.folder.path(),
            &format!(
                "{request} | openssl s_client -ign_eof -servername a.example -connect {} {flags}",
                node.bound("tls.listen")
            ),
        )
    };
    let versions = ["tls1_2", "tls1_3"];
    versions.iter().for_each(|version| {
        assert!(s_client(&format!("-{version} -sess_out {version}")).contains("New, "))
    });
    certify(node.folder.path(), "a", "a.example", 2101);
    wait_until("the new certificate is served", || curl(&node, "a", "", "/").status.success());
    versions.iter().for_each(|version| {
        assert!(s_client(&format!("-{version} -sess_in {version}")).contains("Reused, "))
    });
    fs::write(node.file("a.key"), "half a renewal").unwrap();
    wait_until("it says so", || node.log().contains("holds no private key"));
    succeeded(curl(&node, "a", "", "/"));
}

#[test]
fn bad_certificates_get_clear_messages() {
    let (folder, origin) = (tempfile::tempdir().unwrap(), telling_origin());
    let file = folder.path().join("offramp.toml");
    fs::write(
        &file,
        config(origin.address, &format!("{}[tls]\nlisten = '127.0.0.1:0'", site(&origin, "a"))),
    )
    .unwrap();
    certify(folder.path(), "other", "a.example", 2100);
    let cases = [
        ("a.example", 2001, "true", "a.pem expired on Jan  1 00:00:00 2001"),
        ("b.example", 2100, "true", "does not match the host a.example: it is for b.example"),
        ("a.example", 2100, "cp other.key a.key", "a.key does not match the certificate in"),
        (
            "a.example",
            2100,
            "openssl pkey -in other.key -aes128 -passout pass:word -out a.key",
            "has a passphrase",
        ),
        ("a.example", 2100, "cp a.key a.pem", "a.pem holds no readable certificate"),
        ("a.example", 2100, "rm a.pem", "could not read"),
    ];
    for (host, until, damage, message) in cases {
        certify(folder.path(), "a", host, until);
        shell(folder.path(), damage);
        assert_fails_with(offramp(&["check", "--config", file.to_str().unwrap()]), &[message]);
    }
}

#[test]
fn schemes_are_cached_apart_and_purged_together() {
    let origin = telling_origin();
    let node = secure_node(&origin);
    let both = || {
        (
            node.connect().get("http://a.example/").text().to_owned(),
            succeeded(curl(&node, "a", "", "/")),
        )
    };
    assert_eq!([both(), both()], [0; 2].map(|_| ("http".into(), "https".into())));
    assert_eq!(origin.requests().len(), 2);
    let (token, admin) = (node.file("admin.token"), node.bound("admin.listen").to_string());
    succeeded(offramp(&[
        "ctl",
        "--token-file",
        token.to_str().unwrap(),
        "--admin",
        &admin,
        "purge",
        "--url",
        "https://a.example:443/",
    ]));
    both();
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn http2_has_the_cache_uploads_ranges_and_cut_bodies() {
    let origin = Mock::scripted(|head, connection| {
        let request = connection.read_body(head).unwrap();
        match request.path() {
            "/echo" => drop(connection.send(response(
                200,
                "",
                [request.field("cookie").as_bytes(), &request.body].concat(),
            ))),
            "/cut" => connection
                .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
                .stream()
                .shutdown(std::net::Shutdown::Both)
                .unwrap(),
            _ => crate::support::mock::send_object(&request, connection, || ()).unwrap(),
        }
    });
    let node = secure_node(&origin);
    let get = |flags: &str, path: &str| {
        succeeded(curl(
            &node,
            "a",
            &format!(
                "--http2 -o body -w '%{{http_version}} %{{http_code}} %{{size_download}} %header{{cache-status}}' {flags}"
            ),
            path,
        ))
    };
    assert_eq!(get("", "/objects/3MB/a"), "2 200 3000000 edge; fwd=uri-miss; stored");
    fs::rename(node.file("body"), node.file("upload")).unwrap();
    assert_eq!(get("-r 10-19", "/objects/3MB/a"), "2 206 10 edge; hit");
    assert_eq!(get("-I", "/objects/3MB/a"), "2 200 0 edge; hit");
    for upload in ["--data-binary @upload", "-T - < upload"] {
        assert_eq!(
            get(&format!("-H 'Cookie: a=1' -H 'Cookie: b=2' {upload}"), "/echo"),
            "2 200 3000008 edge; fwd=method"
        );
        assert!(
            fs::read(node.file("body")).unwrap()
                == [&b"a=1; b=2"[..], &fs::read(node.file("upload")).unwrap()].concat()
        );
    }
    assert_eq!(curl(&node, "a", "--http2", "/cut").status.code(), Some(92));
    wait_until("it is logged", || {
        fs::read_to_string(node.file("access.log"))
            .unwrap()
            .contains("/objects/3MB/a HTTP/2.0\" 206 10 ")
    });
    assert!(
        node.connect().get("/objects/1KB/plain").status() == 200
            && crate::support::http::Connection::to(node.bound("tls.listen"))
                .send("GET / HTTP/1.0\r\n\r\n")
                .read()
                .is_err()
    );
}

#[test]
fn https_origin_is_verified() {
    let origin = telling_origin();
    let inner = secure_node(&origin);
    let cases = [
        ("origin_ca_file = '@/a.pem'\norigin_name = 'a.example'", ""),
        ("origin_ca_file = '@/a.pem'", "its certificate is not for 127.0.0.1 or lab.example"),
        ("origin_ca_file = '@/b.pem'\norigin_name = 'a.example'", "its certificate is not trusted"),
        ("origin_name = 'a.example'", "its certificate is not trusted"),
    ];
    for (keys, complaint) in cases {
        let keys = keys.replace('@', inner.folder.path().to_str().unwrap());
        let outer =
            Node::with_config(&config(inner.bound("tls.listen"), &keys).replace("http:", "https:"));
        assert_eq!(outer.get("/").status(), if complaint.is_empty() { 200 } else { 502 }, "{keys}");
        assert!(outer.log().contains(complaint), "{keys}");
    }
}

#[test]
fn origin_with_only_an_address_is_asked_for_the_site() {
    let origin = telling_origin();
    let inner = secure_node(&origin);
    let folder = inner.folder.path();
    let before_inner = |authorities: &str| {
        shell(folder, &format!("cat {authorities} > trusted.pem"));
        let keys = format!("origin_ca_file = '{}/trusted.pem'", folder.display());
        Node::with_config(&config(inner.bound("tls.listen"), &keys).replace("http:", "https:"))
    };
    let status = |node: &Node, host: &str| node.connect().get(&format!("http://{host}/")).status();
    let outer = before_inner("a.pem b.pem");
    // No host may ride on a connection that was verified for another.
    let hosts = ["a.example", "b.example", "c.example", "127.0.0.1"];
    assert_eq!(hosts.map(|host| status(&outer, host)), [200, 200, 502, 502]);

    // Now only its default certificate is trusted, and that is for the address.
    certify(folder, "a", "127.0.0.1", 2100);
    let outer = before_inner("a.pem");
    wait_until("the certificate is served", || status(&outer, "127.0.0.1") == 200);
    assert_eq!(status(&outer, "b.example"), 200);
}

/// The subjects of the chain that a client with these flags is sent.
fn chain_for(node: &Node, flags: &str) -> String {
    let line =
        format!("openssl s_client -connect {} {flags} < /dev/null", node.bound("tls.listen"));
    let shown = shell(node.folder.path(), &line);
    let subjects =
        shown.lines().filter_map(|line| line.split_once(" s:CN")?.1.rsplit([' ', '=']).next());
    subjects.collect::<Vec<_>>().join(" ")
}

#[test]
fn each_site_is_served_its_own_certificates_from_files_as_they_come() {
    let folder = tempfile::tempdir().unwrap();
    shell(
        folder.path(),
        r#"set -e; ec='ec -pkeyopt ec_paramgen_curve:P-256'
        make() { n=$1 hosts=$2; shift 2; openssl req -x509 -noenc -subj /CN=$n -addext subjectAltName=$hosts -keyout $n.key -out $n.pem -newkey $@; }
        make root DNS:root $ec; make middle DNS:middle $ec -CA root.pem -CAkey root.key
        make main DNS:main.test rsa:2048; make shop DNS:shop.test,DNS:blog.test,DNS:other.test $ec
        make blog DNS:blog.test $ec -CA middle.pem -CAkey middle.key; make blog-rsa DNS:blog.test rsa:2048
        openssl pkcs12 -export -in shop.pem -inkey shop.key -passout pass: | openssl pkcs12 -passin pass: -noenc | sed 's/$/\r/' > shop.all
        { printf '\357\273\277# by caf\351\n'; openssl ecparam -name prime256v1; openssl ec -in blog.key; printf %s "$(cat middle.pem)"; openssl x509 -text -in blog.pem; } > blog.all"#,
    );
    let site = |host: &str, keys: &str| {
        format!("[[site]]\nhosts = '{host}'\norigin = 'http://127.0.0.1:9'\n{keys}\n")
    };
    let file = [
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[tls]\nlisten = '127.0.0.1:0'\n".into(),
        site("main.test", "cert_file = 'main.pem'\nkey_file = 'main.key'"),
        site("shop.test", "cert_file = 'shop.all'"),
        site(
            "blog.test",
            "cert_file = ['blog.all', 'blog-rsa.pem']\nkey_file = ['blog-rsa.key', 'blog.all']",
        ),
    ];
    fs::write(folder.path().join("offramp.toml"), file.concat()).unwrap();
    let node = Node::start(folder, &["run", "--config", "offramp.toml"]);
    let cases = [
        ("-noservername", "main"),
        ("-servername unknown.test", "main"),
        ("-servername SHOP.test", "shop"),
        ("-servername other.test", "shop"),
        ("-servername blog.test -sigalgs ECDSA+SHA256", "blog middle"),
        ("-servername blog.test -sigalgs rsa_pss_rsae_sha256", "blog-rsa"),
        ("-servername blog.test -tls1_2 -cipher aRSA", "blog-rsa"),
    ];
    for (flags, expected) in cases {
        assert_eq!(chain_for(&node, flags), expected, "{flags}");
    }
}
