//! Runs `tests/vm` on Debian's own kernels, in an emulator with no network card. The guest has this
//! machine's `/usr`, read-only, and keeps all that it writes in memory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, output, root, run, target_dir};
use crate::{package, released, setup};

/// Debian 12's packages that lead to the latest of each.
const KERNELS: [(&str, &str); 2] =
    [("6.1", "linux-image-amd64"), ("6.12", "linux-image-6.12-amd64")];
const TIME_LIMIT: &str = "60m";
/// The guest's last word, if its tests have passed.
const PASSED: &str = "tests ended with 0";

pub fn test(args: &[&str]) -> Result<()> {
    setup::for_vm()?;
    let stage = target_dir().join("vm/stage");
    fs::create_dir_all(&stage)?;
    fs::copy(package::build()?, stage.join("offramp.deb"))?;
    fs::copy(released::FIRST.package()?, stage.join("first-release.deb"))?;
    fs::copy(build_tests()?, stage.join("tests"))?;
    fs::write(stage.join("args"), args.join("\n"))?;
    for (series, latest) in KERNELS {
        let kernel = unpack(latest)?;
        run(Command::new("sh").arg(root().join("tests/vm/initramfs.sh")).arg(&kernel))?;
        let log = boot(&kernel, &stage)?;
        ensure!(
            fs::read_to_string(&log)?.contains(PASSED),
            "the tests failed on Linux {series}; see {}",
            log.display()
        );
    }
    Ok(())
}

fn build_tests() -> Result<PathBuf> {
    let mut command = cargo("test");
    command.args(["--workspace", "--test", "vm", "--no-run"]);
    command.arg("--message-format=json-render-diagnostics");
    let said = output(command.env("OFFRAMP_BINARY", "/usr/bin/offramp").stderr(Stdio::inherit()))?;
    let mut executables =
        said.split("\"executable\":\"").skip(1).filter_map(|rest| rest.split('"').next());
    let tests = executables.find(|path| path.contains("/deps/vm-"));
    Ok(tests.context("cargo named no test program")?.into())
}

/// Downloads a kernel, without installing it. Returns its folder.
fn unpack(latest: &str) -> Result<PathBuf> {
    let depends = output(Command::new("apt-cache").args(["depends", latest]))
        .with_context(|| format!("apt does not know {latest}\nhelp:  this takes Debian 12 on amd64, after `apt-get update`"))?;
    let package = depends.split_whitespace().skip(1).find(|word| word.starts_with("linux-image-"));
    let package = package.with_context(|| format!("{latest} leads to no kernel"))?;
    let folder = target_dir().join("vm").join(package);
    if !folder.exists() {
        let draft = target_dir().join("vm/draft");
        fs::create_dir_all(&draft)?;
        let line =
            format!("apt-get download -q {package} && dpkg-deb -x {package}_*.deb . && rm *.deb");
        run(Command::new("sh").args(["-c", &line]).current_dir(&draft))?;
        fs::rename(draft, &folder)?;
    }
    Ok(folder)
}

/// Returns the file that has the console's output.
fn boot(kernel: &Path, stage: &Path) -> Result<PathBuf> {
    let log = kernel.join("console.log");
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64"]);
    qemu.args(["-nodefaults", "-no-reboot", "-display", "none"]);
    qemu.args(["-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "4G", "-nic", "none"]);
    qemu.arg("-kernel").arg(kernel.join("vmlinuz")).arg("-initrd").arg(kernel.join("initramfs"));
    qemu.args(["-append", "console=ttyS0 panic=-1 quiet mitigations=off"]);
    qemu.args(["-chardev", &format!("stdio,id=console,logfile={}", log.display())]);
    qemu.args(["-serial", "chardev:console"]);
    for (tag, folder) in
        [("usr", Path::new("/usr")), ("modules", &kernel.join("lib/modules")), ("stage", stage)]
    {
        let share = format!(
            "local,path={},mount_tag={tag},security_model=none,readonly=on,multidevs=remap",
            folder.display()
        );
        qemu.args(["-virtfs", &share]);
    }
    run(qemu.stdin(Stdio::null())).map(|()| log)
}
