//! A lab: bringing it up, running programs in it, and taking it down.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, geteuid};
use offramp_sim::topology::Topology;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::keeper::{self, Keeper};
use crate::namespace::Namespace;
use crate::origin::Origin;
use crate::{Plan, sys, wiring};

const RECORD: &str = "lab.json";
const RECORD_VERSION: u32 = 1;

#[derive(Clone, Debug)]
pub struct Options {
    pub name: String,
    /// The `offramp` binary.
    pub binary: PathBuf,
    pub topology: Topology,
    pub origin: Origin,
    /// The files that nginx or a command serves. By default, a few samples.
    pub root: Option<PathBuf>,
    /// Changes to the nodes' configs, each `[NODE:]section.key=value`.
    pub settings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Process {
    /// A node's name, or `origin-server`.
    pub name: String,
    pub pid: u32,
    started: Option<u64>,
    /// It was ended on purpose.
    #[serde(default)]
    pub(crate) was_stopped: bool,
}

impl Process {
    pub fn is_running(&self) -> bool {
        self.started.is_some() && keeper::start_time(self.pid) == self.started
    }
}

/// What other processes need in order to find a lab.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    keeper: Keeper,
    plan: Plan,
    processes: Vec<Process>,
}

/// The part of a record that every version keeps, so that any can end any lab.
#[derive(Deserialize)]
struct OfAnyVersion {
    keeper: Keeper,
}

fn read_record<T: DeserializeOwned>(name: &str) -> Result<Option<T>> {
    ensure!(geteuid().is_root(), "the lab needs root\nhelp:  run it with sudo");
    let text = fs::read(keeper::folder(name)?.join(RECORD)).ok();
    Ok(text.and_then(|text| serde_json::from_slice(&text).ok()))
}

/// Finds a program that Debian has in `package`. A user's `PATH` often lacks the `sbin` folders.
pub fn installed(program: &str, package: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let file = folders.map(|folder| folder.join(program)).find(|file| file.is_file());
    file.with_context(|| format!("{program} is not installed\nhelp:  apt-get install {package}"))
}

/// A lab that this process brought up goes down when it is dropped or the process dies,
/// unless it has been detached.
pub struct Lab {
    name: String,
    folder: PathBuf,
    record: Record,
    /// The keeper comes first.
    children: Vec<Child>,
}

impl Lab {
    /// Builds the network, starts the origin and the nodes, and waits until all are linked.
    pub fn up(options: &Options) -> Result<Self> {
        let mut lab = Self::wire(options)?;
        lab.start_origin(options)?;
        lab.start_nodes(options)?;
        Ok(lab)
    }

    /// Builds the network, and starts nothing in it.
    pub fn wire(options: &Options) -> Result<Self> {
        let (folder, plan) = (keeper::folder(&options.name)?, Plan::new(&options.topology)?);
        let (keeper, child) = Keeper::spawn(&options.binary, &options.name, plan.hosts.len())?;
        let record = Record { version: RECORD_VERSION, keeper, plan, processes: Vec::new() };
        let lab = Self { name: options.name.clone(), folder, record, children: vec![child] };
        lab.save()?;
        let namespaces: Vec<_> =
            lab.plan().hosts.iter().map(|host| lab.namespace(&host.name)).collect::<Result<_>>()?;
        wiring::build(lab.plan(), &namespaces)?;
        Ok(lab)
    }

    /// Lets the lab outlive this process.
    pub fn detach(mut self) -> Result<()> {
        let pipe = self.children.first_mut().and_then(|keeper| keeper.stdin.as_mut());
        pipe.context("the lab is not this process's")?.write_all(b"\n")?;
        self.children.clear();
        Ok(())
    }

    /// Finds a lab that is up.
    pub fn open(name: &str) -> Result<Self> {
        let Some(record) = read_record::<Record>(name)?.filter(|record| record.keeper.is_alive())
        else {
            let others = Vec::from_iter(keeper::names().into_iter().filter(|other| other != name));
            let lead = if others.is_empty() { "" } else { ", or give --name one of: " };
            let others = others.join(", ");
            bail!("the lab `{name}` is not up\nhelp:  run `offramp lab up`{lead}{others}");
        };
        Ok(Self { name: name.into(), folder: keeper::folder(name)?, record, children: Vec::new() })
    }

    /// Ends a lab, or clears away what a crashed one left. Returns whether there was any.
    pub fn down(name: &str) -> Result<bool> {
        let folder = keeper::folder(name)?;
        if let Some(OfAnyVersion { keeper }) = read_record(name)? {
            keeper.kill();
            keeper.wait();
        }
        let existed = folder.exists();
        ensure!(keeper::remove_if_stale(&folder)?, "the lab `{name}` is still starting; try again");
        Ok(existed)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// It holds `NODE.toml` and `NODE.log` for each node.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn plan(&self) -> &Plan {
        &self.record.plan
    }

    pub fn processes(&self) -> &[Process] {
        &self.record.processes
    }

    pub(crate) fn process(&self, name: &str) -> Option<&Process> {
        self.processes().iter().find(|process| process.name == name)
    }

    /// The first border's console, as the host's browser reaches it.
    pub fn console(&self) -> Option<String> {
        self.record.keeper.console.map(|address| format!("http://{address}/"))
    }

    pub fn keeper_pid(&self) -> u32 {
        self.record.keeper.pid
    }

    /// `client` stands for the first border's clients.
    pub fn namespace(&self, host: &str) -> Result<Namespace> {
        let plan = self.plan();
        let host = plan.host_named(host);
        let Some(index) = plan.hosts.iter().position(|known| known.name == host) else {
            let hosts: Vec<&str> = plan.hosts.iter().map(|host| host.name.as_str()).collect();
            bail!("the lab has no host `{host}`\nhelp:  it has client, {}", hosts.join(", "));
        };
        self.record.keeper.namespace(index).context("the lab has gone down")
    }

    /// Starts `command` on `host`. It ends with the lab, and the caller must wait for it.
    pub fn spawn(&self, host: &str, command: &mut Command) -> Result<Child> {
        let processes = self.record.keeper.pid_namespace()?;
        sys::with_own_view(command);
        // A proxy on the host's network is out of reach in here.
        for variable in ["http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(variable).env_remove(variable.to_uppercase());
        }
        self.namespace(host)?.run(|| {
            setns(processes, CloneFlags::CLONE_NEWPID)?;
            command
                .spawn()
                .with_context(|| format!("could not run {}", command.get_program().display()))
        })?
    }

    /// Runs a command in the foreground, passes signals on to it, and returns its exit code.
    pub fn exec(&self, host: &str, program: &OsStr, args: &[impl AsRef<OsStr>]) -> Result<u8> {
        let caught = SigSet::from_iter([
            Signal::SIGINT,
            Signal::SIGTERM,
            Signal::SIGHUP,
            Signal::SIGQUIT,
            Signal::SIGCHLD,
        ]);
        caught.thread_block()?;
        let signals = SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC)?;
        let mut child = self.spawn(host, Command::new(program).args(args))?;
        loop {
            if let Some(status) = child.try_wait()? {
                let code = status.code().or(status.signal().map(|signal| 128 + signal));
                return Ok(code.unwrap_or(1) as u8);
            }
            // What the terminal sends has reached the child already.
            if let Some(signal) = signals.read_signal()?.filter(|signal| signal.ssi_code <= 0) {
                kill(Pid::from_raw(child.id() as i32), Signal::try_from(signal.ssi_signo as i32)?)?;
            }
        }
    }

    /// Starts one of the lab's own programs, with its output in `NAME.log`.
    pub fn start(&mut self, name: &str, host: &str, command: &mut Command) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.log_file(name))?;
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = self.spawn(host, command)?;
        let (pid, started) = (child.id(), keeper::start_time(child.id()));
        // Only the lab's maker has children to wait for, and takes the lab down with it.
        self.children.extend((!self.children.is_empty()).then_some(child));
        self.record_process(Process { name: name.into(), pid, started, was_stopped: false })
    }

    /// Signals one of the lab's own programs, if it runs. With `ends`, waits until it is gone.
    pub fn signal(&mut self, name: &str, signal: Signal, ends: bool) -> Result<()> {
        let process = self.record.processes.iter_mut().find(|process| process.name == name);
        let process = process.with_context(|| format!("the lab has no program `{name}`"))?;
        process.was_stopped |= ends;
        if process.is_running() {
            kill(Pid::from_raw(process.pid as i32), signal)?;
        }
        let deadline = Instant::now() + Duration::from_secs(60);
        while ends && process.is_running() {
            ensure!(Instant::now() < deadline, "{name} has not ended");
            std::thread::sleep(Duration::from_millis(5));
        }
        self.save()
    }

    pub(crate) fn change_plan<T>(&mut self, change: impl FnOnce(&mut Plan) -> T) -> Result<T> {
        let result = change(&mut self.record.plan);
        self.save().map(|()| result)
    }

    /// Puts a program in the record, in place of any other of its name.
    pub(crate) fn record_process(&mut self, process: Process) -> Result<()> {
        self.record.processes.retain(|other| other.name != process.name);
        self.record.processes.push(process);
        self.save()
    }

    /// Takes a program out of the record, as for one that something else is to run.
    pub fn forget(&mut self, name: &str) -> Result<()> {
        self.record.processes.retain(|process| process.name != name);
        self.save()
    }

    pub fn log_file(&self, process: &str) -> PathBuf {
        self.folder.join(format!("{process}.log"))
    }

    fn save(&self) -> Result<()> {
        let draft = self.folder.join(RECORD).with_extension("new");
        fs::write(&draft, serde_json::to_vec(&self.record)?)?;
        Ok(fs::rename(draft, self.folder.join(RECORD))?)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let Some((_, others)) = self.children.split_first_mut() else { return };
        self.record.keeper.kill();
        others.iter_mut().for_each(|child| drop(child.wait()));
        self.record.keeper.wait();
        let _ = self.children[0].try_wait();
        let _ = keeper::remove_if_stale(&self.folder);
    }
}
