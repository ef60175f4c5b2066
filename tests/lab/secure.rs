//! Handoffs over TLS and HTTP/2, with real clients.

use offramp_netns::content::Content;

use crate::support::lab::TestLab;
use crate::support::mock::{Mock, answer_by_login, response};
use crate::support::wait_until;

const CURL: &str = "curl -sS --max-time 100 --cacert ca.pem --resolve lab.example:443:203.0.113.10 -w '%header{cache-status} %{http_version} %{num_connects}\\n'";
const LARGE: &str = "/dynamic/20MB/a";

fn assert_stays_off_the_backbone(lab: &TestLab, client: &str, download: impl FnOnce()) {
    let handoffs = || lab.status("east")["requests"]["handoff"].as_u64().unwrap();
    let (before, bytes) = (handoffs(), lab.busiest_link(download));
    println!("{client}: {:.2}%", bytes as f64 / 200_000.0);
    assert!(bytes <= 600_000, "{client}: {bytes} bytes; {}", lab.status("east")["fetches"]);
    wait_until("the handoff is counted", || handoffs() > before);
}

#[test]
fn curl_openssl_and_nghttp_get_20_mb_by_handoff() {
    let lab = TestLab::small(&[]);
    assert!(!std::fs::read_to_string(lab.folder().join("dc.toml")).unwrap().contains("key_file"));
    let request = format!(
        "printf 'GET {LARGE} HTTP/1.1\\r\\nHost: lab.example\\r\\nConnection: close\\r\\n\\r\\n'"
    );
    let s_client =
        "openssl s_client -quiet -verify_return_error -CAfile ca.pem -connect 203.0.113.10:443";
    let url = format!("https://lab.example{LARGE}");
    let clients = [
        ("curl, TLS 1.2", format!("{CURL} --http1.1 --tls-max 1.2 -o body {url}")),
        ("curl, TLS 1.3", format!("{CURL} --http1.1 --tlsv1.3 -o body {url}")),
        (
            "curl, HTTP/2 on TLS 1.2",
            format!("{CURL} --http2 --tls-max 1.2 -o body {url} | grep 'handoff 2'"),
        ),
        (
            "curl, HTTP/2 on TLS 1.3 and IPv6",
            format!("{CURL} --http2 -o body https://[2001:db8:113::a]{LARGE} | grep 'handoff 2'"),
        ),
        ("openssl, TLS 1.2", format!("{request} | {s_client} -tls1_2 > body")),
        ("openssl, TLS 1.3", format!("{request} | {s_client} -tls1_3 > body")),
        ("nghttp", format!("nghttp -y https://203.0.113.10{LARGE} > body")),
    ];
    for (client, line) in clients {
        assert_stays_off_the_backbone(&lab, client, || {
            drop(lab.shell("client", &format!("rm -f body; {line}")))
        });
        lab.assert_saved("body", LARGE);
    }
}

#[test]
fn chromium_gets_20_mb_by_handoff() {
    // The page comes by plain HTTP, so that the object is the first request of its connection.
    let page = "<script>const request = new XMLHttpRequest(); request.open('GET', 'https://lab.example/body', false); \
                request.overrideMimeType('text/plain; charset=x-user-defined'); request.send(); const body = request.responseText; \
                let sum = 0; for (let at = 0; at < body.length; at++) sum = (sum * 31 + (body.charCodeAt(at) & 255)) % 1000000007; \
                document.write('got ' + body.length + ' ' + sum + ' ' + request.getResponseHeader('cache-status'))</script>";
    let body = Content::at(LARGE).unwrap().bytes(0, usize::MAX);
    let sum = body.iter().fold(0_u64, |sum, byte| (sum * 31 + u64::from(*byte)) % 1_000_000_007);
    let (lab, origin) = TestLab::small_with_origin(&[], |listener| {
        Mock::answering_on(listener, move |request| match request.path() {
            "/body" => response(
                200,
                "Access-Control-Allow-Origin: *\nAccess-Control-Expose-Headers: *",
                &body,
            ),
            _ => response(200, "Content-Type: text/html", page),
        })
    });
    let key = lab.shell(
        "client",
        "openssl pkey -in site.key -pubout -outform der | openssl dgst -sha256 -binary | base64",
    );
    for (flags, version) in [
        ("", "2.0"),
        ("--disable-http2", "1.1"),
        ("--disable-http2 --ssl-version-max=tls1.2", "1.1"),
    ] {
        let line = format!(
            "chromium --headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server --user-data-dir=profile {flags} \
             --disable-features=HttpsUpgrades,HttpsFirstBalancedModeAutoEnable --ignore-certificate-errors-spki-list={} \
             --host-resolver-rules='MAP lab.example 203.0.113.10, MAP * ~NOTFOUND' --dump-dom http://lab.example/",
            key.trim()
        );
        assert_stays_off_the_backbone(&lab, &format!("Chromium {flags}"), || {
            let shown = lab.shell("client", &line);
            assert!(
                shown.contains(&format!("got 20000000 {sum} dc; fwd=uri-miss; detail=handoff")),
                "{shown}"
            );
        });
        let asked =
            origin.requests().into_iter().rfind(|request| request.path() == "/body").unwrap();
        assert!(
            asked.field("via").starts_with(version) && asked.field("x-forwarded-proto") == "https",
            "{asked:?}"
        );
    }
}

#[test]
fn tls_connection_moves_there_on_and_back() {
    let lab = TestLab::small(&["north:forwarding.threshold=0", "east:forwarding.threshold=100"]);
    lab.shell(
        "client-north",
        &format!(
            "{} -o body https://lab.example/objects/1MB/held",
            CURL.replace("113.10", "113.12")
        ),
    );
    wait_until("the summary arrives", || lab.known_objects("north") == 1);
    let paths = [
        "/dynamic/1MB/a",
        "/objects/1MB/held",
        "/dynamic/1KB/a",
        "/chunked/1MB/a",
        "/dynamic/1MB/b",
        "/dynamic/1KB/b",
    ];
    for version in ["--tls-max 1.2", "--tlsv1.3"] {
        let urls: String = paths
            .iter()
            .enumerate()
            .map(|(index, path)| format!(" -o {index} https://lab.example{path}"))
            .collect();
        let shown = lab.shell("client", &format!("{CURL} --http1.1 {version}{urls}"));
        let served: Vec<_> = shown
            .lines()
            .map(|line| (line.split(';').next().unwrap(), line.rsplit(' ').next().unwrap()))
            .collect();
        assert_eq!(
            served,
            [("dc", "1"), ("north", "0"), ("east", "0"), ("dc", "0"), ("dc", "0"), ("east", "0")]
        );
        paths
            .iter()
            .enumerate()
            .for_each(|(index, path)| drop(lab.assert_saved(&index.to_string(), path)));
    }
    // Each request is a record of its own, and some wait undecrypted while the connection moves.
    let send: String = paths
        .iter()
        .map(|path| {
            format!(
                "printf 'GET {path} HTTP/1.1\\r\\nHost: lab.example\\r\\n\\r\\n'; sleep 0.003; "
            )
        })
        .collect();
    let last =
        "printf 'GET /dynamic/1MB/z HTTP/1.1\\r\\nHost: a\\r\\nConnection: close\\r\\n\\r\\n'";
    lab.shell(
        "client",
        &format!(
            "(sleep 0.3; {send}{last}) | openssl s_client -quiet -connect 203.0.113.10:443 > body"
        ),
    );
    assert_eq!(lab.assert_saved("body", "/dynamic/1MB/z").matches("HTTP/1.1 200").count(), 7);
    lab.assert_settles();
}

#[test]
fn h2load_gets_many_streams_by_handoff() {
    let lab = TestLab::small(&[]);
    let shown =
        lab.shell("client", "h2load -n 400 -c 4 -m 20 https://203.0.113.10/dynamic/100KB/g");
    assert!(shown.contains("400 succeeded") && shown.contains("(40000000) data"), "{shown}");
    // The first 80 come before it is known that the object cannot be stored.
    wait_until("the others are counted", || {
        lab.status("east")["requests"]["handoff"].as_u64() >= Some(320)
    });
    lab.assert_settles();
}

#[test]
fn http2_client_that_waits_for_settings_gets_them() {
    let lab = TestLab::small(&[]);
    let preface = "printf 'PRI * HTTP/2.0\\r\\n\\r\\nSM\\r\\n\\r\\n\\0\\0\\0\\4\\0\\0\\0\\0\\0'";
    for opening in ["true", preface] {
        // The fourth byte of what comes is the type of the first frame.
        let line = format!(
            "rm -f frames; ({opening}) | openssl s_client -quiet -alpn h2 -connect 203.0.113.10:443 > frames 2>/dev/null &"
        );
        lab.shell("client", &line);
        wait_until("SETTINGS come", || {
            std::fs::read(lab.folder().join("frames")).is_ok_and(|frames| frames.get(3) == Some(&4))
        });
    }
}

#[test]
fn login_on_a_moved_connection_stays_with_its_client_connection() {
    let (lab, _origin) =
        TestLab::small_with_origin(&[], |listener| Mock::answering_on(listener, answer_by_login));
    let get = |flags: &str, path: &str| {
        format!("{} --http2 {flags} https://lab.example{path}", &CURL[5..])
    };
    let (moving, inbox) = (get("-o body", "/public"), get("", "/inbox"));
    let login = get("-H 'Authorization: NTLM ann'", "/login");
    let shown = lab.shell("client", &format!("curl {moving} --next {login} --next {inbox}"));
    assert_eq!(shown.matches("inbox of anneast; ").count(), 2, "{shown}");
    // A connection goes home if its next request is late.
    wait_until("another client asks while its connection is away", || {
        let shown = lab.shell("client", &format!("curl {moving} --next {inbox}"));
        assert!(shown.contains("who?"), "{shown}");
        shown.contains("who?dc; ")
    });
    assert_eq!(lab.connect("east").get("/inbox").status(), 401);
}

#[test]
fn key_update_that_is_owed_survives_a_move() {
    let lab = TestLab::small(&[]);
    // `K` asks for an update. It must be a read of its own, so each step waits for the last one's trace.
    let line = "until_seen() { for _ in $(seq 600); do grep -aqs \"$1\" trace && break; sleep 0.05; done; }; \
        { until_seen '>>>.*Finished'; echo K; until_seen '>>>.*KeyUpdate'; \
          printf 'GET /dynamic/2MB/a HTTP/1.1\\r\\nHost: lab.example\\r\\nConnection: close\\r\\n\\r\\n'; until_seen '<<<.*close_notify'; } \
        | stdbuf -o0 openssl s_client -tls1_3 -msg -connect 203.0.113.10:443 > trace; \
        grep -ac '<<< TLS 1.3, Handshake.*KeyUpdate' trace; grep -ac 'detail=handoff' trace";
    assert_eq!(lab.shell("client", line), "1\n1\n");
}
