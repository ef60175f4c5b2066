//! Starts a node, from nothing or in place of a running process.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use offramp_cluster::location::Icp;
use offramp_config::{Config, Problem};
use offramp_path::{Node, entry};
use offramp_transport::datapath::Datapath;
use offramp_transport::host;
use offramp_transport::listen::{Acceptor, Port, Ports};
use offramp_transport::tls::Certificates;
use offramp_transport::workers::Workers;
use sd_notify::NotifyState;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::housekeeping::{self, Dispatch};
use super::take_over::{self, Estate, Predecessor};
use super::{anycast, detach, notify};
use crate::admin::{self, Managed};

/// How long a start waits to hear from its peers what was purged meanwhile.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How often the listeners are fitted to the backbone's MTU.
const REFIT: Duration = Duration::from_secs(1);

/// What a port is for.
pub enum Purpose {
    Clients { is_secure: bool },
    Cluster,
    Admin,
    Icp,
}

/// The ports that a config names.
pub fn wanted_ports(config: &Config) -> impl Iterator<Item = (Port, Purpose)> {
    let services = config.services().map(|(address, is_secure)| {
        let key = if is_secure { "tls.listen" } else { "node.listen" };
        (Port::tcp(key, address), Purpose::Clients { is_secure })
    });
    let cluster = config.cluster.iter().map(|it| Port::tcp("cluster.listen", it.listen));
    let admin = config.admin.iter().map(|it| Port::tcp("admin.listen", it.listen));
    services
        .chain(cluster.zip([Purpose::Cluster]))
        .chain(admin.zip([Purpose::Admin]))
        .chain(Icp::port(config).zip(Some(Purpose::Icp)))
}

#[derive(Default)]
struct Listeners {
    services: Vec<(Acceptor, bool)>,
    cluster: Option<Acceptor>,
    admin: Option<Acceptor>,
}

pub async fn start(
    config: Config,
    workers: Arc<Workers>,
    takes_over: bool,
) -> Result<Arc<Managed>, Problem> {
    let (mut predecessor, estate) = match takes_over {
        true => Predecessor::reach(&config).await?.unzip(),
        false => (None, None),
    };
    let prepared = prepare(config, workers, estate.unwrap_or_default(), predecessor.as_mut()).await;
    let (node, mut listeners, ports) = match (prepared, &mut predecessor) {
        (Err(problem), Some(predecessor)) => return Err(predecessor.give_up(problem).await),
        (prepared, _) => prepared?,
    };
    let mut links = listeners.cluster.take();
    if predecessor.is_none() {
        take_charge(&node, links.take());
    }
    tokio::spawn(node.certificates.clone().keep_current(node.config.clone()));
    node.array.peers.update(&node.array);
    let peers = node.array.peers.all().clone();
    let _ = timeout(CATCH_UP, join_all(peers.iter().map(|peer| peer.tried.cancelled()))).await;
    node.customers.refresh(&node);
    if let Some(predecessor) = predecessor {
        predecessor.replace(&node).await?;
        take_charge(&node, links);
    }
    serve(&node, listeners, ports);
    info!("node {} is ready", node.name);
    notify(&[NotifyState::Ready]);
    Ok(node)
}

/// All of a start that can fail.
async fn prepare(
    config: Config,
    workers: Arc<Workers>,
    estate: Estate,
    mut predecessor: Option<&mut Predecessor>,
) -> Result<(Arc<Managed>, Listeners, Ports), Problem> {
    if config.hands_off() {
        let faults = host::inspect(&config)?.faults;
        Problem::all(host::privileges().into_iter().chain(faults).collect())?;
    }
    host::Announcement::inspect(&config).iter().for_each(|problem| warn!("{problem}"));
    let mut ports = Ports::new(estate.ports, config.hands_off());
    let (mut listeners, mut icp) = (Listeners::default(), None);
    for (port, purpose) in wanted_ports(&config) {
        match purpose {
            Purpose::Clients { is_secure } => {
                listeners.services.push((ports.acceptor(port)?, is_secure))
            }
            Purpose::Cluster => listeners.cluster = Some(ports.acceptor(port)?),
            Purpose::Admin => listeners.admin = Some(ports.acceptor(port)?),
            Purpose::Icp => icp = Some(ports.datagrams(port)?),
        }
    }
    ports.close_unused();
    let certificates = Certificates::open(&config, estate.ticket_keys)?;
    let datapath =
        config.hands_off().then(|| Datapath::attach(&config, predecessor.is_none())).transpose()?;
    if let Some(predecessor) = &mut predecessor {
        predecessor.obtain_store().await?;
    }
    let node = Node::new(config, datapath, workers, certificates, icp)?;
    node.datapath.iter().try_for_each(|datapath| datapath.follow_host(node.config.clone()))?;
    if let Some(predecessor) = predecessor {
        predecessor.copy_store(&node).await?;
    }
    Ok((Arc::new(Managed::new(node)), listeners, ports))
}

/// Starts what only one process of a node may do at a time.
fn take_charge(node: &Arc<Managed>, links: Option<Acceptor>) {
    let config = node.config.load();
    match &node.datapath {
        Some(datapath) => datapath.take_charge(&config),
        None => drop(detach(&config)),
    }
    if let Some(listener) = links {
        let handler = Arc::new(Dispatch(node.clone()));
        tokio::spawn(offramp_cluster::serve(node.array.clone(), handler, listener));
    }
    tokio::spawn(housekeeping::run(node.clone()));
}

fn serve(node: &Arc<Managed>, listeners: Listeners, ports: Ports) {
    if let Some(listener) = listeners.admin {
        tokio::spawn(admin::serve(node.clone(), listener));
    }
    let inherited = node.datapath.as_ref().map(|datapath| datapath.flows.inherit());
    node.tasks.spawn(entry::inheritance::see_out(node.node.clone(), inherited.unwrap_or_default()));
    for (listener, is_secure) in listeners.services {
        tokio::spawn(entry::serve(node.node.clone(), listener, is_secure));
    }
    tokio::spawn(anycast::keep(node.clone()));
    let node = node.clone();
    let successors = take_over::Listener::open(&node.config.load());
    tokio::spawn(async move {
        tokio::select! {
            () = successors.attend(&node, &ports) => {}
            () = fit_to_backbone(&node, &ports) => {}
            // New clients are refused only once these copies are closed too.
            () = node.array.draining.cancelled() => {}
        }
    });
}

/// A client's segments cross the backbone whole.
async fn fit_to_backbone(node: &Node, ports: &Ports) {
    let Some(datapath) = &node.datapath else { return std::future::pending().await };
    let services = Vec::from_iter(node.config.load().services().map(|(address, _)| address));
    let mut fitted = None;
    loop {
        let mtu = datapath.view().narrower_backbone;
        if fitted.replace(mtu) != Some(mtu) {
            ports.limit_packets(&services, mtu);
        }
        sleep(REFIT).await;
    }
}
