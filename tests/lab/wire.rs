//! Handoffs as the wire shows them: byte counters, captures, and what is left afterwards.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::process::{Command, Stdio};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::sys::signal::Signal;
use offramp_netns::client::{Download, How};
use offramp_netns::content::Content;
use offramp_netns::{Dual, LinkKind};

use crate::support::http::get_request;
use crate::support::lab::TestLab;
use crate::support::{OnDrop, memory, memory_growth, signal, wait_until};

/// Stock curl gets `path`. Returns its `Cache-Status`, and the bytes on the busiest backbone link.
fn curl(lab: &TestLab, host: &str, to: IpAddr, path: &str) -> (String, u64) {
    let mut command = Command::new("curl");
    command.args(["--silent", "--fail", "--max-time", "300", "--header", "Host: lab.example"]);
    command.args(["--write-out", "%{stderr}%header{cache-status}"]);
    command
        .arg(format!("http://{}{path}", SocketAddr::new(to, 80)))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut status = String::new();
    let busiest = lab.busiest_link(|| {
        let mut curl = lab.spawn(host, &mut command).unwrap();
        let mut checker = Content::at(path).unwrap().checker();
        std::io::copy(
            &mut BufReader::with_capacity(1 << 16, curl.stdout.take().unwrap()),
            &mut checker,
        )
        .unwrap();
        let output = curl.wait_with_output().unwrap();
        assert!(
            output.status.success() && checker.is_intact(),
            "{path}: {output:?} after {} bytes",
            checker.received
        );
        status = String::from_utf8(output.stderr).unwrap();
    });
    (status, busiest)
}

/// Hands `path` from `east` to `target` over IPv4 and IPv6.
fn assert_stays_off_the_backbone(lab: &TestLab, target: &str, path: &str) {
    let size = Content::at(path).unwrap().size;
    for v6 in [false, true] {
        let growth = memory_growth([lab.pid("east"), lab.pid(target)], || {
            let (status, backbone) = curl(lab, "client", lab.service("east", v6), path);
            assert!(
                status.starts_with(&format!("{target};")) && status.ends_with("detail=handoff"),
                "{status}"
            );
            println!(
                "{path} to {target}, IPv{}: {:.2}%",
                if v6 { 6 } else { 4 },
                backbone as f64 * 100.0 / size as f64
            );
            assert!(backbone <= size * 3 / 100, "{backbone} bytes crossed the backbone for {path}");
        });
        println!("  memory growth of the entry and the target: {growth:?}");
        assert!(
            growth.iter().all(|&bytes| bytes < 8 << 20),
            "memory grew by {growth:?} for {path}"
        );
    }
}

#[test]
fn bodies_from_the_agent_stay_off_the_backbone() {
    let lab = TestLab::small(&[]);
    ["1MB", "20MB", "1GB"]
        .iter()
        .for_each(|size| assert_stays_off_the_backbone(&lab, "dc", &format!("/objects/{size}/a")));
    let links = lab.link_bytes().unwrap();
    let exit = links.iter().find(|link| link.kind == LinkKind::Exit && link.to == "dc").unwrap();
    assert!(
        exit.returned > 2_042_000_000 && exit.sent < 20_000,
        "the link is not output-only: {exit:?}"
    );
}

#[test]
fn bodies_from_a_peer_stay_off_the_backbone_and_a_relay_does_not() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    for (held, size) in (1..).zip(["1MB", "20MB", "100MB"]) {
        let path = format!("/objects/{size}/a");
        let (_, relayed) = curl(&lab, "client-north", lab.service("north", false), &path);
        assert!(relayed > Content::at(&path).unwrap().size * 104 / 100);
        wait_until("the summary arrives", || lab.known_objects("north") == held);
        assert_stays_off_the_backbone(&lab, "north", &path);
    }
}

#[test]
fn native_and_generic_xdp_both_steer() {
    for mode in ["native", "generic"] {
        let lab = TestLab::small(&[&format!("node.xdp_mode={mode}")]);
        assert_stays_off_the_backbone(&lab, "dc", "/objects/5MB/a");
        assert_eq!(lab.status("east")["xdp_mode"], mode);
        assert!(lab.status("east")["packets"]["steered"].as_u64().unwrap() > 10);
        assert!(lab.shell("east", "ip link show wan0").contains(if mode == "native" {
            " xdp "
        } else {
            " xdpgeneric "
        }));
    }
}

#[test]
fn target_that_has_the_anycast_address_too_takes_the_connection() {
    let lab = TestLab::small(&["north:forwarding.threshold=0"]);
    lab.store("north", "/objects/2MB/a");
    for address in Dual::ANYCAST.both() {
        let (status, backbone) = curl(&lab, "client-east", address, "/objects/2MB/a");
        assert_eq!(status, "north; hit; detail=handoff");
        assert!(backbone < 60_000);
    }
    lab.assert_counts("requests", "handoff", 2);
}

struct Segment {
    from: SocketAddr,
    to: SocketAddr,
    syn: bool,
    fin: bool,
    rst: bool,
}

/// The TCP segments in a pcap file, as far as it has been written.
fn segments(mut pcap: &[u8]) -> Vec<Segment> {
    let mut segments = Vec::new();
    pcap = pcap.get(24..).unwrap_or_default();
    while let Some((record, rest)) = pcap.split_at_checked(16) {
        let len = u32::from_ne_bytes(record[8..12].try_into().unwrap()) as usize;
        let Some((frame, rest)) = rest.split_at_checked(len) else { break };
        pcap = rest;
        let packet = SlicedPacket::from_ethernet(frame).unwrap();
        let (from, to): (IpAddr, IpAddr) = match packet.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Arp(_) => unreachable!(),
        };
        let Some(TransportSlice::Tcp(tcp)) = packet.transport else { unreachable!() };
        let (from, to) = ((from, tcp.source_port()).into(), (to, tcp.destination_port()).into());
        segments.push(Segment { from, to, syn: tcp.syn(), fin: tcp.fin(), rst: tcp.rst() });
    }
    segments
}

#[test]
fn client_sees_one_connection_while_three_nodes_serve_twenty_pipelined_requests() {
    let lab = TestLab::small(&["north:forwarding.threshold=0", "east:forwarding.threshold=100"]);
    lab.store("north", "/objects/1MB/held");
    lab.get("east", "/objects/1KB/small");
    // Every kind of move: away, on, back, and staying.
    let turn = |letter: char| match letter {
        'd' => ("/objects/1MB/cold", "dc handoff"),
        'n' => ("/objects/1MB/held", "north handoff"),
        _ => ("/objects/1KB/small", "east hit"),
    };
    let turns: Vec<_> = "dnedenddnneendnedend".chars().map(turn).collect();
    assert_eq!(turns.len(), 20);

    for v6 in [false, true] {
        let file = lab.folder().join(format!("{v6}.pcap"));
        let mut command = Command::new("tcpdump");
        command.args([
            "-i",
            "eth0",
            "-Z",
            "root",
            "-B",
            "200000",
            "-s",
            "1600",
            "-U",
            "--immediate-mode",
            "-w",
            "-",
            "tcp",
        ]);
        command.stdout(std::fs::File::create(&file).unwrap()).stderr(Stdio::piped());
        let mut tcpdump = lab.spawn("client", &mut command).unwrap();
        let mut said = BufReader::new(tcpdump.stderr.take().unwrap()).lines().map(Result::unwrap);
        assert!(said.any(|line| line.contains("listening on")));

        let mut client = lab.connect_from("client", lab.service("east", v6));
        let ends = BTreeSet::from([
            client.stream().local_addr().unwrap(),
            client.stream().peer_addr().unwrap(),
        ]);
        client.send(turns.iter().map(|(path, _)| get_request(path, "")).collect::<String>());
        for (path, served) in &turns {
            assert_eq!(client.read().unwrap().intact(path), *served);
        }
        drop(client);
        lab.assert_settles();

        let captured = || segments(&std::fs::read(&file).unwrap());
        wait_until("both FINs are captured", || {
            captured().iter().filter(|segment| segment.fin).count() >= 2
        });
        signal(tcpdump.id(), Signal::SIGINT);
        assert!(said.any(|line| line == "0 packets dropped by kernel"));
        tcpdump.wait().unwrap();
        let captured = captured();
        assert!(captured.len() > 9000);
        assert!(captured.iter().all(|segment| BTreeSet::from([segment.from, segment.to]) == ends));
        assert_eq!(captured.iter().filter(|segment| segment.syn).count(), 2);
        assert_eq!(captured.iter().filter(|segment| segment.rst).count(), 0);
    }
}

#[test]
fn ten_thousand_handoffs_leave_nothing_behind() {
    let lab =
        TestLab::small(&["north:forwarding.threshold=0", "east:forwarding.threshold=1000000"]);
    let paths =
        ["/objects/40KB/held", "/dynamic/40KB/cold", "/objects/1MB/held", "/dynamic/1MB/cold"];
    paths.iter().step_by(2).for_each(|path| lab.store("north", path));
    let hand_off = |count: usize| {
        let path = |number: usize| paths[number % 2 + if number % 100 < 2 { 2 } else { 0 }].into();
        let downloads: Vec<_> =
            (0..count).map(|number| Download { border: 0, path: path(number) }).collect();
        let mut handoffs = 0;
        lab.download_all(&downloads, 64, |_, result| {
            handoffs += usize::from(result.unwrap().how == How::Handoff)
        })
        .unwrap();
        assert_eq!(handoffs, count);
        lab.assert_settles();
    };
    let nodes = ["east", "north", "dc"];
    let descriptors = || {
        nodes.map(|node| std::fs::read_dir(format!("/proc/{}/fd", lab.pid(node))).unwrap().count())
    };
    // TIME_WAIT is the kernel's own, and passes by itself.
    let listed = || nodes.map(|node| lab.shell(node, "ss -Htno state connected exclude time-wait"));
    let sockets = || listed().map(|list| list.lines().count());
    let resident = || nodes.map(|node| memory(lab.pid(node), "RssAnon"));
    let origin_pools_empty = || lab.shell("dc", "ss -Htn state established sport 8080").is_empty();

    // A target keeps the alias that its first handoff makes.
    hand_off(2);
    wait_until("idle origin connections close", origin_pools_empty);
    // A node opens a file for a moment now and then, so one count is no base to compare with.
    let mut before = Default::default();
    wait_until("two counts agree", || {
        let earlier = (descriptors(), sockets());
        before = (descriptors(), sockets(), resident());
        earlier == (before.0, before.1)
    });
    hand_off(10_000);
    let _tell = OnDrop(|| {
        println!("before: {before:?}; now: {:?}, {:?}", descriptors(), resident());
        if std::thread::panicking() {
            println!("{}", listed().join("\n"));
        }
    });
    wait_until("descriptors and sockets are as before", || {
        (descriptors(), sockets()) == (before.0, before.1)
    });
    let is_back =
        || resident().into_iter().zip(before.2).all(|(now, before)| now < before + (2 << 20));
    wait_until("memory is within 2 MiB of where it began", is_back);
}
