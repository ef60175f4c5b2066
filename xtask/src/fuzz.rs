//! Running the fuzzers of `proxy/fuzz`.

use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{cargo, root, run, target_dir};

/// Each one's name, and the folder with its first inputs.
const FUZZERS: [(&str, &str); 2] = [("parsers", "seeds"), ("frames", "seeds-frames")];

pub fn all(seconds: &str) -> Result<()> {
    FUZZERS.iter().try_for_each(|(name, _)| one(seconds, name))
}

/// No sanitizer, so stable Rust will do: the code that is fuzzed has no `unsafe`.
pub fn one(seconds: &str, name: &str) -> Result<()> {
    seconds.parse::<u32>().ok().with_context(|| format!("`{seconds}` is no number of seconds"))?;
    let (_, seeds) = FUZZERS
        .iter()
        .find(|(known, _)| *known == name)
        .with_context(|| format!("the fuzzers are `parsers` and `frames`, not `{name}`"))?;
    let (target, tools) = (target_dir().join("fuzz"), target_dir().join("cargo-fuzz"));
    if !tools.join("bin/cargo-fuzz").is_file() {
        run(cargo("install").args(["cargo-fuzz", "--root"]).arg(&tools))?;
    }
    let corpus = target.join("corpus").join(name);
    std::fs::create_dir_all(&corpus)?;
    let proxy = root().join("proxy");
    run(Command::new(tools.join("bin/cargo-fuzz"))
        .current_dir(&proxy)
        .args(["run", "--dev", "--sanitizer", "none", "--features", name, "--target-dir"])
        .args([target, name.into(), corpus, proxy.join("fuzz").join(seeds)])
        .args(["--", &format!("-max_total_time={seconds}"), "-max_len=2048"]))
}
