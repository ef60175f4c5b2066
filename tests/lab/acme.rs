//! An array gets its certificate from Pebble.

use std::collections::HashSet;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use offramp_netns::{Lab, installed};
use serde_json::{Value, json};

use crate::support::lab::{TestLab, options};
use crate::support::{BINARY, OnDrop, wait_until};

const BORDERS: [&str; 4] = ["east", "west", "north", "south"];
/// The Internet's end of the first clients' link.
const PEBBLE: &str = "198.18.0.1";

/// No border has any certificate yet. Each name leads to another border, and plain HTTP is only redirected.
fn array(seconds: u32) -> TestLab {
    let directory = format!("acme.directory=https://{PEBBLE}:14000/dir");
    let options = options(&[&directory, "acme.ca_file=pebble.pem"]);
    let mut lab = TestLab(Lab::wire(&options).unwrap());
    lab.write_configs(&options).unwrap();
    lab.start_origin(&options).unwrap();
    let own = rcgen::generate_simple_self_signed([PEBBLE.to_owned()]).unwrap();
    let pebble = json!({ "pebble": {
        "listenAddress": format!("{PEBBLE}:14000"), "managementListenAddress": format!("{PEBBLE}:15000"), "certificate": "pebble.pem",
        "privateKey": "pebble.key", "httpPort": 80, "tlsPort": 443, "certificateValidityPeriod": seconds,
    }});
    let names: String = BORDERS
        .iter()
        .map(|border| format!("{} {border}.example\n", lab.service(border, false)))
        .collect();
    let files = [
        ("pebble.pem", own.cert.pem()),
        ("pebble.key", own.signing_key.serialize_pem()),
        ("pebble.json", pebble.to_string()),
        ("hosts", names),
    ];
    files
        .into_iter()
        .for_each(|(name, text)| std::fs::write(lab.folder().join(name), text).unwrap());
    let line = format!(
        "mount --bind hosts /etc/hosts && exec {} -config pebble.json",
        installed("pebble", "pebble").unwrap().display()
    );
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", &line])
        .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_AUTHZREUSE", "0")])
        .current_dir(lab.folder());
    lab.start("pebble", "internet", &mut command).unwrap();
    let root = format!("curl -sf --cacert pebble.pem -o root.pem https://{PEBBLE}:15000/roots/0");
    wait_until("Pebble answers", || lab.try_shell("client", &root).status.success());
    for border in BORDERS {
        let file = lab.folder().join(format!("{border}.toml"));
        let config = std::fs::read_to_string(&file)
            .unwrap()
            .replace("cert_file = \"site.pem\"", "acme = 'admin@lab.example'")
            .replace("key_file = \"site.key\"", "");
        let hosts = format!("hosts = {:?}", BORDERS.map(|border| format!("{border}.example")));
        std::fs::write(
            file,
            config.replace("hosts = [\"*\"]", &hosts)
                + "[[site.route]]\nscheme = 'http'\nredirect = 'https://{host}{target}'\n",
        )
        .unwrap();
    }
    for node in ["dc"].into_iter().chain(BORDERS) {
        lab.start_node(BINARY.as_ref(), node).unwrap();
    }
    lab
}

/// Gets an object from a border, trusting only Pebble. Returns its certificate's serial number.
fn serial(lab: &TestLab, border: &str, file: &str) -> Option<String> {
    let path = "/dynamic/200KB/a";
    let line = format!(
        "curl -sSf --cacert root.pem --connect-to ::{}: -o {file} -w '%{{certs}}' https://{border}.example{path}",
        lab.service(border, false)
    );
    let shown = String::from_utf8(
        Some(lab.try_shell("client", &line)).filter(|output| output.status.success())?.stdout,
    )
    .unwrap();
    lab.assert_saved(file, path);
    Some(shown.lines().find(|line| line.starts_with("Serial")).unwrap().into())
}

fn count(lab: &TestLab, phrase: &str) -> usize {
    BORDERS.iter().map(|border| lab.log(border).matches(phrase).count()).sum()
}

#[test]
fn new_array_gets_one_certificate_and_renews_it_under_load() {
    let lab = array(24);
    wait_until("every border has it", || {
        BORDERS.iter().all(|border| serial(&lab, border, "body").is_some())
    });
    assert_eq!(count(&lab, "ordering a certificate"), 1);
    let is_over = AtomicBool::new(false);
    let seen = std::thread::scope(|scope| {
        let _end = OnDrop(|| is_over.store(true, SeqCst));
        let clients = BORDERS.map(|border| {
            let (lab, is_over) = (&lab, &is_over);
            scope.spawn(move || {
                let mut serials = HashSet::new();
                while serials.len() < 2 && !is_over.load(SeqCst) {
                    serials.insert(serial(lab, border, border).expect("no request fails"));
                    // The renewal is many seconds away, and the full load is for that moment.
                    if count(lab, "ordering a certificate") == 1 {
                        std::thread::sleep(Duration::from_millis(250));
                    }
                }
                serials
            })
        });
        wait_until("it is renewed", || clients.iter().all(|client| client.is_finished()));
        clients.map(|client| client.join().unwrap())
    });
    assert!(seen.iter().all(|serials| *serials == seen[0]), "{seen:?}");
    assert_eq!([count(&lab, "ordering a certificate"), count(&lab, "could not get")], [2, 0]);
}

#[test]
fn certificate_outlives_a_restart_reaches_a_border_that_lost_it_and_a_failure_is_shown() {
    let lab = array(3600);
    wait_until("every border has it", || {
        BORDERS.iter().all(|border| serial(&lab, border, "body").is_some())
    });
    let first = serial(&lab, "east", "body");
    BORDERS.iter().for_each(|border| _ = lab.fault(&format!("node {border} kill")));
    lab.shell("west", "rm -r state/west.acme");
    for border in ["east", "west"] {
        lab.fault(&format!("node {border} restart"));
        wait_until("it serves the same", || serial(&lab, border, "body") == first);
    }
    assert_eq!(count(&lab, "ordering a certificate"), 1);

    // The name leads to a border that is down.
    lab.shell(
        "east",
        "$OFFRAMP ctl -c east.toml set 'site.0.hosts=[\"east.example\", \"north.example\"]'",
    );
    let standing = || {
        serde_json::from_str::<Value>(&lab.shell("east", "$OFFRAMP ctl -c east.toml --json sites"))
            .unwrap()["certificates"][0]
            .take()
    };
    wait_until("the failure is shown", || {
        standing()["error"]
            .as_str()
            .is_some_and(|error| error.contains("north.example") && error.contains("port 80"))
    });
    assert_eq!(serial(&lab, "east", "body"), first);
}
