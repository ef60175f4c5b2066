//! The package under systemd. Its unit is the lab's `east`.

use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::signal::Signal;
use offramp_netns::faults::NodeFault;

use crate::support::hosts::LARGE;
use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::{BINARY, OnDrop, assert_fails_with, succeeded, wait_until};

const CHECK: &str = "offramp check --config /etc/offramp/offramp.toml";

struct Host(TestLab);

/// In `east`'s network, and otherwise on the machine itself.
fn try_run(line: &str) -> Output {
    Command::new("nsenter").args(["--net=/run/netns/east", "sh", "-ec", line]).output().unwrap()
}

#[track_caller]
fn run(line: &str) -> String {
    succeeded(try_run(line))
}

fn property(name: &str) -> String {
    run(&format!("systemctl show --value -p {name} offramp")).trim().into()
}

fn install(package: &str) -> String {
    run(&format!("dpkg --force-depends -i /stage/{package}.deb 2>&1"))
}

impl Host {
    /// The unit is ready to be started.
    fn new() -> Self {
        let mut lab = crate::lab(&["limits.drain_timeout=1s"]);
        let attach = ["netns", "attach", "east", &lab.pid("east").to_string()];
        succeeded(Command::new("ip").args(attach).output().unwrap());
        lab.signal("east", Signal::SIGTERM, true).unwrap();
        lab.forget("east").unwrap();
        run(&format!(
            "cd {}
            install -o offramp -m 600 cluster.key *.token site.pem site.key /etc/offramp
            sed -e /^pin_dir/d -e 's|^state_dir.*|state_dir = \"/var/lib/offramp\"|' east.toml > /etc/offramp/offramp.toml
            mkdir -p /etc/systemd/system/offramp.service.d
            printf '[Service]\\nNetworkNamespacePath=/run/netns/east\\n' > /etc/systemd/system/offramp.service.d/lab.conf
            systemctl daemon-reload",
            lab.folder().display()
        ));
        Self(lab)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                String::from_utf8_lossy(&try_run("journalctl -u offramp -n 40 -o cat").stdout)
            );
        }
        try_run("systemctl stop offramp; rm -rf /var/lib/offramp/* /sys/fs/bpf/offramp/*");
        let _ = Command::new("ip").args(["netns", "delete", "east"]).status();
    }
}

#[test]
fn unit_starts_once_though_its_routes_come_from_bird_8_s_later() {
    let mut host = Host::new();
    let lab = &mut host.0;
    lab.fault("host east no-routes");
    run("systemctl start offramp");
    std::thread::sleep(Duration::from_secs(8));
    let mut config = String::from("router id 10.0.1.2; protocol device {}\n");
    for (family, version, len) in [(0, 4, 32), (1, 6, 128)] {
        let east = lab.plan().hosts.iter().find(|host| host.name == "east").unwrap();
        config += &format!(
            "protocol kernel {{ ipv{version} {{ export all; }}; }}\nprotocol static {{ ipv{version};\n"
        );
        for route in &east.routes {
            let to = route.to.map_or(["0.0.0.0/0", "::/0"][family].into(), |to| {
                format!("{}/{len}", to.both()[family])
            });
            let source = route
                .source
                .map(|source| format!(" {{ krt_prefsrc = {}; }}", source.both()[family]));
            config += &format!(
                "route {to} via {}{};\n",
                route.via.both()[family],
                source.unwrap_or_default()
            );
        }
        config += "}\n";
    }
    std::fs::write("/tmp/bird.conf", config).unwrap();
    lab.start(
        "bird",
        "east",
        Command::new("bird").args(["-f", "-c", "/tmp/bird.conf", "-s", "/tmp/bird.ctl"]),
    )
    .unwrap();
    lab.await_handoffs();
    lab.assert_hands_off("late routes");
    run(&format!("{CHECK}; offramp ctl -c /etc/offramp/offramp.toml probe dc"));
    assert_eq!([property("ActiveState"), property("NRestarts")], ["active", "0"]);
    let journal = run(
        "journalctl -o cat _SYSTEMD_INVOCATION_ID=$(systemctl show --value -p InvocationID offramp)",
    );
    assert!(
        !journal.contains("a restart will cut") && !journal.contains("start cold"),
        "{journal}"
    );
}

#[test]
fn check_fails_as_the_unit_does_on_a_key_that_only_root_can_read() {
    let host = Host::new();
    run("chown root /etc/offramp/site.key");
    assert_fails_with(try_run(CHECK), &["site.key", "Permission denied", "as the user offramp"]);
    assert!(!try_run("systemctl start offramp").status.success());
    run("chown offramp /etc/offramp/site.key");
    wait_until("it starts by itself", || property("ActiveState") == "active");
    run(CHECK);
    host.0.await_handoffs();
    host.0.assert_hands_off("mended");
}

#[test]
fn new_package_refuses_no_client_and_cuts_no_download() {
    let host = Host::new();
    let (lab, is_over) = (&host.0, AtomicBool::new(false));
    run("systemctl start offramp");
    lab.await_handoffs();
    let old = property("MainPID");
    let mut slow = lab.connect_from("customer", lab.service("east", false));
    let head = slow.send(get_request(LARGE, "")).read_head().unwrap();
    lab.assert_downloads_outlast("an upgrade", || {
        std::thread::scope(|scope| {
            let _end = OnDrop(|| is_over.store(true, SeqCst));
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    lab.get("east", "/objects/1KB/a");
                    std::thread::sleep(Duration::from_millis(50));
                }
            });
            let said = install("offramp");
            assert!(said.contains("has taken over"), "{said}");
            // Beyond `drain_timeout`.
            std::thread::sleep(Duration::from_secs(2));
        });
    });
    assert_eq!(slow.read_body(head).unwrap().intact(LARGE), "east fetch");
    drop(slow);
    wait_until("the old process ends", || !std::path::Path::new(&format!("/proc/{old}")).exists());
    assert_eq!(property("MainPID"), lab.status("east")["pid"].to_string());
    assert_eq!([property("ActiveState"), property("NRestarts")], ["active", "0"]);

    // systemd treats the new process as its own.
    run("systemctl reload offramp");
    lab.assert_downloads_outlast("a crash", || {
        run("systemctl kill --kill-whom=main -s KILL offramp");
        wait_until("it is started again", || {
            property("NRestarts") == "1" && property("ActiveState") == "active"
        });
    });
}

#[test]
fn first_release_is_restarted_by_the_new_package() {
    let mut host = Host::new();
    let _current = OnDrop(|| {
        drop(try_run("systemctl stop offramp; dpkg --force-depends -i /stage/offramp.deb"))
    });
    install("first-release");
    if crate::is_linux_6_1() {
        // There it can be only a plain cache.
        run("sed -i 's/^.forwarding.$/&\\nmode = \"off\"/' /etc/offramp/offramp.toml");
    }
    run("systemctl start offramp");
    let (lab, hot) = (&mut host.0, "/objects/1MB/hot");
    assert!(lab.status("east")["pid"].is_null());
    lab.connect_from("customer", lab.service("east", false)).get(hot).intact(hot);
    if crate::is_linux_6_1() {
        install("offramp");
    } else {
        // Nodes of two releases do not link, so the agent must be of the installed one too.
        lab.fault_node(BINARY.as_ref(), "dc", NodeFault::Upgrade).unwrap();
        wait_until("it hands off", || lab.get("east", "/dynamic/100KB/a") == "dc handoff");
        lab.assert_downloads_outlast("an upgrade", || drop(install("offramp")));
    }
    // It validates its copies until a peer has told it of their purges.
    wait_until("it links", || lab.peer_status("east", "north")["up"] == true);
    assert_eq!(property("MainPID"), lab.status("east")["pid"].to_string());
    assert_eq!(lab.get("east", hot), "east hit");
}
