//! What a packet costs the entry: by XDP, and by an nftables DNAT rule on the same links.
//!
//! ```text
//! source ---- feeder ---- entry ---- sink
//! ```
//!
//! The feeder redirects by XDP, so the entry gets raw frames, as from a network card. The entry's
//! device is polled by a kernel thread of its own, whose CPU time is the figure.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::time::Duration;

use aya::maps::HashMap;
use aya::programs::{Xdp, XdpMode};
use aya::sys::{Stats, enable_stats};
use aya::{Ebpf, EbpfLoader};
use offramp_ebpf::{FLOWS, Flow, FlowKey, INGRESS, OBJECT};
use offramp_netns::namespace::Namespace;
use socket2::{Domain, Protocol, Socket, Type};

use crate::figures::{heading, in_turns, plot, save};
use crate::support::succeeded;

const PACKETS: u32 = 200_000;
/// Half of a veth's ring.
const BURST: u32 = 128;
const FEEDER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const SERVICE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 10);
const ALIAS: Ipv4Addr = Ipv4Addr::new(10, 0, 5, 2);
const DNAT: &str = "nft 'add table ip n; add chain ip n c { type nat hook prerouting priority dstnat; }; \
                    add rule ip n c ip daddr 203.0.113.10 tcp dport 80 dnat to 10.0.5.2:50000'";

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Steered,
    /// The entry has as many flows, but not these.
    Passed,
    Dnat,
}

struct Rig {
    hosts: [Namespace; 4],
    method: Method,
    flows: u32,
    /// The feeder's, and the entry's if it has one.
    programs: Vec<Ebpf>,
    /// The entry's polling thread.
    thread: String,
}

fn shell(host: &Namespace, script: &str) -> String {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; mount -t sysfs sysfs /sys; {script}");
    succeeded(
        host.run(|| Command::new("unshare").args(["--mount", "sh", "-ec", &script]).output())
            .unwrap()
            .unwrap(),
    )
}

fn client(flow: u32) -> (Ipv4Addr, u16) {
    (Ipv4Addr::from_bits(0xc612_0000 + flow / 16), 40_000 + (flow % 16) as u16)
}

fn steer(host: &Namespace, device: &str, flows: u32, from: SocketAddr, to: SocketAddr) -> Ebpf {
    let mut ebpf = EbpfLoader::new()
        .map_max_entries(FLOWS, flows.max(offramp_ebpf::MAX_FLOWS))
        .load(OBJECT)
        .unwrap();
    let mut map = HashMap::try_from(ebpf.map_mut(FLOWS).unwrap()).unwrap();
    (0..flows).for_each(|flow| {
        map.insert(FlowKey::new(client(flow).into(), from), Flow::to(to), 0).unwrap()
    });
    let program: &mut Xdp = ebpf.program_mut(INGRESS).unwrap().try_into().unwrap();
    program.load().unwrap();
    host.run(|| program.attach(device, XdpMode::Driver)).unwrap().unwrap();
    ebpf
}

/// Gives a device's polling to a kernel thread on `core`, and returns that thread's id.
fn poll_apart(host: &Namespace, device: &str, core: u32) -> String {
    let script = format!(
        "echo 1 > /sys/class/net/{device}/threaded; id=$(pgrep ^napi/{device}-); taskset -pc {core} $id >/dev/null; echo $id"
    );
    shell(host, &script).trim().into()
}

impl Rig {
    fn new(number: usize, method: Method, flows: u32) -> Self {
        let hosts = [(); 4].map(|()| Namespace::create().unwrap());
        // A thread's name has room for only so much of its device's.
        let devices = ["a", "b", "c"]
            .map(|letter| format!("{letter}{number}{:03x}", std::process::id() % 4096));
        for (link, device) in devices.iter().enumerate() {
            let far =
                format!("/proc/{}/fd/{}", std::process::id(), hosts[link + 1].as_fd().as_raw_fd());
            let near = format!(
                "echo 1 > /proc/sys/net/ipv4/ip_forward; ip link add out type veth peer {device} address 02:00:00:00:00:02 netns {far}
                 ip link set out up; ethtool -K out tx off tso off; ip address add 10.9.{link}.1/24 dev out
                 ip neighbour add 10.9.{link}.2 lladdr 02:00:00:00:00:02 dev out"
            );
            shell(&hosts[link], &near);
            let far = format!(
                "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter; ip link set {device} up; ethtool -K {device} gro on
                 ip address add 10.9.{link}.2/24 dev {device}"
            );
            shell(&hosts[link + 1], &far);
            shell(
                &hosts[link],
                &format!("ip route add {} via 10.9.{link}.2", [FEEDER, SERVICE, ALIAS][link]),
            );
        }
        shell(&hosts[1], &format!("echo 1 > /proc/sys/net/ipv4/conf/{}/forwarding", devices[0]));
        shell(&hosts[2], &format!("echo 1 > /proc/sys/net/ipv4/conf/{}/forwarding", devices[1]));
        let mut programs =
            vec![steer(&hosts[1], &devices[0], flows, (FEEDER, 80).into(), (SERVICE, 80).into())];
        match method {
            Method::Dnat => drop(shell(&hosts[2], DNAT)),
            _ => programs.push(steer(
                &hosts[2],
                &devices[1],
                flows,
                (SERVICE, if method == Method::Steered { 80 } else { 81 }).into(),
                (ALIAS, 50_000).into(),
            )),
        }
        poll_apart(&hosts[3], &devices[2], 1);
        Self { thread: poll_apart(&hosts[2], &devices[1], 0), hosts, method, flows, programs }
    }

    /// Bursts of ACKs, spread over the flows. The sender outranks the entry's thread on its core,
    /// so that finds whole bursts, as it would under load.
    fn send(&self, first: u32) {
        let send = || {
            let thread = nix::unistd::gettid();
            succeeded(
                Command::new("sh")
                    .args(["-ec", &format!("taskset -pc 0 {thread}; chrt -fp 1 {thread}")])
                    .output()
                    .unwrap(),
            );
            let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(255))).unwrap();
            for count in first..first + PACKETS {
                let ((ip, port), mut packet) = (
                    client((u64::from(count) * 618_041 % u64::from(self.flows)) as u32),
                    Vec::new(),
                );
                etherparse::PacketBuilder::ipv4(ip.octets(), FEEDER.octets(), 64)
                    .tcp(port, 80, 1, 500)
                    .ack(count)
                    .write(&mut packet, &[])
                    .unwrap();
                socket.send_to(&packet, &SocketAddr::from((FEEDER, 0)).into()).unwrap();
                if count % BURST == 0 {
                    std::thread::sleep(Duration::from_micros(300));
                }
            }
        };
        self.hosts[0].run(send).unwrap();
        std::thread::sleep(Duration::from_millis(20));
    }

    /// Nanoseconds of the thread and of the program, the program's runs, and the packets at the sink.
    fn counts(&self) -> [f64; 4] {
        let thread = fs::read_to_string(format!("/proc/{}/schedstat", self.thread)).unwrap();
        let info = self.programs.get(1).map(|ebpf| ebpf.program(INGRESS).unwrap().info().unwrap());
        let (program, runs) = info.map_or((0.0, 0.0), |info| {
            (info.run_time().as_nanos() as f64, info.run_count() as f64)
        });
        let snmp = self.hosts[3]
            .run(|| fs::read_to_string("/proc/thread-self/net/snmp"))
            .unwrap()
            .unwrap();
        let arrived = snmp.lines().nth(1).unwrap().split(' ').nth(3).unwrap();
        [
            thread.split(' ').next().unwrap().parse().unwrap(),
            program,
            runs,
            arrived.parse().unwrap(),
        ]
    }

    fn growth(&self, first: u32) -> [f64; 4] {
        let before = self.counts();
        self.send(first);
        let after = self.counts();
        std::array::from_fn(|kind| after[kind] - before[kind])
    }
}

pub fn run() {
    let cases = [
        ("DNAT, 1,000", Method::Dnat, 1000),
        ("steered, 1,000", Method::Steered, 1000),
        ("steered, 1,000,000", Method::Steered, 1_000_000),
        ("passed, 1,000", Method::Passed, 1000),
        ("passed, 1,000,000", Method::Passed, 1_000_000),
    ];
    let rigs: Vec<Rig> = cases
        .iter()
        .enumerate()
        .map(|(number, (_, method, flows))| Rig::new(number, *method, *flows))
        .collect();
    let mut firsts = (0..).step_by(PACKETS as usize);
    let figures = in_turns(&rigs, |rig| {
        let [thread, _, _, arrived] = rig.growth(firsts.next().unwrap());
        assert!(
            if rig.method == Method::Passed {
                arrived == 0.0
            } else {
                arrived > 0.9 * f64::from(PACKETS)
            },
            "{arrived} arrived"
        );
        // Counting costs time too, so it has a turn of its own.
        let _counting = enable_stats(Stats::RunTime).unwrap();
        let [_, program, runs, _] = rig.growth(firsts.next().unwrap());
        [thread / arrived, program / runs]
    });
    heading(
        "Nanoseconds for each packet",
        "packets, flows | in all | DNAT's over that | in the program",
    );
    for ((label, method, _), [all, program]) in cases.iter().zip(&figures) {
        let whole = if *method == Method::Passed {
            "- | -".into()
        } else {
            format!("{all} | {:.2}", figures[0][0].median() / all.median())
        };
        println!(
            "| {label} | {whole} | {} |",
            if *method == Method::Dnat { "-".into() } else { program.to_string() }
        );
    }
    let rows = [0, 1, 2].map(|index| (cases[index].0.to_owned(), vec![figures[index][0].median()]));
    save(
        "steering",
        &plot(["Steering a packet", "method and flows", "ns"], &["CPU time"], &rows).bars(),
    );
}
