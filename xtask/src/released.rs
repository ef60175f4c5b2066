//! Builds earlier releases from the repository's own history, for tests beside them.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo_in, root, run, target_dir};
use crate::{package, setup};

/// A release, by its commit.
pub struct Release(&'static str);

/// It cannot be taken over, so the package restarts it.
pub const FIRST: Release = Release("4c036d0340cc42a45fbc84626265839f2c7e7505");
pub const LAST: Release = Release("386a5d6f5ebf1f361e5cdcad89c5fec523da511c");

impl Release {
    fn name(&self) -> &str {
        &self.0[..7]
    }

    fn folder(&self) -> PathBuf {
        target_dir().join(format!("release-{}", self.name()))
    }

    pub fn package(&self) -> Result<PathBuf> {
        let folder = self.folder();
        package::assemble(&folder.join("source"), &self.build()?, &folder.join("debian"))
    }

    /// Returns the binary.
    pub fn build(&self) -> Result<PathBuf> {
        setup::for_build()?;
        let folder = self.folder();
        let source = folder.join("source");
        if !source.join("Cargo.toml").is_file() {
            let archive = folder.join("source.tar");
            fs::create_dir_all(&source)?;
            let mut git = Command::new("git");
            git.current_dir(root()).args(["archive", self.0, "--output"]).arg(&archive);
            run(&mut git).with_context(|| {
                format!(
                    "release {} is not in this clone\nhelp:  git fetch --unshallow",
                    self.name()
                )
            })?;
            run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&source))?;
            fs::remove_file(archive)?;
        }
        run(cargo_in(&source)
            .args(["build", "--locked", "--package", "offramp", "--target-dir"])
            .arg(&folder))?;
        Ok(folder.join("debug/offramp"))
    }
}
