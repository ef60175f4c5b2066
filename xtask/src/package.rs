//! Builds the Debian package.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::setup;
use crate::shell::{cargo, output, root, run, target_dir};

/// A file of the repository, where it goes, and its mode.
const FILES: [(&str, &str, u32); 10] = [
    ("packaging/postinst", "DEBIAN/postinst", 0o755),
    ("packaging/prerm", "DEBIAN/prerm", 0o755),
    ("packaging/postrm", "DEBIAN/postrm", 0o755),
    ("packaging/offramp.service", "lib/systemd/system/offramp.service", 0o644),
    ("packaging/tmpfiles.conf", "usr/lib/tmpfiles.d/offramp.conf", 0o644),
    ("packaging/grafana.json", "usr/share/offramp/grafana.json", 0o644),
    ("packaging/bird.conf", "usr/share/offramp/bird.conf", 0o644),
    ("README.md", "usr/share/doc/offramp/README.md", 0o644),
    ("LICENSE-MIT", "usr/share/doc/offramp/copyright", 0o644),
    ("ebpf/LICENSE-GPL-2.0", "usr/share/doc/offramp/LICENSE-GPL-2.0", 0o644),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/offramp"),
    ("fish", "usr/share/fish/vendor_completions.d/offramp.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_offramp"),
];

/// Returns the package's file.
pub fn build() -> Result<PathBuf> {
    setup::for_build()?;
    run(cargo("build").args(["--release", "--package", "offramp"]))?;
    assemble(root(), &target_dir().join("release/offramp"), &target_dir().join("debian"))
}

/// Packs a binary with the other files of its `source` tree, in `folder`.
pub fn assemble(source: &Path, binary: &Path, folder: &Path) -> Result<PathBuf> {
    let tree = folder.join("tree");
    if tree.exists() {
        fs::remove_dir_all(&tree)?;
    }

    put(&tree.join("usr/bin/offramp"), &fs::read(binary)?, 0o755)?;
    run(Command::new("strip").arg(tree.join("usr/bin/offramp")))?;
    // An earlier release has fewer.
    for (file, place, mode) in
        FILES.into_iter().filter(|(file, ..)| source == root() || source.join(file).exists())
    {
        put(&tree.join(place), &fs::read(source.join(file))?, mode)?;
    }
    let documents = tree.join("usr/share/doc/offramp");
    run(Command::new("cp").arg("-r").arg(source.join("docs")).arg(documents))?;
    for (shell, place) in COMPLETIONS {
        let script = output(Command::new(binary).args(["completions", shell]))? + "\n";
        put(&tree.join(place), script.as_bytes(), 0o644)?;
    }
    let pages = tree.join("usr/share/man/man1");
    fs::create_dir_all(&pages)?;
    run(Command::new(binary).arg("man").arg(&pages))?;
    run(Command::new("gzip").arg("-9nr").arg(&pages))?;

    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let control = fs::read_to_string(source.join("packaging/control"))?
        .replace("{version}", env!("CARGO_PKG_VERSION"))
        .replace("{architecture}", &architecture)
        .replace("{libc}", libc.trim_start_matches("glibc "));
    put(&tree.join("DEBIAN/control"), control.as_bytes(), 0o644)?;
    // Whatever the builder's umask.
    run(Command::new("chmod").args(["-R", "go=u,go-w"]).arg(&tree))?;
    let package = folder.join(format!("offramp_{}_{architecture}.deb", env!("CARGO_PKG_VERSION")));
    run(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).args([&tree, &package]))?;
    Ok(package)
}

fn put(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
    fs::write(path, content)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}
