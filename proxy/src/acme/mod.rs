//! Gets and renews the certificates of the sites that ask for it (RFC 8555). The borders share a
//! [`Ledger`]: the one whose claim is the oldest makes the order, any answers its challenge, and all get the result.

mod order;

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use offramp_config::problem::warn_rarely;
use offramp_config::{Config, Site};
use offramp_path::Node;
use offramp_transport::tls::{Ledger, Record, expiry, secret_file};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

const TICK: Duration = Duration::from_secs(1);
/// How long a record gets to reach every border.
const SPREAD: Duration = Duration::from_secs(1);
const ORDER_TIME: Duration = Duration::from_secs(90);
/// It grows fourfold with each failure. Let's Encrypt allows five in an hour.
const FIRST_RETRY: Duration = Duration::from_secs(15);
const LAST_RETRY: Duration = Duration::from_secs(3600);
const ORDERS_AT_ONCE: usize = 4;
const LEDGER_FILE: &str = "ledger";

/// What the ledger has on one site. Its fields are public as JSON.
#[derive(Serialize)]
pub struct Standing {
    /// In seconds since 1970.
    expires: Option<u64>,
    /// Why the last order has failed, if none has succeeded since.
    error: Option<String>,
    /// When the next is due.
    next_order: u64,
    /// Changes with each order's outcome, so that the next has a claim of its own.
    #[serde(skip)]
    round: u64,
    #[serde(skip)]
    failures: u32,
}

#[derive(Serialize, Deserialize)]
struct Failure {
    count: u32,
    error: String,
}

/// A record's name. Other hosts, or another authority, make another certificate.
fn name(kind: &str, config: &Config, site: &Site) -> String {
    format!("{kind} {} {}", config.acme.directory, hosts(site).join(" "))
}

fn hosts(site: &Site) -> Vec<String> {
    let mut hosts = Vec::from_iter(site.hosts.iter().map(ToString::to_string));
    hosts.sort();
    hosts
}

/// The rank of a record of which the newest is to stay.
fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn put(node: &Node, name: String, rank: u64, lasts: Duration, value: String) {
    let now = SystemTime::now();
    node.certificates.ledger.send_if_modified(|ledger| {
        ledger.put(name, Record { rank, until: now + lasts, value }, now)
    });
}

fn get(node: &Node, name: &str) -> Option<Record> {
    node.certificates.ledger.borrow().get(name, SystemTime::now()).cloned()
}

impl Standing {
    pub fn of(node: &Node, config: &Config, site: &Site) -> Self {
        let life = get(node, &name("certificate", config, site))
            .map(|record| (record.rank, millis(record.until)));
        let issued = life.map_or(0, |(issued, _)| issued);
        let failed =
            get(node, &name("failure", config, site)).filter(|record| record.rank > issued);
        let failed = failed.and_then(|record| {
            Some((record.rank, serde_json::from_str::<Failure>(&record.value).ok()?))
        });
        let due = match &failed {
            Some((at, Failure { count, .. })) => {
                at + FIRST_RETRY
                    .saturating_mul(4_u32.saturating_pow(count.saturating_sub(1)))
                    .min(LAST_RETRY)
                    .as_millis() as u64
            }
            None => life.map_or(0, |(issued, end)| issued + end.saturating_sub(issued) / 3 * 2),
        };
        Self {
            expires: life.map(|(_, end)| end / 1000),
            next_order: due / 1000,
            round: failed.as_ref().map_or(issued, |(at, _)| *at),
            failures: failed.as_ref().map_or(0, |(_, failure)| failure.count),
            error: failed.map(|(_, failure)| failure.error),
        }
    }
}

fn sites(config: &Config) -> impl Iterator<Item = &Arc<Site>> {
    config
        .sites
        .iter()
        .filter(|site| site.acme.is_some() && config.services().any(|(_, is_secure)| is_secure))
}

pub async fn keep(node: &Arc<Node>) {
    let file = node.config.load().acme_folder().join(LEDGER_FILE);
    match Ledger::read(&file) {
        Ok(stored) => drop(
            node.certificates
                .ledger
                .send_if_modified(|ledger| ledger.merge(stored, SystemTime::now())),
        ),
        Err(error)
            if error.kind() == ErrorKind::NotFound
                || sites(&node.config.load()).next().is_none() => {}
        Err(error) => warn!(
            "could not read {}: {error}; its certificates will come from a peer, or be ordered again",
            file.display()
        ),
    }
    tokio::join!(store(node), renew(node));
}

/// Writes each change to the disk, and takes new certificates up.
async fn store(node: &Arc<Node>) {
    let (mut changes, mut stored_for) = (node.certificates.ledger.subscribe(), None);
    loop {
        let (config, has_changed) =
            (node.config.load_full(), timeout(TICK, changes.changed()).await.is_ok());
        if sites(&config).next().is_some()
            && (has_changed || stored_for.as_ref().is_none_or(|last| !Arc::ptr_eq(last, &config)))
        {
            let (node, own, is_retry) = (node.clone(), config.clone(), stored_for.is_none());
            stored_for = match spawn_blocking(move || write_out(&node, &own, is_retry)).await {
                Ok(Err(error)) => {
                    warn_rarely(format!(
                        "could not take certificates up in {}: {error}",
                        config.acme_folder().display()
                    ));
                    None
                }
                _ => Some(config),
            };
        }
    }
}

/// With `is_retry`, the files may be right and yet not in use.
fn write_out(
    node: &Node,
    config: &Config,
    is_retry: bool,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let ledger = node.certificates.ledger.borrow().clone();
    ledger.write(&config.acme_folder().join(LEDGER_FILE))?;
    let mut has_news = is_retry;
    for site in sites(config) {
        if let Some((record, acme)) = ledger
            .get(&name("certificate", config, site), SystemTime::now())
            .zip(site.acme.as_ref())
            && fs::read(&acme.file).ok().as_deref() != Some(record.value.as_bytes())
        {
            secret_file::replace(&acme.file, record.value.as_bytes())?;
            has_news = true;
        }
    }
    if has_news {
        node.certificates.load(&node.config.load())?;
    }
    Ok(())
}

async fn renew(node: &Node) {
    loop {
        sleep(TICK).await;
        let config = node.config.load_full();
        let due = Vec::from_iter(
            sites(&config)
                .filter(|site| {
                    Standing::of(node, &config, site).next_order * 1000 <= millis(SystemTime::now())
                })
                .cloned(),
        );
        stream::iter(due)
            .for_each_concurrent(ORDERS_AT_ONCE, |site| order_unless_claimed(node, &config, site))
            .await;
    }
}

async fn order_unless_claimed(node: &Node, config: &Config, site: Arc<Site>) {
    let Standing { round, failures, .. } = Standing::of(node, config, &site);
    let claim = name(&format!("claim {round}"), config, &site);
    if get(node, &claim).is_some() {
        return;
    }
    put(
        node,
        claim.clone(),
        u64::MAX - millis(SystemTime::now()),
        ORDER_TIME + 2 * SPREAD,
        node.name.clone(),
    );
    sleep(SPREAD).await;
    if get(node, &claim).is_none_or(|claim| claim.value != node.name)
        || Standing::of(node, config, &site).round != round
    {
        return;
    }
    let names = hosts(&site).join(", ");
    info!("ordering a certificate for {names}");
    let ordered = timeout(ORDER_TIME, order::run(node, config, &site))
        .await
        .unwrap_or_else(|_| Err("the authority takes too long".into()));
    let now = SystemTime::now();
    let lasts = |pem: String| {
        Ok((
            expiry(pem.as_bytes())
                .and_then(|end| end.duration_since(now).ok())
                .ok_or("the certificate has expired; check this host's clock")?,
            pem,
        ))
    };
    match ordered.and_then(lasts) {
        Ok((lasts, pem)) => {
            info!("got a certificate for {names}");
            put(node, name("certificate", config, &site), millis(now).max(round + 1), lasts, pem);
        }
        Err(error) => {
            let failure =
                Failure { count: failures + 1, error: offramp_config::problem::chain(&*error) };
            warn!("could not get a certificate for {names}: {}", failure.error);
            let value = serde_json::to_string(&failure).unwrap_or_default();
            put(
                node,
                name("failure", config, &site),
                millis(now).max(round + 1),
                4 * LAST_RETRY,
                value,
            );
        }
    }
}
