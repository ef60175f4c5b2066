//! What the end-to-end suites share.
#![allow(dead_code, reason = "each suite uses its own part")]

pub mod ailments;
pub mod authority;
pub mod browser;
pub mod films;
pub mod hosts;
pub mod http;
pub mod http2;
pub mod http2_origin;
pub mod lab;
pub mod mock;
pub mod node;
pub mod pages;
pub mod parts;
pub mod quiet;
pub mod readers;
pub mod slow;
pub mod video;
pub mod viewers;

use std::net::SocketAddr;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};

/// Benchmarks are given the release build.
pub const BINARY: &str = match option_env!("OFFRAMP_BINARY") {
    Some(binary) => binary,
    None => env!("CARGO_BIN_EXE_offramp"),
};
/// How long any test waits for anything.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        // A look may cost a process or a request, so a long wait looks less often.
        let pause = started.elapsed() / 20;
        std::thread::sleep(pause.clamp(Duration::from_millis(10), Duration::from_millis(200)));
    }
}

/// An address that refuses connections until this test listens on it. It stays bound, so the kernel
/// gives its port to no other test.
pub fn reserved_address() -> SocketAddr {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    Box::leak(Box::new(socket)).local_addr().unwrap().as_socket().unwrap()
}

/// Each node's, by its number, in a part of loopback that a free port picks.
pub fn cluster_addresses() -> impl Fn(usize) -> String {
    let port = reserved_address().port();
    move |node| format!("127.{}.{}.{}:7070", port >> 8, port & 255, node + 1)
}

/// Runs at the end of its scope, also when a test fails.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

pub fn offramp(args: &[&str]) -> Output {
    Command::new(BINARY).args(args).output().unwrap()
}

/// Standard output of a command that must succeed.
#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}: {}{}",
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Checks that a command failed, and said each of these things.
#[track_caller]
pub fn assert_fails_with(output: Output, phrases: &[&str]) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{said}");
    phrases
        .iter()
        .for_each(|phrase| assert!(said.contains(phrase), "{phrase:?} is not in: {said}"));
}

/// A figure in bytes from `/proc/PID/status`, such as `VmRSS`.
pub fn memory(pid: u32, key: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(key)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
}

/// How far the peak memory of each process rises while `work` runs.
pub fn memory_growth<const N: usize>(pids: [u32; N], work: impl FnOnce()) -> [u64; N] {
    let before = pids.map(|pid| {
        std::fs::write(format!("/proc/{pid}/clear_refs"), "5").unwrap();
        memory(pid, "VmHWM")
    });
    work();
    std::array::from_fn(|index| memory(pids[index], "VmHWM").saturating_sub(before[index]))
}
