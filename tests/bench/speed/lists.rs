//! What Offramp's hits and handshakes cost with long lists in its config, over what they cost with none.

use std::fs;

use rcgen::CertificateParams;

use crate::browser::{HOST, Protocol};
use crate::figures::heading;
use crate::rows::{HANDSHAKE, Row, SMALL_HIT};
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::{curl, tls, turns};

const ENTRIES: usize = 10_000;
const PATH: &str = SMALL_HIT.path;

/// The load asks for the last site of all, and matches no entry of a deny list.
struct List {
    label: &'static str,
    setup: Setup,
    config: String,
    /// Arguments for curl that match an entry, and the status which shows that it is in force.
    probe: (String, u16),
}

pub fn run() {
    heading(
        "Offramp with long lists: CPU us for each request",
        "case | config | with it | with one site and no lists | ratio",
    );
    compare(&SMALL_HIT, for_hits);
    compare(&HANDSHAKE, |stage| vec![certificates(stage)]);
}

fn compare(row: &Row, lists: impl FnOnce(&Stage) -> Vec<List>) {
    let mut stage = Stage::new(&options(&[]), [PATH.into()], "1");
    let lists = lists(&stage);
    let mut servers = vec![stage.start(Kind::Offramp, Setup::LOOPBACK)];
    for list in &lists {
        let server = stage.start_with(Kind::Offramp, list.setup, &list.config);
        let (line, status) = &list.probe;
        let words: Vec<String> = line.split(' ').map(String::from).collect();
        let response = curl::get(&stage, &server, row.protocol, &words[0], &words[1..]);
        assert_eq!(response.status(), *status, "{}: {line}", list.label);
        servers.push(server);
    }
    let costs = turns::measure(&stage, row, &Vec::from_iter(&servers));
    servers.iter().for_each(Server::assert_fair);
    let bare = &costs[0].cpu;
    for (list, cost) in lists.iter().zip(&costs[1..]) {
        let ratio = cost.cpu.median() / bare.median();
        println!(
            "| {} | {ENTRIES} {} | {} | {bare} | {ratio:.2} |",
            row.label, list.label, cost.cpu
        );
    }
}

fn for_hits(stage: &Stage) -> Vec<List> {
    let url = Protocol::Plain.url(PATH);
    let deny = |label, key: &str, entry: fn(usize) -> String, probe: String| List {
        label,
        setup: Setup::LOOPBACK,
        config: format!("[access]\n{key} = {:?}\n", Vec::from_iter((0..ENTRIES).map(entry))),
        probe: (probe, 403),
    };
    vec![
        List {
            label: "sites",
            setup: Setup::LOOPBACK,
            config: sites(stage, |number| format!("hosts = ['s{number}.example']")),
            probe: (format!("http://s7.example{PATH}"), 200),
        },
        List {
            label: "wildcard sites",
            setup: Setup { site: "*.example", ..Setup::LOOPBACK },
            config: sites(stage, |number| format!("hosts = ['*.s{number}.test']")),
            probe: (format!("http://www.s7.test{PATH}"), 200),
        },
        // No two of these prefixes adjoin, so none can be merged.
        deny(
            "denied client prefixes",
            "deny_clients",
            |number| format!("127.{}.{}.0/24", 1 + number / 128, number % 128 * 2),
            format!("{url} --interface 127.1.2.3"),
        ),
        deny(
            "denied hosts",
            "deny_hosts",
            |number| format!("b{number}.{HOST}"),
            format!("http://b7.{HOST}{PATH}"),
        ),
        deny(
            "denied paths",
            "deny_paths",
            |number| format!("/objects/{number}/*"),
            Protocol::Plain.url("/objects/7/a"),
        ),
    ]
}

/// Only the last is signed by the stage's authority, so a handshake fails unless that one is picked.
fn certificates(stage: &Stage) -> List {
    let key = tls::new_key();
    let key_file = stage.file("sites.key");
    fs::write(&key_file, key.serialize_pem()).unwrap();
    let cert_file = |number: usize| stage.file(&format!("s{number}.pem"));
    let config = sites(stage, |number| {
        let host = format!("s{number}.example");
        let certificate =
            CertificateParams::new([host.clone()]).unwrap().self_signed(&key).unwrap();
        let file = cert_file(number);
        fs::write(&file, certificate.pem()).unwrap();
        format!("hosts = ['{host}']\ncert_file = {file:?}\nkey_file = {key_file:?}")
    });
    let probe = format!("https://s7.example{PATH} --cacert {}", cert_file(7).display());
    List { label: "certificates", setup: Setup::LOOPBACK, config, probe: (probe, 200) }
}

/// All sites but the last, which is the template's.
fn sites(stage: &Stage, keys: impl Fn(usize) -> String) -> String {
    let origin = stage.lab.plan().origin_address.v4;
    let site = |number| format!("[[site]]\norigin = 'http://{origin}:8080'\n{}\n", keys(number));
    (1..ENTRIES).map(site).collect()
}
