//! A node's life: start, reload, replacement and stop.

mod anycast;
mod check;
mod housekeeping;
mod start;
mod take_over;

use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use offramp_config::{Config, Problem};
use offramp_path::{AccessLog, Node};
use offramp_transport::datapath::{self, Datapath};
use offramp_transport::workers::Workers;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{error, info};

pub use check::check;
pub use take_over::upgrade;

use crate::admin::Managed;

/// Time for the last reports to peers to leave.
const FAREWELL: Duration = Duration::from_millis(20);

/// Removes the programs that a node has left for its next start. Returns whether there were any.
pub fn detach(config: &Config) -> Result<bool, Problem> {
    datapath::detach(config).map_err(|error| {
        Problem::new(format!("could not remove the programs: {error}")).help("run it as root")
    })
}

/// Runs a node until SIGTERM, SIGINT or SIGUSR2, or until it is taken over. SIGHUP reads its file again.
/// With `takes_over` it replaces the process that runs from the same file. If that fails, the old one carries on.
pub fn run(config: Config, takes_over: bool) -> Result<(), Problem> {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let cores = || std::thread::available_parallelism().map(usize::from);
    let workers = config.node.workers.map_or_else(cores, Ok);
    let live = async |workers: Arc<Workers>| live(config, workers, takes_over).await;
    workers
        .and_then(|count| Workers::run(count, live))
        .map_err(|error| Problem::new(format!("could not start: {error}")))?
        // The responses that were cut are logged as their workers stop.
        .map(|log| log.flush())
}

async fn live(
    config: Config,
    workers: Arc<Workers>,
    takes_over: bool,
) -> Result<AccessLog, Problem> {
    let catch = |kind: SignalKind| {
        signal(kind).map_err(|error| Problem::new(format!("could not catch signals: {error}")))
    };
    let mut hangup = catch(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let mut reopen = catch(SignalKind::user_defined1())?;
    let mut restart = catch(SignalKind::user_defined2())?;
    // Past a limit on file size, a write must fail and not end the process.
    let _ignored = catch(SignalKind::from_raw(libc::SIGXFSZ))?;
    let node = start::start(config, workers, takes_over).await?;
    let will_restart = loop {
        tokio::select! {
            _ = hangup.recv() => if !node.is_replaced() { reload(&node).await },
            _ = reopen.recv() => {
                let node = node.clone();
                let _ = spawn_blocking(move || reopen_log(&node)).await;
            }
            () = outlived(&node) => return Ok(finish(&node)),
            _ = restart.recv() => break true,
            _ = terminate.recv() => break false,
            _ = interrupt.recv() => break false,
        }
    };

    info!("draining; a second signal stops at once");
    if !node.is_replaced() {
        notify(&[NotifyState::Stopping]);
    }
    let drain = async {
        anycast::withdraw(&node).await;
        node.begin_stopping();
        let patience = node.config.load().limits.drain_timeout;
        if tokio::time::timeout(patience, drained(&node, will_restart)).await.is_ok() {
            sleep(FAREWELL).await;
        }
    };
    tokio::select! {
        () = drain => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(finish(&node))
}

/// Completes when the process has been replaced, and has nothing left to do.
async fn outlived(node: &Node) {
    node.array.replaced.cancelled().await;
    if node.config.load().cluster.is_some() {
        node.array.callers.wait().await;
    }
    node.tasks.wait().await;
    sleep(FAREWELL).await;
}

fn finish(node: &Node) -> AccessLog {
    node.access_log.flush();
    let left = pinned_flows(node);
    if left > 0 {
        info!(
            "stopped, leaving {left} flows to the next start; `offramp detach` removes them and the programs"
        );
        // Destructors would cancel their visits.
        std::process::exit(0);
    }
    node.datapath.iter().for_each(Datapath::detach);
    info!("stopped, cutting {} connections", node.tasks.len());
    node.access_log.clone()
}

/// The flows that would outlive this process.
fn pinned_flows(node: &Node) -> usize {
    let pinned = node.datapath.as_ref().filter(|datapath| datapath.is_pinned());
    pinned.map_or(0, |datapath| datapath.flows.in_use())
}

/// Before a restart, only the connections that need this process are waited for.
async fn drained(node: &Node, will_restart: bool) {
    if !will_restart {
        return node.tasks.wait().await;
    }
    let metrics = &node.metrics;
    while metrics.connections.get() > pinned_flows(node)
        || metrics.guests.get() + metrics.dependents.get() > 0
    {
        sleep(FAREWELL).await;
    }
}

fn reopen_log(node: &Node) {
    match node.access_log.reopen(&node.config.load().log) {
        Ok(()) => info!("reopened the access log"),
        Err(problem) => error!("{problem}"),
    }
}

async fn reload(node: &Arc<Managed>) {
    let states = [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now());
    notify(&Vec::from_iter(states));
    let node = node.clone();
    let reload = move || match node.editor.reload(&node) {
        Ok(()) => info!("reloaded the config"),
        Err(problem) => {
            error!("the config is unchanged: {problem}");
            reopen_log(&node);
        }
    };
    let _ = spawn_blocking(reload).await;
    notify(&[NotifyState::Ready]);
}

/// Tells systemd, if it listens.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(false, states);
}
