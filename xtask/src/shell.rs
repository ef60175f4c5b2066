//! Running other programs.

use std::env;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The variables that tests and benchmarks read, which sudo would remove.
pub const SUDO_KEEPS: &str = "--preserve-env=OFFRAMP_DATA,OFFRAMP_RELEASED,OFFRAMP_EBPF_OBJECT,OFFRAMP_CHAOS,OFFRAMP_ROUNDS,OFFRAMP_ALL_READ,RUST_TEST_THREADS,SSL_CERT_FILE";

pub fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

pub fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

pub fn cargo_in(folder: &Path) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Build scripts that watch these would rerun whenever cargo is started another way.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command.current_dir(folder);
    command
}

/// A cargo command on the workspace, held to its lock file.
pub fn cargo(subcommand: &str) -> Command {
    let mut command = cargo_in(root());
    command.args([subcommand, "--locked"]);
    command
}

pub fn is_root() -> bool {
    Path::new("/proc/self").metadata().is_ok_and(|process| process.uid() == 0)
}

/// `program`, through sudo if need be. The user is told `why` before any password prompt.
pub fn as_root(program: impl AsRef<OsStr>, why: &str) -> Command {
    if is_root() {
        return Command::new(program);
    }
    eprintln!("Using sudo, because {why}.");
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("could not start {}", show(command)))?;
    ensure!(status.success(), "{} failed ({status})", show(command));
    Ok(())
}

pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("could not start {}", show(command)))?;
    ensure!(output.status.success(), "{} failed ({})", show(command), output.status);
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// Looks in the `sbin` folders too, which a user's `PATH` often lacks.
pub fn is_installed(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .any(|folder| folder.join(program).is_file())
}

fn show(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    format!("`{}`", words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" "))
}
