//! `cargo xtask test`: builds all suites at once, and runs each test in a process of its own.

mod pool;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::shell::{SUDO_KEEPS, cargo, is_root, output, target_dir};
use pool::{Finished, Width};

const TARGETS: &str = "--workspace --lib --bins --test proxy --test http2 --test simulation --test packets --test lab";
const NEED_ROOT: [&str; 2] = ["packets", "lab"];
/// The beginnings of the longest tests' titles. These start first, so that none is left running
/// alone at the end. The lab's other tests come next.
const FIRST: &str = include_str!("first.txt");

/// One test binary.
struct Suite {
    name: String,
    binary: PathBuf,
    /// Its package's folder, in which cargo would run it.
    folder: PathBuf,
}

struct Test<'a> {
    suite: &'a Suite,
    name: String,
    /// `#[ignore]` marks a test that needs the machine to itself.
    runs_alone: bool,
}

/// `args` select tests as they do for `cargo test`.
pub fn run(args: &[&str]) -> Result<()> {
    let suites = build()?;
    if !is_root() {
        eprintln!("`packets` and `lab` run through sudo: they need eBPF and namespaces.");
    }
    let started = Instant::now();
    let mut tests = Vec::new();
    for suite in &suites {
        tests.extend(suite.tests(args)?);
    }
    ensure!(!tests.is_empty(), "no test matches `{}`", args.join(" "));
    tests.sort_by_cached_key(|test| {
        let title = test.title();
        (
            FIRST.lines().position(|line| title.starts_with(line)).unwrap_or(usize::MAX),
            test.suite.name != "lab",
        )
    });
    let (alone, together): (Vec<_>, Vec<_>) = tests.iter().partition(|test| test.runs_alone);
    let shows_output =
        args.iter().any(|arg| ["--nocapture", "--no-capture", "--show-output"].contains(arg));
    let mut finished = pool::run(&together, Width::from_env()?, shows_output)?;
    finished.extend(pool::run(&alone, Width::Fixed(1), shows_output)?);
    report(&mut finished, started)
}

/// Cargo names each binary to a runner, which here only prints it.
fn build() -> Result<Vec<Suite>> {
    let runner = r#"target.'cfg(unix)'.runner = ['sh', '-c', 'pwd; echo "$0"']"#;
    let mut command = cargo("test");
    command.args(TARGETS.split(' ')).args(["--config", runner]).stderr(Stdio::inherit());
    let printed = output(&mut command)?;
    let lines = Vec::from_iter(printed.lines());
    let suite = |[folder, binary]: &[&str; 2]| {
        let file = binary.rsplit('/').next().unwrap_or(binary);
        let (name, _hash) = file.rsplit_once('-').context("a test binary has no hash")?;
        Ok(Suite { name: name.into(), binary: binary.into(), folder: folder.into() })
    };
    lines.as_chunks().0.iter().map(suite).collect()
}

impl Suite {
    fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        if NEED_ROOT.contains(&self.name.as_str()) && !is_root() {
            command = Command::new("sudo");
            command.arg(SUDO_KEEPS).arg(&self.binary);
        }
        // No test trusts a public authority, and each node and client would parse some 140 of them.
        command.current_dir(&self.folder).env("SSL_CERT_FILE", "/dev/null");
        command
    }

    /// This is the first use of sudo, so any password is asked for before tests start to print.
    fn tests(&self, args: &[&str]) -> Result<Vec<Test<'_>>> {
        let list = |args: &[&str]| -> Result<Vec<String>> {
            let listed = output(self.command().arg("--list").args(args).stderr(Stdio::inherit()))?;
            Ok(listed
                .lines()
                .filter_map(|line| Some(line.strip_suffix(": test")?.into()))
                .collect())
        };
        let ignored = list(&["--ignored"])?;
        let test = |name| Test { suite: self, runs_alone: ignored.contains(&name), name };
        Ok(list(args)?.into_iter().map(test).collect())
    }
}

impl Test<'_> {
    fn title(&self) -> String {
        format!("{} {}", self.suite.name, self.name)
    }

    fn command(&self) -> Command {
        let mut command = self.suite.command();
        command.args(["--exact", &self.name, "--include-ignored", "--nocapture"]);
        command
    }
}

fn report(finished: &mut [Finished], started: Instant) -> Result<()> {
    finished.sort_by_key(|test| std::cmp::Reverse(test.wall));
    let row = |test: &Finished| {
        format!("{:.2}\t{:.2}\t{}\n", test.wall.as_secs_f64(), test.cpu.as_secs_f64(), test.title)
    };
    let file = target_dir().join("test-times.tsv");
    fs::write(&file, format!("wall\tcpu\ttest\n{}", String::from_iter(finished.iter().map(row))))?;
    let cpu: f64 = finished.iter().map(|test| test.cpu.as_secs_f64()).sum();
    let wall = started.elapsed().as_secs_f64();
    println!("\n{wall:.0} s, and {cpu:.0} s of CPU. Each test's times are in {}", file.display());
    let failed = Vec::from_iter(finished.iter().filter(|test| !test.has_passed));
    failed.iter().for_each(|test| println!("FAILED {}{}", test.title, test.panic));
    println!("{} passed, {} failed", finished.len() - failed.len(), failed.len());
    ensure!(failed.is_empty(), "some tests failed, and their output is above");
    Ok(())
}
