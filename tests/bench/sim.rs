//! How fast the simulator runs and reads, and how its time and memory grow.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use offramp_sim::topology::Topology;
use offramp_sim::trace::{Feed, Logs, Options, Request, SECOND};
use offramp_sim::workload::Workload;

const LINES: u64 = 2_000_000;
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

/// Seconds, and peak memory in MiB.
fn measure(command: &mut Command) -> (f64, u64) {
    let (started, mut child, mut peak) =
        (Instant::now(), command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(), 0);
    while child.try_wait().unwrap().inspect(|status| assert!(status.success())).is_none() {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok())
            .unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    (started.elapsed().as_secs_f64(), peak >> 10)
}

fn combined(request: &Request, url: &str) -> String {
    let second = request.time / SECOND;
    let time = format!(
        "{:02}/Mar/2026:{:02}:{:02}:{:02} +0100",
        1 + second / 86_400,
        second / 3600 % 24,
        second / 60 % 60,
        second % 60
    );
    format!(
        "{} - - [{time}] \"GET {url} HTTP/1.1\" 200 {} \"https://www.example.com/\" \"{AGENT}\"",
        client(request),
        request.bytes
    )
}

fn client(request: &Request) -> std::net::Ipv4Addr {
    (request.client as u32).into()
}

fn parse(file: &Path) -> f64 {
    let (started, topology, options) =
        (Instant::now(), Topology::built_in().unwrap(), Options::default());
    let mut logs = Logs::open(&[file.into()], &topology, &options, Default::default()).unwrap();
    assert_eq!(
        std::iter::repeat_with(|| logs.next_accesses().unwrap().len() as u64)
            .take_while(|len| *len > 0)
            .sum::<u64>(),
        LINES
    );
    started.elapsed().as_secs_f64()
}

fn main() {
    for requests in ["11000000", "110000000"] {
        let (seconds, memory) = measure(Command::new(support::BINARY).args([
            "sim",
            "--workload",
            "easywww",
            "--ttl",
            "7d",
            "--requests",
            requests,
        ]));
        println!("{requests} generated requests: {seconds:.1} s, {memory} MiB");
    }
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("access.log");
    let mut log = BufWriter::new(File::create(&file).unwrap());
    for request in (Workload { requests: LINES, ..Workload::WEB }).generate(4) {
        writeln!(
            log,
            "{}",
            combined(&request, &format!("/catalogue/2026/pictures/{}.jpg", request.object))
        )
        .unwrap();
    }
    drop(log);
    let best_of_five = |run: &dyn Fn() -> f64| (0..5).map(|_| run()).fold(f64::MAX, f64::min);
    let awk = best_of_five(&|| measure(Command::new("awk").arg("{s+=$10}").arg(&file)).0);
    let (parsing, whole) = (
        best_of_five(&|| parse(&file)),
        best_of_five(&|| {
            measure(Command::new(support::BINARY).args(["sim", "--trace"]).arg(&file)).0
        }),
    );
    println!(
        "{LINES} combined lines: awk {awk:.2} s; parsing {:.2} times that, and all of `offramp sim` {:.2}",
        parsing / awk,
        whole / awk
    );
}
