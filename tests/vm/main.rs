//! What takes a kernel with bonds and VLANs, or systemd: `cargo xtask test-vm`. It runs in a virtual
//! machine, on each of Debian 12's kernels, with the package installed.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod devices;
mod unit;

use support::lab::TestLab;

/// An emulator is slow enough to be taken for a failing peer.
const PATIENT: [&str; 2] = ["cluster.suspect_after=20s", "cluster.dead_after=40s"];

fn lab(settings: &[&str]) -> TestLab {
    TestLab::up(&[&PATIENT, settings].concat())
}

/// Before 6.6 a kernel has no `tcx`, and before 6.3 it does not tell what a driver can do.
fn is_linux_6_1() -> bool {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.")
}
