//! The process that a lab lives in. It holds the network namespaces, and is process 1 of a PID
//! namespace in which all of the lab's programs run. However it ends, the kernel ends them too and
//! frees every namespace and link, so a lab cannot leak.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::namespace::{Namespace, on_new_thread};
use crate::{console, sys};

const FOLDERS: &str = "/var/cache";
const FOLDER_PREFIX: &str = "offramp-lab.";
/// Where the lab's programs find the keeper's BPF file system. Pins there outlast a node, and not the lab.
pub(crate) const PINS: &str = "/proc/1/root/sys/fs/bpf";

/// Where the lab named `name` keeps its configs and logs.
pub(crate) fn folder(name: &str) -> Result<PathBuf> {
    let is_plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    ensure!(
        is_plain && (1..=64).contains(&name.len()),
        "{name:?} cannot name a lab: use letters, digits, - and _"
    );
    Ok(Path::new(FOLDERS).join(format!("{FOLDER_PREFIX}{name}")))
}

/// The labs that have a folder, whether they are up or have crashed.
pub fn names() -> Vec<String> {
    let entries = fs::read_dir(FOLDERS).into_iter().flatten().flatten();
    let name = |file: &str| file.strip_prefix(FOLDER_PREFIX).map(str::to_owned);
    let mut names = Vec::from_iter(entries.filter_map(|entry| name(entry.file_name().to_str()?)));
    names.sort();
    names
}

/// Removes a folder that no keeper holds. Returns false if one does.
pub(crate) fn remove_if_stale(folder: &Path) -> io::Result<bool> {
    let lock = match File::open(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
        lock => lock?,
    };
    if lock.try_lock().is_err() {
        return Ok(false);
    }
    fs::remove_dir_all(folder).map(|()| true)
}

/// The descriptors of a keeper's namespaces, and the address at which it relays to the console.
type Holdings = (Vec<i32>, Option<SocketAddr>);

/// The keeper's `main`. It prints its namespaces' descriptors, and then waits on standard input:
/// a byte means "stay", and the end of input means that its maker is gone.
pub fn keep(name: &str, hosts: usize) -> Result<()> {
    let folder = folder(name)?;
    let prepare = || -> Result<(File, Vec<Namespace>)> {
        ensure!(
            remove_if_stale(&folder)?,
            "the lab `{name}` is already up\nhelp:  run `offramp lab down --name {name}`, or pick another --name"
        );
        fs::create_dir(&folder)
            .with_context(|| format!("could not create {}", folder.display()))?;
        let lock = File::open(&folder)?;
        lock.try_lock()?;
        sys::reap_children()?;
        // Without it nodes still run, and say that they cannot pin.
        let _ = sys::mount_own_bpf();
        Ok((lock, (0..hosts).map(|_| Namespace::create()).collect::<io::Result<_>>()?))
    };
    let held = prepare();
    let report: Result<Holdings, String> = match &held {
        Ok((_, namespaces)) => {
            let descriptors =
                namespaces.iter().map(|namespace| namespace.as_fd().as_raw_fd()).collect();
            Ok((descriptors, namespaces.first().and_then(|border| console::open(border).ok())))
        }
        Err(error) => Err(format!("{error:#}")),
    };
    let reported = writeln!(io::stdout(), "{}", serde_json::to_string(&report)?);
    let _held = held?;
    if reported.is_ok() && io::stdin().read_exact(&mut [0]).is_ok() {
        loop {
            std::thread::park();
        }
    }
    // The nodes still run, and may be adding files.
    (0..20)
        .find_map(|_| fs::remove_dir_all(&folder).ok())
        .context("could not remove the lab's folder")
}

/// A keeper, as other processes know it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Keeper {
    pub pid: u32,
    /// Tells it from a later process with the same id.
    started: u64,
    descriptors: Vec<i32>,
    /// Where the host reaches the first border's admin port.
    pub console: Option<SocketAddr>,
}

/// A live process's start time, in ticks since boot.
pub(crate) fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    // The first thread is a zombie as soon as it has ended, while others may still hold the files.
    let has_ended = fields.first() == Some(&"Z") && fields.get(17) == Some(&"1");
    fields.get(19).filter(|_| !has_ended)?.parse().ok()
}

impl Keeper {
    /// The lab ends when the child's standard input is closed, unless a byte is written to it.
    pub fn spawn(binary: &Path, name: &str, hosts: usize) -> Result<(Self, Child)> {
        let mut child = on_new_thread(|| -> Result<Child> {
            unshare(CloneFlags::CLONE_NEWPID).map_err(|error| {
                anyhow!(
                    "could not create a namespace: {}\nhelp:  the lab needs root; run it with sudo",
                    error.desc()
                )
            })?;
            let mut command = Command::new(binary);
            command.args(["lab", "keeper", "--name", name, &hosts.to_string()]).current_dir("/");
            // In a group of its own, Ctrl-C does not reach it before it has cleaned up.
            command.process_group(0);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
            command.spawn().with_context(|| format!("could not start {}", binary.display()))
        })?;
        let mut report = String::new();
        BufReader::new(child.stdout.take().context("no pipe")?).read_line(&mut report)?;
        match serde_json::from_str::<Result<Holdings, String>>(&report)
            .unwrap_or_else(|_| Err("the lab's keeper did not start".to_owned()))
        {
            Ok((descriptors, console)) => {
                let started = start_time(child.id()).context("the lab's keeper has ended")?;
                Ok((Self { pid: child.id(), started, descriptors, console }, child))
            }
            Err(error) => {
                child.wait()?;
                bail!(error)
            }
        }
    }

    pub fn is_alive(&self) -> bool {
        start_time(self.pid) == Some(self.started)
    }

    pub fn namespace(&self, host: usize) -> io::Result<Namespace> {
        let descriptor = self.descriptors.get(host).ok_or(io::ErrorKind::NotFound)?;
        Namespace::open(Path::new(&format!("/proc/{}/fd/{descriptor}", self.pid)))
    }

    pub fn pid_namespace(&self) -> io::Result<File> {
        File::open(format!("/proc/{}/ns/pid", self.pid))
    }

    pub fn kill(&self) {
        if self.is_alive() {
            let _ = kill(Pid::from_raw(self.pid as i32), Signal::SIGKILL);
        }
    }

    /// It ends last, once the lab's other processes have been reaped.
    pub fn wait(&self) {
        let deadline = Instant::now() + Duration::from_secs(5);
        while self.is_alive() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
