//! A node's life: start, reload, drain.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use offramp_cluster::admin::{Answer, Call};
use offramp_cluster::protocol::{Offer, ToTarget, VisitId};
use offramp_cluster::{Caller, Handler};
use offramp_config::{Config, Problem};
use offramp_path::{AccessLog, Node, entry, target};
use offramp_transport::Endpoints;
use offramp_transport::datapath::{self, Datapath, Pins};
use offramp_transport::listen::{self, Acceptor};
use offramp_transport::workers::Workers;
use offramp_transport::{sys, tls};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use crate::admin::{self, Managed};

/// How long a start waits to hear from its peers what was purged meanwhile.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How long without a request counts as rest. Idle origin connections have closed by then.
const REST: Duration = Duration::from_secs(9);
/// Time for the last reports to peers to leave.
const FAREWELL: Duration = Duration::from_millis(20);

/// Finds what on this host would keep `config` from working. It changes nothing.
pub fn check(config: &Config) -> Result<(), Problem> {
    Problem::all(tls::inspect(config)?)?;
    if !config.hands_off() {
        return Ok(());
    }
    Problem::all(datapath::inspect(config)?.warnings)?;
    datapath::load(None).map(drop)
}

/// Removes the programs that a node has left for a successor. Returns whether there were any.
pub fn detach(config: &Config) -> Result<bool, Problem> {
    Pins::of(config).remove().map_err(|error| {
        Problem::new(format!("could not unpin the programs: {error}"))
            .help("run it as the node's user")
    })
}

/// Runs a node until SIGTERM, SIGINT or SIGUSR2. SIGHUP reads its file again.
pub fn run(config: Config) -> Result<(), Problem> {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let cores = || std::thread::available_parallelism().map(usize::from);
    let workers = config.node.workers.map_or_else(cores, Ok);
    workers
        .and_then(|count| {
            Workers::run(count, async |workers: Arc<Workers>| live(config, workers).await)
        })
        .map_err(|error| Problem::new(format!("could not start: {error}")))?
        // The responses that were cut are logged as their workers stop.
        .map(|log| log.flush())
}

async fn live(config: Config, workers: Arc<Workers>) -> Result<AccessLog, Problem> {
    let catch = |kind: SignalKind| {
        signal(kind).map_err(|error| Problem::new(format!("could not catch signals: {error}")))
    };
    let mut hangup = catch(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let mut reopen = catch(SignalKind::user_defined1())?;
    let mut succession = catch(SignalKind::user_defined2())?;
    // Past a limit on file size, a write must fail and not end the process.
    let _ignored = catch(SignalKind::from_raw(libc::SIGXFSZ))?;
    let node = start(config, workers).await?;
    let has_successor = loop {
        tokio::select! {
            _ = hangup.recv() => reload(&node).await,
            _ = reopen.recv() => {
                let node = node.clone();
                let _ = spawn_blocking(move || reopen_log(&node)).await;
            }
            _ = succession.recv() => break true,
            _ = terminate.recv() => break false,
            _ = interrupt.recv() => break false,
        }
    };

    info!("draining; a second signal stops at once");
    notify(&[NotifyState::Stopping]);
    node.begin_stopping();
    tokio::select! {
        () = drained(&node, has_successor) => tokio::time::sleep(FAREWELL).await,
        () = tokio::time::sleep(node.config.load().limits.drain_timeout) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    node.access_log.flush();
    let left = pinned_flows(&node);
    if left > 0 {
        info!(
            "stopped, leaving {left} flows to the next start; `offramp detach` removes them and the programs"
        );
        // Destructors would cancel their visits.
        std::process::exit(0);
    }
    node.datapath.iter().for_each(Datapath::unpin);
    info!("stopped, cutting {} connections", node.tasks.len());
    Ok(node.access_log.clone())
}

/// The flows that would outlive this process.
fn pinned_flows(node: &Node) -> usize {
    node.datapath
        .as_ref()
        .filter(|datapath| datapath.is_pinned())
        .map_or(0, |datapath| datapath.flows.in_use())
}

/// With a successor, only the connections that need this process are waited for.
async fn drained(node: &Node, has_successor: bool) {
    if !has_successor {
        return node.tasks.wait().await;
    }
    let metrics = &node.metrics;
    while metrics.connections.get() > pinned_flows(node)
        || metrics.guests.get() + metrics.dependents.get() > 0
    {
        tokio::time::sleep(FAREWELL).await;
    }
}

async fn start(config: Config, workers: Arc<Workers>) -> Result<Arc<Managed>, Problem> {
    let host = config.hands_off().then(|| datapath::inspect(&config)).transpose()?;
    host.iter().flat_map(|host| &host.warnings).for_each(|warning| warn!("{warning}"));

    let bind = |(address, is_secure): (SocketAddr, bool)| {
        Ok((
            Acceptor::bind(if is_secure { "tls.listen" } else { "node.listen" }, address)?,
            is_secure,
        ))
    };
    let services: Vec<_> = config.services().map(bind).collect::<Result<_, Problem>>()?;
    let cluster = config
        .cluster
        .as_ref()
        .map(|cluster| Acceptor::bind("cluster.listen", cluster.listen))
        .transpose()?;
    let admin = config
        .admin
        .as_ref()
        .map(|admin| listen::bind("admin.listen", admin.listen))
        .transpose()?;
    if !config.steers() {
        let _ = detach(&config);
    }
    let datapath = host.map(|host| Datapath::attach(&config, host)).transpose()?;
    let node = Arc::new(Managed::new(Node::new(config, datapath, workers)?));

    if let Some(listener) = cluster {
        tokio::spawn(offramp_cluster::serve(
            node.array.clone(),
            Arc::new(Dispatch(node.clone())),
            listener,
        ));
    }
    node.array.peers.update(&node.array);
    tokio::spawn(keep_house(node.clone()));
    let peers = node.array.peers.all().clone();
    let _ =
        tokio::time::timeout(CATCH_UP, join_all(peers.iter().map(|peer| peer.tried.cancelled())))
            .await;
    if let Some(listener) = admin {
        tokio::spawn(admin::serve(node.clone(), listener));
    }
    let inherited = node.datapath.as_ref().map(|datapath| datapath.flows.inherit());
    node.tasks.spawn(entry::inheritance::see_out(node.node.clone(), inherited.unwrap_or_default()));
    for (listener, is_secure) in services {
        tokio::spawn(entry::serve(node.node.clone(), listener, is_secure));
    }
    info!("node {} is ready", node.name);
    notify(&[NotifyState::Ready]);
    Ok(node)
}

/// Takes what peers ask of this node to the floors above the cluster's.
struct Dispatch(Arc<Managed>);

impl Handler for Dispatch {
    fn host(
        &self,
        caller: Arc<Caller>,
        id: VisitId,
        inbox: UnboundedReceiver<ToTarget>,
        offer: Offer,
    ) {
        target::host(&self.0.node, caller, id, inbox, offer);
    }

    fn host_streams(
        &self,
        caller: Arc<Caller>,
        id: VisitId,
        inbox: UnboundedReceiver<ToTarget>,
        endpoints: Endpoints,
    ) {
        target::host_streams(&self.0.node, caller, id, inbox, endpoints);
    }

    fn administer(&self, call: Call) -> BoxFuture<'static, Answer> {
        admin::answer(self.0.clone(), call).boxed()
    }
}

async fn keep_house(node: Arc<Managed>) {
    let interval = node.config.load().cluster.clone().unwrap_or_default().summary_interval;
    let store = node.cache.store.clone();
    tokio::join!(
        node.array.summaries.run(interval),
        store.keep_house(),
        offramp_origin::health::watch(&node.origins, &node.config),
        node.load.watch(&node),
        node.trends.record(&node),
        node.certificates.clone().keep_current(node.config.clone()),
        join_all(node.array.icp.iter().map(|icp| icp.serve(&node.array))),
        join_all(node.array.directory.iter().map(|directory| directory.keep_current(&node.array))),
        release_memory(&node)
    );
}

/// Gives back what a burst of connections has left on the heap, once the node is at rest.
async fn release_memory(node: &Node) {
    let mut released_at = 0;
    loop {
        let before: u64 = node.metrics.requests().values().sum();
        tokio::time::sleep(REST).await;
        let requests: u64 = node.metrics.requests().values().sum();
        if requests == before && requests != released_at {
            released_at = requests;
            for worker in node.workers.all() {
                worker.spawn(async { sys::release_free_memory() });
            }
        }
    }
}

fn reopen_log(node: &Node) {
    match node.access_log.reopen(&node.config.load().log) {
        Ok(()) => info!("reopened the access log"),
        Err(problem) => error!("{problem}"),
    }
}

async fn reload(node: &Arc<Managed>) {
    notify(&Vec::from_iter(
        [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
    ));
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
