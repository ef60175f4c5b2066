//! Builds the first release from the repository's own history, for tests beside it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo_in, root, run, target_dir};
use crate::{package, setup};

const COMMIT: &str = "4c036d0340cc42a45fbc84626265839f2c7e7505";

fn folder() -> PathBuf {
    target_dir().join("first-release")
}

pub fn package() -> Result<PathBuf> {
    package::assemble(&folder().join("source"), &build()?, &folder().join("debian"))
}

/// Returns the binary.
pub fn build() -> Result<PathBuf> {
    setup::for_build()?;
    let folder = folder();
    let source = folder.join("source");
    if !source.join("Cargo.toml").is_file() {
        let archive = folder.join("source.tar");
        fs::create_dir_all(&source)?;
        run(Command::new("git")
            .current_dir(root())
            .args(["archive", COMMIT, "--output"])
            .arg(&archive))
        .context("the first release is not in this clone\nhelp:  git fetch --unshallow")?;
        run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&source))?;
        fs::remove_file(archive)?;
    }
    run(cargo_in(&source)
        .args(["build", "--locked", "--package", "offramp", "--target-dir"])
        .arg(&folder))?;
    Ok(folder.join("debug/offramp"))
}
