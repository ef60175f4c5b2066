//! The one door for chores: `cargo xtask <task>`.

mod ebpf;
mod fuzz;
mod npm;
mod package;
mod released;
mod setup;
mod shell;
mod suites;
mod vm;

use std::env;
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};

use shell::{SUDO_KEEPS, as_root, cargo, is_root, root, run};

const USAGE: &str = "\
usage: cargo xtask <task>

  demo [ARGS]            build Offramp and run `offramp lab demo`
  test [ARGS]            run every test that needs no outside data, or those that ARGS select
  test-data DIR          run the tests on the real logs in DIR
  test-upgrade           build the last release, and test an upgrade of an array from it
  test-vm [ARGS]         test the package under systemd, with bonds and VLANs, on Debian 12's two
                         kernels in an emulator; ARGS go to the test harness
  conformance            run the npm package http-cache-tests against a node
  fuzz [SECONDS] [NAME]  fuzz the `parsers` and then HTTP/2's `frames`, or one of them
  bench                  compare with nginx, HAProxy, Varnish, Traffic Server and h2o
  bench all              the same, and then every other part
  bench WORD...          only some rows, servers or parts, such as `h2-1k offramp haproxy rounds=3`;
                         an unknown word lists them all
  bench NAME [ARGS]      run another benchmark: restart, adaptive, loss, moves, sim or hpack
  lint                   formatters, linters and type checkers, for Rust and the console
  package                build the Debian package, in target/debian
  build-ebpf [--check]   rebuild the eBPF object; --check fails if the committed one is stale,
                         and runs the packet tests on the new one
  setup                  install the packages that the tests need";

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match dispatch(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(args: &[&str]) -> Result<()> {
    match args {
        ["demo", rest @ ..] => demo(rest),
        ["test", rest @ ..] => {
            setup::for_tests()?;
            suites::run(rest)
        }
        ["test-data", folder] => {
            setup::for_tests()?;
            run(privileged_tests("data").env("OFFRAMP_DATA", std::path::absolute(folder)?))
        }
        ["test-upgrade"] => {
            setup::for_tests()?;
            run(privileged_tests("upgrade").env("OFFRAMP_RELEASED", released::LAST.build()?))
        }
        ["test-vm", rest @ ..] => vm::test(rest),
        ["conformance"] => conformance(),
        ["fuzz"] => fuzz::all("120"),
        ["fuzz", seconds] => fuzz::all(seconds),
        ["fuzz", seconds, name] => fuzz::one(seconds, name),
        ["bench", "hpack"] => {
            setup::for_build()?;
            run(cargo("bench").args(["--package", "offramp-http", "--bench", "hpack"]))
        }
        ["bench", name @ ("restart" | "adaptive" | "loss" | "moves" | "sim"), rest @ ..] => {
            bench(name, rest)
        }
        ["bench", parts @ ..] => bench("speed", parts),
        ["lint"] => lint(),
        ["package"] => package::build().map(drop),
        ["build-ebpf"] => ebpf::update(),
        ["build-ebpf", "--check"] => {
            ebpf::check_fresh()?;
            run(privileged_tests("packets").env("OFFRAMP_EBPF_OBJECT", ebpf::build()?))
        }
        ["setup"] => setup::for_tests(),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("unknown task `{}`\n{USAGE}", args.join(" ")),
    }
}

fn demo(args: &[&str]) -> Result<()> {
    setup::for_build()?;
    // There are no examples. Asking for them makes cargo turn on the features that dev-dependencies
    // want, so that this is the very build that `test` needs.
    run(cargo("build").args(["--workspace", "--bin", "offramp", "--examples"]))?;
    let binary = shell::target_dir().join("debug/offramp");
    run(as_root(binary, "the lab creates network namespaces").args(["lab", "demo"]).args(args))
}

fn conformance() -> Result<()> {
    let package =
        npm::install("conformance", &["http-cache-tests@0.4.5"])?.join("http-cache-tests");
    run(cargo("test")
        .args(["--workspace", "--test", "conformance", "--", "--nocapture"])
        .env("HTTP_CACHE_TESTS", package))
}

/// Only the binary under test is a release build.
fn bench(name: &str, args: &[&str]) -> Result<()> {
    setup::for_benchmarks()?;
    run(cargo("build").args(["--release", "--package", "offramp"]))?;
    let mut command = privileged(cargo("bench"), name);
    command.env("OFFRAMP_BINARY", shell::target_dir().join("release/offramp"));
    run(command.args(["--profile", "dev", "--bench", name, "--"]).args(args))
}

fn privileged_tests(suite: &str) -> Command {
    let mut command = privileged(cargo("test"), suite);
    command.args(["--test", suite, "--"]);
    command
}

/// Builds as the user, and runs only what it has built as root.
fn privileged(mut cargo: Command, name: &str) -> Command {
    cargo.arg("--workspace");
    if !is_root() {
        eprintln!("`{name}` runs through sudo: it needs namespaces or eBPF.");
        let sudo = format!("['sudo', '{SUDO_KEEPS}']");
        cargo.args(["--config", &format!("target.'cfg(unix)'.runner = {sudo}")]);
    }
    cargo
}

fn lint() -> Result<()> {
    setup::for_build()?;
    for folder in [root().to_owned(), ebpf::programs(), root().join("proxy/fuzz")] {
        run(shell::cargo_in(&folder).args(["fmt", "--all", "--check"]))?;
    }
    run(cargo("check").arg("--workspace"))?;
    // `--all-targets` leaves out the suites that `cargo test` does, even if they are named beside it.
    for targets in ["--all-targets", "--test=*"] {
        run(cargo("clippy").args(["--workspace", targets, "--", "-D", "warnings"]))?;
    }
    npm::check_scripts()?;
    ebpf::clippy()
}
