//! Routes wherever the connection is, with only the entry's config having them.

use std::time::{Duration, Instant};

use crate::support::http::{Message, get_request};
use crate::support::lab::TestLab;

const PAID: &str = "
[[site.route]]
paths = ['/objects/']
signed = { secret_file = 'cluster.key' }
response_headers = { set = { X-For = '{client} {target}' } }
";

fn with_routes(routes: &str, settings: &[&str]) -> TestLab {
    let lab = TestLab::small(settings);
    // The site is not the file's last table, and a route may still follow.
    lab.reload("east", |config| config + routes);
    lab
}

fn sign(lab: &TestLab, url: &str, ttl: &str) -> String {
    lab.shell("east", &format!("$OFFRAMP sign -c east.toml --ttl {ttl} {url}")).trim().into()
}

#[test]
fn bad_token_gets_no_byte_from_any_node_also_on_a_connection_that_has_moved() {
    let settings =
        ["north:forwarding.threshold=0", "east:forwarding.threshold=999", "log.access=-"];
    let lab = with_routes(PAID, &settings);
    lab.store("north", "/objects/2MB/held");
    lab.connect_from("customer", lab.service("east", false))
        .get(&sign(&lab, "http://lab.example/objects/2MB/hot", "1h")["http://lab.example".len()..]);
    for (scheme, protocol) in [("http", "--http1.1"), ("https", "--http1.1"), ("https", "--http2")]
    {
        for range in ["", "-r 0-"] {
            let url = |name: &str| format!("{scheme}://lab.example/objects/2MB/{name}");
            let mut urls = Vec::new();
            for name in ["cold", "held", "hot"] {
                let good = sign(&lab, &url(name), "1h");
                let moves_it = sign(&lab, &url("other"), "1h");
                urls.extend([
                    moves_it.clone(),
                    url(name),
                    moves_it.clone(),
                    sign(&lab, &url(name), "0s"),
                    moves_it.clone(),
                    moves_it.replace("other", name),
                    moves_it,
                    format!("{good}A"),
                    good,
                ]);
            }
            let mut responses = Vec::new();
            let on_backbone = lab.busiest_link(|| {
                responses = lab.curl("east", &format!("{protocol} {range} -e '{}'", urls[0]), &urls)
            });
            assert_eq!(responses.len(), urls.len());
            for (index, (response, url)) in responses.iter().zip(&urls).enumerate() {
                let path = url.split_once("example").unwrap().1.split('?').next().unwrap();
                if index % 9 % 2 == 1 {
                    assert!(
                        response.status() == 403 && response.body.len() < 2000,
                        "{protocol} {url}"
                    );
                } else {
                    let served = response.intact(path);
                    assert!(
                        served.ends_with("handoff") || served == "east hit",
                        "{protocol} {url}: {served}"
                    );
                }
                assert_eq!(response.field("x-for"), format!("198.18.0.2 {path}"), "{protocol}");
            }
            assert!(on_backbone < 1_000_000, "{protocol}: {on_backbone}");
        }
    }
    crate::support::wait_until("the lines are written", || {
        lab.log("east").contains("decision=handoff served_by=dc")
    });
    for process in ["east", "north", "dc", "origin-server"] {
        assert!(!lab.log(process).contains("URISigning"), "{process}");
    }
}

#[test]
fn old_client_with_a_token_is_answered_in_its_own_version_by_a_target() {
    let lab = with_routes(PAID, &[]);
    let path = "/objects/2MB/a";
    let target =
        &sign(&lab, &format!("http://lab.example{path}"), "1h")["http://lab.example".len()..];
    let mut client = lab.connect("east");
    let response =
        client.send(get_request(target, "").replace("HTTP/1.1", "HTTP/1.0")).read().unwrap();
    assert_eq!([response.intact(path), response.field("connection")], ["dc handoff", "close"]);
    client.assert_closed();
}

#[test]
fn pace_moves_with_the_connection() {
    let lab = with_routes("[[site.route]]\npace = '4MB/s'\n", &["east:forwarding.threshold=999"]);
    for protocol in ["--http1.1", "--http2"] {
        let paths = ["/dynamic/2MB/a", "/dynamic/2MB/b"];
        let started = Instant::now();
        let responses =
            lab.curl("east", protocol, &paths.map(|path| format!("https://lab.example{path}")));
        // No load can make it faster.
        assert!(
            started.elapsed() > Duration::from_millis(800),
            "{protocol}: {:?}",
            started.elapsed()
        );
        assert_eq!(
            Vec::from_iter(
                responses.iter().zip(paths).map(|(response, path)| response.intact(path))
            ),
            ["dc handoff"; 2]
        );
    }
}

#[test]
fn client_behind_a_balancer_is_counted_and_named_by_a_target_too() {
    let lab =
        TestLab::small(&["east:proxy_protocol.from=198.18.0.2", "east:per_client.connections=1"]);
    let ask = |client: &str| {
        let mut connection = lab.connect("east");
        let response: Message = connection
            .send(format!("PROXY TCP4 {client} 203.0.113.10 1 80\r\n"))
            .get("/dynamic/2MB/a");
        (response, connection)
    };
    let (first, _away) = ask("192.0.2.7");
    assert_eq!(first.intact("/dynamic/2MB/a"), "dc handoff");
    assert!(
        lab.log("origin-server").contains("/dynamic/2MB/a 192.0.2.7"),
        "{}",
        lab.log("origin-server")
    );
    assert_eq!([ask("192.0.2.7").0.status(), ask("192.0.2.8").0.status()], [429, 200]);
}

#[test]
fn rest_of_a_sliced_response_comes_from_the_routes_origin_too() {
    const FILM: &str = "/objects/20MB/film";
    let lab = with_routes("[[site.route]]\npaths = '/v/'\nstrip_prefix = '/v'\n", &[]);
    lab.connect_from("customer", lab.service("east", false))
        .get_with(&format!("/v{FILM}"), "Range: bytes=0-2999999");
    let on_backbone = lab.busiest_link(|| {
        assert_eq!(lab.connect("east").get(&format!("/v{FILM}")).intact(FILM), "east hit")
    });
    assert!(on_backbone < 1_000_000, "{on_backbone}");
}
