//! The examples of docs/nginx.md, each beside its nginx twin.

use std::net::TcpListener;
use std::process::Command;

use offramp_netns::content::Content;
use offramp_netns::faults::NodeFault;
use offramp_netns::installed;

use crate::support::http::Message;
use crate::support::lab::TestLab;
use crate::support::mock::{Mock, response};
use crate::support::wait_until;

const PAGE: &str = include_str!("../../docs/nginx.md");
const COMPARED: [&str; 10] = [
    "access-control-allow-origin",
    "cache-control",
    "content-encoding",
    "content-range",
    "location",
    "strict-transport-security",
    "vary",
    "x-amz-request-id",
    "x-powered-by",
    "x-seen",
];

fn example(title: &str, language: &str) -> String {
    let section = PAGE.split(&format!("## {title}\n")).nth(1).unwrap();
    let block =
        section.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    block.replace("10.0.3.2", "10.0.5.2")
}

/// It tells what it has been asked. Its text is still over 1 MB when compressed.
fn answer(port: u16, request: &Message) -> Vec<u8> {
    let seen =
        ["host", "x-real-ip", "cookie", "authorization"].map(|name| request.field(name)).join("|");
    let bytes = Content::at("/objects/1100KB/a").unwrap().bytes(0, usize::MAX);
    let (kind, body) = match request.path().ends_with(".css") {
        true => (
            "text/css",
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into_bytes(),
        ),
        false => ("video/mp4", bytes),
    };
    let lifetime = if port == 9100 { "no-cache" } else { "max-age=600" };
    let asked = request.first_line.rsplit_once(' ').unwrap().0;
    let fields = format!(
        "Content-Type: {kind}\nCache-Control: {lifetime}\nAccept-Ranges: bytes\nX-Powered-By: x\nX-Amz-Request-Id: 1\nX-Seen: {port} {asked} {seen}"
    );
    response(200, &fields, [&body[..], &request.body].concat())
}

/// nginx has `north`'s ports. `east` fetches, and `west` hands off. The agent has no routes.
fn twins(title: &str) -> TestLab {
    let settings = ["east:forwarding.threshold=0", "west:forwarding.threshold=999"];
    let (mut lab, _) = TestLab::with_origin(&settings, |listener| {
        Mock::answering_on(listener, |request| answer(8080, request))
    });
    for port in [9000, 9100] {
        let listener = lab
            .namespace("dc")
            .unwrap()
            .run(|| TcpListener::bind(("0.0.0.0", port)))
            .unwrap()
            .unwrap();
        Mock::answering_on(listener, move |request| answer(port, request));
    }
    std::fs::write(lab.folder().join("video.key"), "sesame\n").unwrap();
    for border in ["east", "west"] {
        lab.reload(border, |config| config + &example(title, "toml"));
    }
    lab.shell("north", "sed -i -e 's/:80\"/:81\"/g' -e 's/:443\"/:444\"/g' north.toml");
    lab.fault_node(crate::support::BINARY.as_ref(), "north", NodeFault::Restart).unwrap();
    let server = "server { listen 80; listen 443 ssl http2; ssl_certificate site.pem; ssl_certificate_key site.key;";
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"))
        .concat();
    let config = format!(
        "daemon off; user root; pid nginx.pid; events {{}} http {{ access_log off; {folders} proxy_cache_path cache keys_zone=objects:1m; {} }}",
        example(title, "nginx").replace("server {", server)
    );
    std::fs::write(lab.folder().join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new(installed("nginx", "nginx-light").unwrap());
    nginx.arg("-p").arg(lab.folder()).args(["-c", "nginx.conf", "-e", "stderr"]);
    lab.start("nginx", "north", &mut nginx).unwrap();
    wait_until("nginx listens", || lab.shell("north", "ss -ltn").contains(":443"));
    lab
}

/// Each case is curl's flags, a URL, its status, and how `east` serves it the second time: `-` for an answer of its own.
fn compare(lab: &TestLab, cases: &[(&str, &str, u16, &str)]) {
    for (flags, url, status, again) in cases {
        for (round, protocol) in ["--http1.1", "--http2"].into_iter().enumerate() {
            let (flags, urls) =
                (format!("{protocol} {flags}"), [url.replace("ROUND", &round.to_string())]);
            let ask = |border: &str| lab.curl(border, &flags, &urls).remove(0);
            // Only from its cache does nginx answer a range of this origin's.
            let twin = [ask("north"), ask("north")][1].clone();
            assert_eq!(twin.status(), *status, "nginx: {flags} {urls:?}");
            let mut handed_off = Message::default();
            let on_backbone = lab.busiest_link(|| handed_off = ask("west"));
            let responses = [handed_off, ask("east"), ask("east")];
            for ours in &responses {
                let what = format!("{flags} {urls:?} by {}", ours.served());
                // A node's own page says that it is not to be stored.
                let compared =
                    || COMPARED.iter().filter(|name| *status < 400 || **name != "cache-control");
                assert_eq!(ours.status(), *status, "{what}");
                assert_eq!(
                    Vec::from_iter(compared().map(|name| ours.field(name))),
                    Vec::from_iter(compared().map(|name| twin.field(name))),
                    "{what}"
                );
                assert!(
                    *status >= 300
                        || (ours.body == twin.body
                            && ours.field("content-type") == twin.field("content-type")),
                    "{what}"
                );
            }
            if *again != "-" {
                assert_eq!(
                    responses.map(|ours| ours.served()),
                    ["dc handoff", "east fetch", &format!("east {again}")],
                    "{flags} {urls:?}"
                );
                assert!(on_backbone < 100_000, "{flags} {urls:?}: {on_backbone}");
            }
        }
    }
}

#[test]
fn static_site() {
    compare(
        &twins("A static site"),
        &[
            (
                "--compressed -H Accept-Encoding:gzip",
                "https://www.example.com/ROUND.css",
                200,
                "hit",
            ),
            ("", "https://www.example.com/plain/ROUND.css", 200, "hit"),
            ("", "https://www.example.com/ROUND.mp4?a=b", 200, "hit"),
            ("", "http://www.example.com/a%20b?c=d", 301, "-"),
            ("", "https://www.example.com/old/a?b", 308, "-"),
            ("", "https://www.example.com//x/../old/a", 308, "-"),
            ("", "https://www.example.com/robots.txt", 200, "-"),
        ],
    );
}

#[test]
fn api_behind_the_same_host() {
    let lab = twins("An API behind the same host");
    compare(
        &lab,
        &[
            (
                "-H X-Real-IP:192.0.2.1 -b a=b",
                "https://www.example.com/api/v1/ROUND?a=b",
                200,
                "fetch",
            ),
            ("", "https://www.example.com/%61pi//ROUND", 200, "fetch"),
            ("-d order", "https://www.example.com/api/orders", 200, "-"),
            ("", "https://www.example.com/apiary/ROUND", 200, "hit"),
        ],
    );
    for border in ["north", "east"] {
        let statuses = lab.shell("client", &format!("curl -skZI -o /dev/null -w '%{{http_code}} ' --connect-to ::{}: 'https://www.example.com/api/[1-300]'", lab.service(border, false)));
        assert!(
            statuses.matches("200").count() >= 20 && statuses.contains("429"),
            "{border}: {statuses}"
        );
    }
}

#[test]
fn object_store_bucket() {
    compare(
        &twins("An object-store bucket"),
        &[
            ("-b session=1", "https://files.example.com/a/ROUND.mp4", 200, "hit"),
            ("", "https://files.example.com/a/../ROUND.mp4", 200, "hit"),
            ("-X PUT", "https://files.example.com/a", 403, "-"),
        ],
    );
}

#[test]
fn paid_video() {
    let lab = twins("Paid video");
    let sign = |path: &str| {
        lab.shell(
            "east",
            &format!("$OFFRAMP sign -c east.toml https://video.example.com/paid/{path}"),
        )
        .trim()
        .to_owned()
    };
    // As nginx's manual makes one.
    let old = lab.shell("east", "printf '1000/paid/a b sesame' | openssl md5 -binary | openssl base64 | tr +/ -_ | tr -d '=\\n'");
    let film = sign("film%201");
    let urls = [
        film.replace("expires=", "expires=1"),
        film.replace("film", "fill"),
        format!("https://video.example.com/paid/a%20b?md5={old}&expires=1000"),
    ];
    compare(
        &lab,
        &[
            ("", &film, 200, "-"),
            ("-r 1000-", &film, 206, "-"),
            ("", &urls[0], 403, "-"),
            ("-r 0-", &urls[1], 403, "-"),
            ("", &urls[2], 410, "-"),
            ("", "https://video.example.com/paid/film%201", 403, "-"),
            ("", "https://video.example.com/free/ROUND", 200, "hit"),
        ],
    );
    for protocol in ["--http1.1", "--http2"] {
        let url = [sign(protocol)];
        let responses = ["north", "west", "east", "east"]
            .map(|border| lab.curl(border, protocol, &url).remove(0));
        assert!(responses.iter().all(|response| response.body == responses[0].body
            && response.field("x-seen") == responses[0].field("x-seen")));
        assert_eq!(
            Vec::from_iter(responses[1..].iter().map(Message::served)),
            ["dc handoff", "east fetch", "east hit"]
        );
    }
}
