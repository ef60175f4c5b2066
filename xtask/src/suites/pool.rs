//! Runs as many tests at once as keep the cores busy. Some tests wait on timers for half a minute
//! and others move gigabytes, so any fixed number would either leave cores idle or starve tests.

use std::env;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::process::{self, Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Test;
use crate::shell::target_dir;

const TICK: Duration = Duration::from_millis(10);
/// The weight of each tick's sample in the mean number of runnable threads.
const SMOOTHING: f64 = 0.05;
/// Threads are runnable in bursts, so a mean of one for each core would leave cores idle.
const RUNNABLE_PER_CORE: f64 = 2.0;
/// Tests that wait may all wake together.
const MAX_TESTS_PER_CORE: usize = 12;
/// A test is named once it has run for this long, in case it hangs.
const SLOW: Duration = Duration::from_secs(120);

/// How many tests run at once.
#[derive(Clone, Copy)]
pub enum Width {
    Fixed(usize),
    /// One for each core, and more while the cores have room.
    ByLoad {
        cores: usize,
    },
}

impl Width {
    pub fn from_env() -> Result<Self> {
        Ok(match env::var("RUST_TEST_THREADS") {
            Ok(count) => {
                let count: std::num::NonZero<usize> =
                    count.parse().context("RUST_TEST_THREADS must be a positive number")?;
                Self::Fixed(count.get())
            }
            Err(_) => Self::ByLoad { cores: thread::available_parallelism()?.get() },
        })
    }

    fn has_room(self, tests: usize, runnable: f64) -> bool {
        match self {
            Self::Fixed(count) => tests < count,
            Self::ByLoad { cores } => {
                tests < cores
                    || (tests < cores * MAX_TESTS_PER_CORE
                        && runnable < cores as f64 * RUNNABLE_PER_CORE)
            }
        }
    }
}

pub struct Finished {
    pub title: String,
    pub has_passed: bool,
    /// The first lines of its first panic, for a log that keeps only the run's end.
    pub panic: String,
    pub wall: Duration,
    /// Of the test, and of the processes that it has waited for.
    pub cpu: Duration,
}

struct Running {
    title: String,
    child: Child,
    output: File,
    started: Instant,
    is_slow: bool,
}

/// Starts the tests in order, and prints each result as it comes.
pub fn run(tests: &[&Test], width: Width, shows_output: bool) -> Result<Vec<Finished>> {
    let (mut waiting, mut running, mut finished) = (tests.iter(), Vec::new(), Vec::new());
    let mut runnable = 0.0;
    while finished.len() < tests.len() {
        runnable += (runnable_threads()? - runnable) * SMOOTHING;
        while width.has_room(running.len(), runnable)
            && let Some(test) = waiting.next()
        {
            running.push(Running::start(test)?);
            // The samples will take a while to show it.
            runnable += 0.5;
        }
        thread::sleep(TICK);
        for mut test in std::mem::take(&mut running) {
            match test.poll(shows_output)? {
                Some(result) => finished.push(result),
                None => running.push(test),
            }
        }
    }
    Ok(finished)
}

/// On the whole machine, but for the calling thread.
fn runnable_threads() -> Result<f64> {
    let load = fs::read_to_string("/proc/loadavg")?;
    Ok(load.split([' ', '/']).nth(3).context("/proc/loadavg is too short")?.parse::<f64>()? - 1.0)
}

impl Running {
    fn start(test: &Test) -> Result<Self> {
        // A pipe would stay open for as long as any process that a failed test has left behind.
        let path = target_dir().join(format!("test-output.{}", process::id()));
        let output = File::options().read(true).append(true).create(true).open(&path)?;
        fs::remove_file(path)?;
        let mut command = test.command();
        // sudo leaves the terminal's mode alone only if it is in a pipeline.
        command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        let title = test.title();
        let mut child = command.spawn().with_context(|| format!("could not start {title}"))?;
        drop(child.stdin.take());
        Ok(Self { title, child, output, started: Instant::now(), is_slow: false })
    }

    fn poll(&mut self, shows_output: bool) -> Result<Option<Finished>> {
        let wall = self.started.elapsed();
        let Some(cpu) = cpu_time_if_ended(self.child.id())? else {
            if wall > SLOW && !std::mem::replace(&mut self.is_slow, true) {
                println!("still running after {SLOW:?}: {}", self.title);
            }
            return Ok(None);
        };
        let has_passed = self.child.wait()?.success();
        let verdict = if has_passed { "ok" } else { "FAILED" };
        let [seconds, cpu_seconds] = [wall, cpu].map(|time| time.as_secs_f64());
        println!("{verdict:6} {seconds:5.1} s {cpu_seconds:5.1} s CPU  {}", self.title);
        let mut bytes = Vec::new();
        if shows_output || !has_passed {
            self.output.rewind()?;
            self.output.read_to_end(&mut bytes)?;
            println!("{}", String::from_utf8_lossy(&bytes));
        }
        let output = String::from_utf8_lossy(&bytes);
        let panic = output.lines().skip_while(|line| !line.contains("panicked at")).take(4);
        let panic = String::from_iter(panic.map(|line| format!("\n    {line:.200}")));
        Ok(Some(Finished { title: self.title.clone(), has_passed, panic, wall, cpu }))
    }
}

/// A child that has ended keeps its times in `/proc` until it is waited for.
fn cpu_time_if_ended(pid: u32) -> Result<Option<Duration>> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let Some((_, fields)) = stat.rsplit_once(") Z ") else { return Ok(None) };
    // utime, stime, cutime and cstime, in hundredths of a second.
    let ticks: Result<u64, _> = fields.split(' ').skip(10).take(4).map(str::parse::<u64>).sum();
    Ok(Some(Duration::from_millis(10 * ticks?)))
}
