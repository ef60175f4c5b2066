//! What processes and the machine have used. Times are in microseconds.

use std::fs;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::support::wait_until;

/// A process and all below it.
pub fn family(pid: u32) -> Vec<u32> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let lists: Vec<String> = threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    let children = lists
        .iter()
        .flat_map(|list| list.split_whitespace())
        .flat_map(|child| family(child.parse().unwrap()));
    children.chain([pid]).collect()
}

/// In user space and the kernel, including the network's work on its behalf.
pub fn cpu(pid: u32) -> f64 {
    family(pid).into_iter().map(|pid| own_cpu(pid).unwrap()).sum()
}

fn own_cpu(pid: u32) -> nix::Result<f64> {
    let time = ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32))?.now()?;
    Ok(Duration::from(time).as_secs_f64() * 1e6)
}

/// The CPU time of some processes since its start.
pub struct Clock(Vec<(u32, f64)>);

impl Clock {
    pub fn start(pids: Vec<u32>) -> Self {
        Self(pids.into_iter().filter_map(|pid| Some((pid, own_cpu(pid).ok()?))).collect())
    }

    /// A process may have ended: nginx's cache loader does, a minute after the start.
    fn read(&self) -> f64 {
        self.0.iter().filter_map(|(pid, start)| Some(own_cpu(*pid).ok()? - start)).sum()
    }

    /// Waits until they use under a tenth of a core, so that a log writer that lags is counted.
    pub fn once_quiet(&self) -> f64 {
        let mut used = self.read();
        wait_until("the server is quiet", || {
            // Longer than varnishncsa sleeps between two looks at the log.
            std::thread::sleep(Duration::from_millis(15));
            let earlier = std::mem::replace(&mut used, self.read());
            used - earlier < 1500.0
        });
        used
    }
}

/// The cores on which each thread of a process may run, such as `0,1`.
pub fn cores_of_threads(pid: u32) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let cores = |thread: fs::DirEntry| {
        let set =
            sched_getaffinity(Pid::from_raw(thread.file_name().to_str()?.parse().ok()?)).ok()?;
        let allowed = (0..CpuSet::count()).filter(|core| set.is_set(*core) == Ok(true));
        Some(Vec::from_iter(allowed.map(|core| core.to_string())).join(","))
    };
    threads.filter_map(cores).collect()
}

/// The run time of a process's eBPF programs, which the kernel counts only while asked to.
pub fn ebpf(pid: u32) -> f64 {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap().flatten();
    let texts = descriptors.filter_map(|file| fs::read_to_string(file.path()).ok());
    let time = |text: String| {
        text.lines().find_map(|line| line.strip_prefix("run_time_ns:")?.trim().parse::<f64>().ok())
    };
    texts.filter_map(time).sum::<f64>() / 1e3
}

/// All cores' time, less that in which they were idle or stolen.
pub fn machine() -> f64 {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(7).map(|count| count.parse().unwrap()).collect();
    (ticks.iter().sum::<f64>() - ticks[3] - ticks[4]) * 1e4
}

/// Raises the limit on open files as far as it goes, and returns that.
pub fn open_files() -> usize {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    most as usize
}
