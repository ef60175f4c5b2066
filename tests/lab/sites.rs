//! The entry's site decides at every node, and an agent needs none of its own.

use std::net::TcpListener;

use crate::support::films::{Films, MIB};
use crate::support::lab::TestLab;
use crate::support::mock::{Mock, response};
use crate::support::wait_until;

/// A further server beside the agent, and its URL.
fn server(lab: &TestLab, start: impl FnOnce(TcpListener) -> Mock) -> (Mock, String) {
    let listener = lab.namespace("dc").unwrap().run(|| TcpListener::bind("0.0.0.0:0"));
    let mock = start(listener.unwrap().unwrap());
    let url = format!("http://{}:{}", lab.plan().origin_address.v4, mock.address.port());
    (mock, url)
}

fn set_sites(lab: &TestLab, node: &str, sites: &str) {
    lab.reload(node, |config| {
        let mut config: toml::Table = config.parse().unwrap();
        config.remove("site");
        // The old site has the certificate.
        let certificate =
            config.get("tls").map(|_| "cert_file = 'site.pem'\nkey_file = 'site.key'");
        format!("{config}\n{sites}\n{}", certificate.unwrap_or_default())
    });
}

fn lab_with_bare_agent(settings: &[&str]) -> TestLab {
    let lab = TestLab::up(settings);
    set_sites(&lab, "dc", "");
    lab
}

#[test]
fn agent_asks_the_entrys_origin_under_the_entrys_rules() {
    let lab = lab_with_bare_agent(&["east:access.trusted_proxies=0.0.0.0/0"]);
    for name in ["first", "second"] {
        let (origin, url) = server(&lab, |listener| {
            Mock::answering_on(listener, move |request| {
                let fields =
                    format!("Server: {name}\nScheme: {}", request.field("x-forwarded-proto"));
                response(200, &fields, vec![7; 2 << 20])
            })
        });
        let site = format!(
            "[[site]]\norigin = '{url}'\nagent = 'dc'\ndefault_ttl = '1m'\nquery = 'ignore'"
        );
        set_sites(&lab, "east", &site);
        let on_backbone = lab.busiest_link(|| {
            for (query, scheme) in [(1, "https"), (2, "https"), (3, "http")] {
                let fields = format!("X-Forwarded-Proto: {scheme}");
                let page = lab.connect("east").get_with(&format!("/{name}?{query}"), &fields);
                assert_eq!(
                    [page.served(), page.field("server"), page.field("scheme")],
                    ["dc handoff", name, scheme]
                );
                assert!(page.body == vec![7; 2 << 20]);
            }
        });
        assert!(on_backbone < 300_000, "{on_backbone}");
        assert_eq!(origin.requests().len(), 2);
    }
    let ctl = "$OFFRAMP ctl -c east.toml --all";
    lab.shell("east", &format!("{ctl} purge --url 'http://lab.example/second?9'"));
    lab.shell("east", &format!("{ctl} set site.0.max_ttl=1m"));
    lab.shell(
        "west",
        "$OFFRAMP ctl -c west.toml preload --nodes west,dc http://lab.example/objects/1MB/a",
    );
}

#[test]
fn agent_checks_the_health_of_its_borders_sites() {
    let lab = lab_with_bare_agent(&[]);
    let [(_sick, sick), (_well, well)] = [503, 200].map(|status| {
        server(&lab, |listener| {
            Mock::answering_on(listener, move |_| response(status, "", vec![0; 1 << 20]))
        })
    });
    let site = format!("[[site]]\norigin = ['{sick}', '{well}']\nagent = 'dc'\nhealth_path = '/'");
    set_sites(&lab, "east", &site);
    let origins = || lab.status("dc")["origins"].as_array().unwrap().clone();
    wait_until("the agent knows", || origins().iter().any(|origin| origin["up"] == false));
    for _ in 0..4 {
        let page = lab.connect("east").get("/");
        assert_eq!((page.status(), page.served().as_str()), (200, "dc handoff"));
    }
    set_sites(&lab, "east", &format!("[[site]]\norigin = '{well}'"));
    wait_until("its checks end", || origins().is_empty());
}

#[test]
fn response_changes_senders_although_servers_differ_in_their_etags() {
    let lab = lab_with_bare_agent(&[]);
    let servers = ["a", "b"].map(|tag| {
        let films = Films::default();
        films.set_fields(&format!("Cache-Control: max-age=600\nETag: \"{tag}\""));
        server(&lab, |listener| films.serve(listener))
    });
    let urls = servers.each_ref().map(|(_, url)| url);
    set_sites(&lab, "east", &format!("[[site]]\norigin = {urls:?}\nagent = 'dc'"));
    for number in 0..8 {
        let path = &format!("/objects/20MB/{number}");
        // The entry has the start or the middle, from either server.
        let start = number / 4 * 6 * MIB;
        lab.connect_from("customer", lab.service("east", false))
            .get_range(path, start..start + 5 * MIB);
        if number % 2 == 0 {
            lab.connect("east").get_range(path, 19 * MIB..19 * MIB + 9);
        }
        lab.connect("east").get_with(path, "Range: bytes=0-").intact(path);
        lab.get("east", path);
    }
    assert!(lab.peer_status("east", "dc")["handoffs"].as_u64().unwrap() > 0);
}
