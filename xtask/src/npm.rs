//! The tools that come from npm, which go into the build folder.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::setup;
use crate::shell::{root, run, target_dir};

/// Returns the `node_modules` folder that has them.
pub fn install(name: &str, packages: &[&str]) -> Result<PathBuf> {
    setup::for_npm()?;
    let folder = target_dir().join(name);
    std::fs::create_dir_all(&folder)?;
    let flags = ["--silent", "--no-audit", "--no-fund", "--ignore-scripts", "--prefix"];
    run(Command::new("npm").arg("install").args(packages).args(flags).arg(&folder))?;
    Ok(folder.join("node_modules"))
}

/// Biome lints the scripts of the console and of `lab pages`, and checks their format. TypeScript
/// checks their JSDoc types.
pub fn check_scripts() -> Result<()> {
    let tools = install("console", &["@biomejs/biome@2.2.4", "typescript@5.9.2"])?.join(".bin");
    for folder in ["proxy/console", "netns/src/pages/script"] {
        let folder = root().join(folder);
        run(Command::new(tools.join("biome"))
            .current_dir(&folder)
            .args(["ci", "--error-on-warnings"]))?;
        run(Command::new(tools.join("tsc")).current_dir(&folder))?;
    }
    Ok(())
}
