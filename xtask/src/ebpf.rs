//! Builds the eBPF object, and tells whether the committed one matches its sources.
//!
//! rustup's stable toolchain has no `core` for the BPF target. Debian's `rustc-web` has, so the
//! build uses that compiler with a `bpf-linker` on the same LLVM.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::setup;
use crate::shell::{cargo_in, output, root, run, target_dir};

const OBJECT: &str = "ebpf/offramp.bpf.o";
const STAMP: &str = "ebpf/offramp.bpf.sha256";
const LINKER_VERSION: &str = "0.13.0";
/// It selects register layouts for probes, which these programs do not use.
const ARCH: &str = "--cfg=bpf_target_arch=\"x86_64\"";

pub fn programs() -> PathBuf {
    root().join("ebpf/programs")
}

/// Rebuilds the committed object.
pub fn update() -> Result<()> {
    fs::write(root().join(OBJECT), fs::read(build()?)?)?;
    Ok(fs::write(root().join(STAMP), stamp()?)?)
}

pub fn check_fresh() -> Result<()> {
    ensure!(
        fs::read_to_string(root().join(STAMP))? == stamp()?,
        "{OBJECT} was not built from the present sources\nhelp:  run `cargo xtask build-ebpf`"
    );
    Ok(())
}

/// Builds the object in the target folder, and returns its path.
pub fn build() -> Result<PathBuf> {
    setup::for_ebpf()?;
    let linker = linker()?;
    let files = output(Command::new("dpkg").args(["-L", "rustc-web"]))?;
    let rustc = files.lines().find(|file| file.ends_with("bin/rustc"));
    let mut flags =
        vec![ARCH.to_owned(), "-Clink-arg=--btf".into(), format!("-Clinker={}", linker.display())];
    for (from, to) in source_folders()? {
        flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    }
    let target = target_dir().join("ebpf");
    run(cargo_in(&programs())
        .args(["build", "--locked", "--release", "--target", "bpfel-unknown-none", "--target-dir"])
        .arg(&target)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTC", rustc.context("the package rustc-web has no rustc")?)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))?;

    // The kernel needs only BTF; DWARF is most of the file.
    let object = target.join("offramp.bpf.o");
    let built = target.join("bpfel-unknown-none/release/offramp-programs");
    run(Command::new("llvm-objcopy-22").arg("--strip-debug").arg(built).arg(&object))?;
    Ok(object)
}

/// Lints the programs as if for the host, which needs no BPF toolchain.
pub fn clippy() -> Result<()> {
    run(cargo_in(&programs())
        .args(["clippy", "--locked", "--target-dir"])
        .arg(target_dir().join("ebpf-lint"))
        .args(["--", "-D", "warnings"]))
}

fn linker() -> Result<PathBuf> {
    let folder = target_dir().join(format!("bpf-linker-{LINKER_VERSION}"));
    let linker = folder.join("bin/bpf-linker");
    if !linker.is_file() {
        run(cargo_in(root())
            .args(["install", "bpf-linker", "--locked", "--version", LINKER_VERSION])
            // LLVM does the work, so optimising the linker would only double its build time.
            .args(["--debug", "--no-default-features", "--features", "llvm-22", "--root"])
            .arg(&folder)
            .env("LLVM_PREFIX", output(Command::new("llvm-config-22").arg("--prefix"))?))?;
    }
    Ok(linker)
}

/// The folders whose names must stay out of the object, each with what stands for it.
fn source_folders() -> Result<Vec<(PathBuf, &'static str)>> {
    run(cargo_in(&programs()).args(["fetch", "--locked"]))?;
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")))
        .context("neither CARGO_HOME nor HOME is set")?;
    let mut folders = vec![(root().to_owned(), "offramp"), (target_dir(), "target")];
    for registry in fs::read_dir(cargo_home.join("registry/src"))? {
        folders.push((registry?.path(), "crates"));
    }
    Ok(folders)
}

/// The hashes of the object and of each of its sources, as `sha256sum` prints them.
fn stamp() -> Result<String> {
    let mut files: Vec<PathBuf> =
        [OBJECT, "ebpf/src/maps.rs", "ebpf/programs/Cargo.toml", "ebpf/programs/Cargo.lock"]
            .map(PathBuf::from)
            .into();
    let sources = Path::new("ebpf/programs/src");
    for source in fs::read_dir(root().join(sources))? {
        files.push(sources.join(source?.file_name()));
    }
    files.sort();
    let line = |file: &PathBuf| -> Result<String> {
        let hash = Sha256::digest(fs::read(root().join(file))?);
        let hex: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(format!("{hex}  {}\n", file.display()))
    };
    files.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn committed_object_matches_its_sources() {
        super::check_fresh().unwrap();
    }
}
