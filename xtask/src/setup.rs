//! Installs the system packages that are missing, and only those.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{as_root, is_installed, output, run};

/// A program, and the Debian package that has it.
type Tool = (&'static str, &'static str);

const BUILD: &[Tool] = &[("cc", "build-essential")];
const TESTS: &[Tool] = &[
    ("aria2c", "aria2"),
    ("bird", "bird2"),
    ("certutil", "libnss3-tools"),
    ("chromedriver", "chromium-driver"),
    ("chromium", "chromium"),
    ("conntrack", "conntrack"),
    ("curl", "curl"),
    ("ffmpeg", "ffmpeg"),
    ("firefox-esr", "firefox-esr"),
    ("h2load", "nghttp2-client"),
    ("ip", "iproute2"),
    ("nft", "nftables"),
    ("nghttp", "nghttp2-client"),
    ("openssl", "openssl"),
    ("nginx", "nginx-light"),
    ("pebble", "pebble"),
    ("promtool", "prometheus"),
    ("redis-server", "redis-server"),
    ("setpriv", "util-linux"),
    ("squid", "squid"),
    ("tcpdump", "tcpdump"),
];
const BENCHMARKS: &[Tool] = &[
    ("ethtool", "ethtool"),
    ("h2o", "h2o"),
    ("haproxy", "haproxy"),
    ("hitch", "hitch"),
    ("pgrep", "procps"),
    ("traffic_server", "trafficserver"),
    ("varnishd", "varnish"),
    ("wrk", "wrk"),
];
const VM: &[Tool] = &[
    ("cpio", "cpio"),
    ("depmod", "kmod"),
    ("pgrep", "procps"),
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("systemctl", "systemd"),
    ("xz", "xz-utils"),
];
const EBPF: &[&str] = &["rustc-web", "libstd-rust-web-dev-bpf", "llvm-22-dev"];

pub fn for_build() -> Result<()> {
    install_tools(BUILD)
}

pub fn for_tests() -> Result<()> {
    install_tools(&[BUILD, TESTS].concat())?;
    install_packages(&["python3-grpcio"])
}

pub fn for_benchmarks() -> Result<()> {
    install_tools(&[BUILD, TESTS, BENCHMARKS].concat())
}

pub fn for_npm() -> Result<()> {
    install_tools(&[BUILD, &[("node", "nodejs"), ("npm", "npm")]].concat())
}

pub fn for_vm() -> Result<()> {
    install_tools(&[BUILD, TESTS, VM].concat())?;
    install_packages(&["busybox-static"])
}

pub fn for_ebpf() -> Result<()> {
    install_packages(EBPF)
}

fn install_packages(packages: &[&str]) -> Result<()> {
    let is_missing = |package: &&str| {
        let status =
            output(Command::new("dpkg-query").args(["-Wf", "${db:Status-Status}", package]));
        !status.is_ok_and(|status| status == "installed")
    };
    install(&packages.iter().copied().filter(is_missing).collect::<Vec<_>>())
}

fn install_tools(tools: &[Tool]) -> Result<()> {
    let missing = tools.iter().filter(|(program, _)| !is_installed(program));
    install(&missing.map(|(_, package)| *package).collect::<Vec<_>>())
}

fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    ensure!(
        is_installed("apt-get"),
        "some packages are missing, and this system has no apt-get\n\
         help:  install what Debian calls: {list}"
    );
    let why = format!("apt-get must install {list}");
    run(as_root("apt-get", &why).args(["update", "-qq"]))?;
    run(as_root("env", &why)
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-qq", "--yes"])
        .arg("--no-install-recommends")
        .args(packages))
}
