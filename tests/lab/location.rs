//! Finding copies by ICP and by a directory, and working with a real Squid.

use std::net::{TcpStream, UdpSocket};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use offramp_netns::installed;

use crate::support::http::Connection;
use crate::support::lab::{TestLab, options};
use crate::support::{assert_fails_with, wait_until};

const OBJECT: &str = "/objects/1MB/a";

fn holders(lab: &TestLab, path: &str) -> String {
    lab.explain(path)["holders"].to_string()
}

#[test]
fn icp_finds_a_holder_at_once_and_answers_no_stranger() {
    let lab = TestLab::up(&[
        "cluster.location=icp",
        "cluster.lookup_timeout=5s",
        "north:forwarding.threshold=0",
    ]);
    assert_eq!(lab.get("north", OBJECT), "north fetch");
    assert_eq!(lab.get("east", OBJECT), "north handoff");
    assert_eq!(lab.known_objects("north"), 0);

    let url = format!("http://lab.example{OBJECT}\0");
    let query =
        [&[1, 2, 0, 24 + url.len() as u8, 0, 0, 0, 7][..], &[0; 16], url.as_bytes()].concat();
    let [stranger, peer] = ["customer", "east"].map(|host| {
        let socket =
            lab.namespace(host).unwrap().run(|| UdpSocket::bind("0.0.0.0:0")).unwrap().unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(if host == "east" { 30 } else { 1 })))
            .unwrap();
        socket.send_to(b"rubbish", "10.0.3.2:3130").unwrap();
        socket.send_to(&query, "10.0.3.2:3130").unwrap();
        let mut reply = [0; 8];
        socket.recv(&mut reply).ok().map(|_| reply)
    });
    assert_eq!((stranger, peer), (None, Some([2, 2, 0, 20 + url.len() as u8, 0, 0, 0, 7])));
}

#[test]
fn directory_forgets_a_dead_node_and_requests_outlive_it() {
    let settings = [
        "cluster.location=directory",
        "cluster.directory_ttl=2s",
        "north:forwarding.threshold=0",
        "east:forwarding.threshold=99",
    ];
    let mut lab = TestLab::up(&settings);
    assert_eq!(lab.get("north", OBJECT), "north fetch");
    wait_until("the copy is listed", || lab.get("east", OBJECT) == "north handoff");

    lab.stop("directory", Signal::SIGKILL);
    assert_eq!(lab.get("east", OBJECT), "dc handoff");
    lab.start_directory().unwrap();
    wait_until("the new directory is filled", || holders(&lab, OBJECT) == r#"["north"]"#);

    let is_listed = || lab.shell("dc", "redis-cli -h 10.0.5.2 keys '*'").contains(":north");
    assert!(is_listed());
    lab.stop("north", Signal::SIGKILL);
    wait_until("its entries expire", || !is_listed());
}

/// A lab in which Squid runs on `south` in place of that border, and is a peer of `east` by `keys`.
fn lab_with_squid(keys: &str, directives: &str) -> TestLab {
    let options =
        options(&["forwarding.threshold=0", "cluster.location=icp", "cluster.lookup_timeout=5s"]);
    let mut lab = TestLab(offramp_netns::Lab::wire(&options).unwrap());
    lab.start_origin(&options).unwrap();
    lab.write_configs(&options).unwrap();
    let config = format!(
        "http_port 10.0.4.2:3128\nicp_port 3130\nudp_incoming_address 10.0.4.2\nhttp_access allow all\nicp_access allow all\n\
         cache_peer 10.0.5.2 parent 8080 0 no-query no-digest no-netdb-exchange originserver default\nnever_direct allow all\n\
         maximum_object_size_in_memory 2 MB\npid_filename none\ncache_log /dev/null\naccess_log none\npinger_enable off\n\
         dns_nameservers 127.0.0.1\nvisible_hostname squid\nicp_query_timeout 5000\n{directives}\n"
    );
    std::fs::write(lab.folder().join("squid.conf"), config).unwrap();
    let file = lab.folder().join("east.toml");
    let east = std::fs::read_to_string(&file)
        .unwrap()
        .replace("address = \"10.0.4.2:7070\"", &format!("address = '10.0.4.2:3128'\n{keys}"));
    let east = east.replacen("listen = [", "listen = ['10.0.1.2:80', ", 1);
    std::fs::write(file, east).unwrap();
    lab.start_node(&options.binary, "east").unwrap();
    wait_until("it is ready", || lab.log("east").contains("is ready"));
    let mut squid = Command::new("sh");
    // Its shared memory would outlive the lab, and meet that of other labs.
    let line = "mount -t tmpfs shm /dev/shm && exec $0 -N -d1 -f $PWD/squid.conf";
    squid.args(["-c", line]).arg(installed("squid", "squid").unwrap()).current_dir(lab.folder());
    lab.start("squid", "south", &mut squid).unwrap();
    // It logs that before its HTTP port listens.
    wait_until("Squid is ready", || {
        lab.log("squid").contains("Accepting ICP") && connect_to_squid(&lab).is_ok()
    });
    lab
}

fn connect_to_squid(lab: &TestLab) -> std::io::Result<TcpStream> {
    lab.namespace("south").unwrap().run(|| TcpStream::connect("10.0.4.2:3128")).unwrap()
}

fn through_squid(lab: &TestLab, path: &str) {
    Connection::new(connect_to_squid(lab).unwrap())
        .get(&format!("http://lab.example{path}"))
        .intact(path);
}

#[test]
fn squid_is_a_sibling_in_both_directions() {
    let lab = lab_with_squid(
        "protocol = 'http'",
        "cache_peer 10.0.1.2 sibling 80 3130 no-digest no-netdb-exchange",
    );
    let asked = |path: &str| lab.log("origin-server").matches(path).count();
    through_squid(&lab, "/objects/1MB/theirs");
    assert_eq!(holders(&lab, "/objects/1MB/theirs"), r#"["south"]"#);
    assert_eq!(lab.get("east", "/objects/1MB/theirs"), "east fetch");
    assert_eq!(lab.get("east", "/objects/1MB/ours"), "east fetch");
    through_squid(&lab, "/objects/1MB/ours");
    assert_eq!([asked("theirs"), asked("ours")], [1, 1]);
    lab.assert_counts("requests", "hit", 1);
}

#[test]
fn squid_is_a_parent_until_it_dies() {
    let lab = lab_with_squid("protocol = 'http'\nparent = true", "");
    assert!(lab.connect("east").get(OBJECT).field("via").contains("squid"));
    assert!(
        lab.connect("east")
            .send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n")
            .read()
            .unwrap()
            .field("via")
            .contains("squid")
    );
    through_squid(&lab, OBJECT);
    assert_eq!(lab.log("origin-server").matches(OBJECT).count(), 1);
    lab.stop("squid", Signal::SIGKILL);
    assert_eq!(lab.get("east", "/dynamic/1MB/b"), "east fetch");
}

#[test]
fn icp_works_between_wildcards_whose_datagrams_come_from_other_addresses() {
    let options = options(&[
        "cluster.location=icp",
        "cluster.lookup_timeout=5s",
        "north:forwarding.threshold=0",
    ]);
    let mut lab = TestLab(offramp_netns::Lab::wire(&options).unwrap());
    lab.start_origin(&options).unwrap();
    lab.write_configs(&options).unwrap();
    // Each is listed by a second address, and the kernel sends from the first.
    for (node, network) in [("east", "10.0.1"), ("north", "10.0.3")] {
        let device = format!("$(ip -o address show to {network}.2 | cut -d' ' -f2)");
        lab.shell(node, &format!("ip address add {network}.9/24 dev {device}"));
        let copy_route = format!(
            "ip route show {network}.2 | sed 's/^[^ ]*/{network}.9/' | xargs -r ip route add"
        );
        lab.plan().hosts.iter().for_each(|host| drop(lab.shell(&host.name, &copy_route)));
        let file = lab.folder().join(format!("{node}.toml"));
        let config = std::fs::read_to_string(&file).unwrap();
        let config = config.replace(&format!("{network}.2:7070"), "0.0.0.0:7070");
        let config = config
            .replace("10.0.1.2:7070", "10.0.1.9:7070")
            .replace("10.0.3.2:7070", "10.0.3.9:7070");
        assert!(config.contains(".9:7070") && config.contains("0.0.0.0:7070"));
        std::fs::write(file, config).unwrap();
        lab.start_node(&options.binary, node).unwrap();
        wait_until("it is ready", || lab.log(node).contains("is ready"));
    }
    wait_until("they are linked", || lab.peer_status("east", "north")["up"] == true);
    assert_eq!(lab.get("north", OBJECT), "north fetch");
    assert_eq!(holders(&lab, OBJECT), r#"["north"]"#);

    // The link keeps the source that it was dialled from, when the route comes to prefer another.
    lab.shell("east", "ip address add 10.0.1.7/32 dev lo");
    lab.shell("east", "ip route change $(ip route show 10.0.3.9) src 10.0.1.7");
    assert_eq!(holders(&lab, OBJECT), r#"["north"]"#);

    let other_family =
        "sed 's/10.0.3.9:7070/[fd00::1]:7070/' east.toml > v6.toml; $OFFRAMP check -c v6.toml";
    assert_fails_with(lab.try_shell("east", other_family), &["ICP cannot reach `north`"]);
}
