//! What processes and the machine have used. Times are in microseconds.

use std::fs;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use nix::unistd::Pid;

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
    let own = |pid: u32| {
        ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32)).and_then(ClockId::now).unwrap()
    };
    family(pid).into_iter().map(|pid| std::time::Duration::from(own(pid)).as_secs_f64() * 1e6).sum()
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
