//! Announces a border's service addresses while it is in service. When it withdraws them, its clients'
//! packets arrive at other borders, and those send them on for as long as it has any.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use offramp_cluster::Caller;
use offramp_config::Config;
use offramp_config::problem::warn_rarely;
use offramp_path::Node;
use offramp_transport::host::Announcement;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use crate::admin::Managed;

const TICK: Duration = Duration::from_millis(100);
/// How often the addresses' lifetime is renewed.
const RENEWAL: Duration = Duration::from_millis(500);
/// How long the other borders get to make their detours, beyond a round trip.
const NOTICE: Duration = Duration::from_millis(200);
/// How long after a withdrawal a new client may still come, however late the routers are.
const CONVERGENCE: Duration = Duration::from_secs(30);

/// Until the process is replaced. The next one renews the same addresses.
pub async fn keep(node: Arc<Managed>) {
    let work = async { tokio::join!(announce(&node), make_detours(&node)) };
    node.array.replaced.run_until_cancelled(work).await;
    node.array.wants_detours.send_replace(false);
    node.datapath.iter().for_each(|datapath| datapath.detours.set(&[]));
}

/// Before a stop. Clients are still taken while the routers learn of it.
pub async fn withdraw(node: &Managed) {
    let Some(announce) = node.config.load().announce.clone().filter(|_| !node.is_replaced()) else {
        return;
    };
    node.drain.begin_stop(node);
    if !node.announced.lock().is_empty() {
        sleep(TICK + notice(node) + announce.linger).await;
    }
}

fn notice(node: &Node) -> Duration {
    let peers = node.array.peers.all();
    let round_trips = peers.iter().filter_map(|peer| Some(peer.session()?.round_trip()));
    NOTICE + round_trips.max().unwrap_or_default()
}

async fn announce(node: &Managed) {
    let mut announcement = Announcement::default();
    let (mut renewed_at, mut withdrawn_at) = (None::<Instant>, None::<Instant>);
    loop {
        let config = node.config.load_full();
        let is_wanted = config.announce.is_some() && !node.is_leaving();
        let was_announced = !node.announced.lock().is_empty();
        if was_announced && !is_wanted {
            node.array.wants_detours.send_replace(true);
            sleep(notice(node)).await;
            withdrawn_at = Some(Instant::now());
        }
        if is_wanted != was_announced
            || renewed_at.is_some_and(|at| is_wanted && at.elapsed() >= RENEWAL)
        {
            let change = move || {
                match config.announce.as_ref().filter(|_| is_wanted) {
                    Some(announce) => announcement
                        .hold(&announce.interface, &config.announced())
                        .unwrap_or_else(|problem| warn_rarely(problem.to_string())),
                    None => announcement.withdraw(),
                }
                announcement
            };
            announcement = spawn_blocking(change).await.unwrap_or_default();
            renewed_at = Some(Instant::now());
            let addresses =
                Vec::from_iter(announcement.addresses().iter().map(ToString::to_string));
            if *node.announced.lock() != addresses {
                let list = addresses.join(", ");
                info!("announcing {}", if list.is_empty() { "nothing" } else { &list });
            }
            *node.announced.lock() = addresses;
        }
        let is_needed = node.metrics.connections.get() > 0
            || withdrawn_at.is_some_and(|at| at.elapsed() < CONVERGENCE);
        // After a new announcement, packets still arrive elsewhere for a while. So no detour ends before its time.
        if !is_needed || (is_wanted && withdrawn_at.is_some_and(|at| at.elapsed() >= CONVERGENCE)) {
            node.array.wants_detours.send_if_modified(std::mem::take);
        }
        sleep(if node.config.load().announce.is_some() { TICK } else { 10 * TICK }).await;
    }
}

/// Each address that is announced, with each of its ports.
fn announced_services(config: &Config) -> Vec<SocketAddr> {
    config.announced().iter().flat_map(|prefix| config.services_at(prefix.addr())).collect()
}

/// Where `caller` is to send the packets of this border's clients.
pub fn aliases(node: &Node, caller: &Caller) -> Vec<(SocketAddr, SocketAddr)> {
    let alias = |service: SocketAddr| {
        let address =
            caller.alias_addresses.iter().find(|address| address.is_ipv6() == service.is_ipv6())?;
        Some((service, node.datapath.as_ref()?.returns.for_service(*address, service).ok()?))
    };
    announced_services(&node.config.load()).into_iter().filter_map(alias).collect()
}

async fn make_detours(node: &Node) {
    let Some(datapath) = &node.datapath else { return };
    let mut made = Vec::new();
    loop {
        // A link that is lost tells nobody.
        let _ = timeout(10 * TICK, node.array.detours_changed.notified()).await;
        let services = announced_services(&node.config.load());
        let sessions =
            Vec::from_iter(node.array.peers.all().iter().filter_map(|peer| peer.session()));
        let mut wanted =
            Vec::from_iter(sessions.iter().flat_map(|session| session.detours.lock().clone()));
        wanted.retain(|(service, _)| services.contains(service));
        if wanted != made {
            datapath.detours.set(&wanted);
            made = wanted;
        }
    }
}
