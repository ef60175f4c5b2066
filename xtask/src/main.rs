//! The one door for chores: `cargo xtask <task>`.

mod ebpf;
mod npm;
mod package;
mod setup;
mod shell;

use std::env;
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};

use shell::{as_root, cargo, is_root, root, run};

const USAGE: &str = "\
usage: cargo xtask <task>

  demo [ARGS]            build Offramp and run `offramp lab demo`
  test [ARGS]            run every test that needs no outside data; ARGS go to the test harness
  test-data DIR          run the tests on the real logs in DIR
  conformance            run the npm package http-cache-tests against a node
  fuzz [SECONDS]         fuzz the parsers
  bench                  compare with nginx, HAProxy, Varnish, Traffic Server and h2o
  bench all              the same, and then every other part
  bench WORD...          only some rows, servers or parts, such as `h2-1k offramp haproxy rounds=3`;
                         an unknown word lists them all
  bench NAME [ARGS]      run another benchmark: restart, adaptive, loss or sim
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
        ["test", rest @ ..] => test(rest),
        ["test-data", folder] => {
            setup::for_tests()?;
            run(privileged_tests("data").env("OFFRAMP_DATA", std::path::absolute(folder)?))
        }
        ["conformance"] => conformance(),
        ["fuzz"] => fuzz("120"),
        ["fuzz", seconds] => fuzz(seconds),
        ["bench", name @ ("restart" | "adaptive" | "loss" | "sim"), rest @ ..] => bench(name, rest),
        ["bench", parts @ ..] => bench("speed", parts),
        ["lint"] => lint(),
        ["package"] => package::build(),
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
    run(cargo("build").args(["--package", "offramp"]))?;
    let binary = shell::target_dir().join("debug/offramp");
    run(as_root(binary, "the lab creates network namespaces").args(["lab", "demo"]).args(args))
}

fn test(args: &[&str]) -> Result<()> {
    setup::for_tests()?;
    run(cargo("test")
        .args(["--workspace", "--lib", "--bins", "--test", "proxy", "--"])
        .args(args))?;
    for suite in ["packets", "lab"] {
        run(privileged_tests(suite).args(args))?;
    }
    Ok(())
}

fn conformance() -> Result<()> {
    let package =
        npm::install("conformance", &["http-cache-tests@0.4.5"])?.join("http-cache-tests");
    run(cargo("test")
        .args(["--workspace", "--test", "conformance", "--", "--nocapture"])
        .env("HTTP_CACHE_TESTS", package))
}

/// No sanitizer, so stable Rust will do: the parsers have no `unsafe`.
fn fuzz(seconds: &str) -> Result<()> {
    let (target, tools) =
        (shell::target_dir().join("fuzz"), shell::target_dir().join("cargo-fuzz"));
    if !tools.join("bin/cargo-fuzz").is_file() {
        run(cargo("install").args(["cargo-fuzz", "--root"]).arg(&tools))?;
    }
    let corpus = target.join("corpus");
    std::fs::create_dir_all(&corpus)?;
    let proxy = root().join("proxy");
    run(Command::new(tools.join("bin/cargo-fuzz"))
        .current_dir(&proxy)
        .args(["run", "--dev", "--sanitizer", "none", "--target-dir"])
        .args([target, "parsers".into(), corpus, proxy.join("fuzz/seeds")])
        .args(["--", &format!("-max_total_time={seconds}"), "-max_len=2048"]))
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
        let sudo = "['sudo', '--preserve-env=OFFRAMP_DATA,OFFRAMP_EBPF_OBJECT,OFFRAMP_CHAOS,OFFRAMP_ROUNDS,OFFRAMP_ALL_READ']";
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
    run(cargo("clippy").args([
        "--workspace",
        "--all-targets",
        "--test",
        "data",
        "--test",
        "conformance",
        "--",
        "-D",
        "warnings",
    ]))?;
    npm::check_scripts()?;
    ebpf::clippy()
}
