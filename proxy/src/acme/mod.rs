//! Gets and renews the certificates of the sites that ask for it (RFC 8555). The borders share a
//! [`Ledger`]: the one whose claim is the oldest makes the order, any answers its challenge, and all get the result.

mod advice;
mod client;
mod limits;
mod order;
mod standing;
mod storage;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use http::StatusCode;
use offramp_config::problem::chain;
use offramp_config::{Compiled, Config, Site};
use offramp_path::Node;
use offramp_transport::tls::{Ledger, Record, expiry};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use client::Client;
pub use standing::Standing;
use standing::{Progress, Subject};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = HOUR.saturating_mul(24);
const TICK: Duration = Duration::from_secs(1);
/// How long a record gets to reach every border.
const SPREAD: Duration = Duration::from_secs(1);
const ORDER_TIME: Duration = Duration::from_secs(90);
const CLAIM_TIME: Duration = ORDER_TIME.saturating_add(SPREAD.saturating_mul(2));
/// Only the limits on an account or an address refill this fast. Those on names take minutes or days.
const ACCOUNT_WAIT: Duration = Duration::from_secs(60);
const ORDERS_AT_ONCE: usize = 4;

type Failed = Box<dyn std::error::Error + Send + Sync>;
/// Each subject with the time at which something is to be done for it, in milliseconds since 1970.
type Schedule = Vec<(u64, Subject)>;

/// The rank of a record of which the newest is to stay.
fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn read<T>(node: &Node, look: impl FnOnce(&Ledger, SystemTime) -> T) -> T {
    look(&node.certificates.ledger.borrow(), SystemTime::now())
}

fn write(node: &Node, change: impl FnOnce(&mut Ledger, SystemTime)) {
    node.certificates.ledger.send_modify(|ledger| change(ledger, SystemTime::now()));
}

fn put(node: &Node, name: String, rank: u64, lasts: Duration, value: String) {
    write(node, |ledger, now| {
        ledger.put(name, Record { rank, until: now + lasts, value }, now);
    });
}

fn get(node: &Node, name: &str) -> Option<Record> {
    read(node, |ledger, now| ledger.get(name, now).cloned())
}

/// The sites whose certificates this node orders.
pub fn sites(config: &Config) -> impl Iterator<Item = &Arc<Site>> {
    let has_tls = || config.services().any(|(_, is_secure)| is_secure);
    config.sites.iter().filter(move |site| site.acme.is_some() && has_tls())
}

pub fn standing(node: &Node, config: &Config, site: &Site) -> Standing {
    let mut standing = read(node, |ledger, now| Subject::of(config, site).standing(ledger, now));
    let unwritable = node.certificates.storage_error.load().as_deref().cloned();
    standing.error = unwritable.or(standing.error);
    standing
}

/// Whichever border claims it makes the order, as soon as the authority's limits allow.
pub fn ask_for_renewal(node: &Node, config: &Config, site: &Site) {
    write(node, |ledger, now| Subject::of(config, site).ask_for_renewal(ledger, now));
}

pub async fn keep(node: &Arc<Node>) {
    storage::read_again(node);
    let renew = async {
        loop {
            let (config, due) = next_due(node, orders).await;
            // A border that could not keep the result leaves the order to the others.
            if storage::save(node).await.is_ok() {
                let order = |subject| order_unless_claimed(node, &config, subject);
                stream::iter(due).for_each_concurrent(ORDERS_AT_ONCE, order).await;
            }
        }
    };
    let ask = async {
        loop {
            let (config, due) = next_due(node, checks).await;
            let check = |subject| advice::check(node, &config, subject);
            stream::iter(due).for_each_concurrent(ORDERS_AT_ONCE, check).await;
        }
    };
    tokio::join!(storage::follow(node), renew, ask);
}

/// Waits until something in the schedule is due. The schedule is made anew when the config or the ledger changes.
async fn next_due(
    node: &Node,
    schedule: fn(&Config, &Ledger, SystemTime) -> Schedule,
) -> (Arc<Compiled>, Vec<Subject>) {
    let (mut changes, mut planned) = (node.certificates.ledger.subscribe(), None);
    loop {
        sleep(TICK).await;
        let (config, now) = (node.config.load_full(), SystemTime::now());
        let ledger = changes.borrow_and_update();
        let holds = |(last, first): &(Arc<Compiled>, u64)| {
            Arc::ptr_eq(last, &config) && millis(now) < *first
        };
        if !ledger.has_changed() && planned.as_ref().is_some_and(holds) {
            continue;
        }
        let mut all = schedule(&config, &ledger, now);
        let first = all.iter().map(|(at, _)| *at).min().unwrap_or(u64::MAX);
        if first <= millis(now) {
            all.retain(|(at, _)| *at <= millis(now));
            return (config, all.into_iter().map(|(_, subject)| subject).collect());
        }
        planned = Some((config, first));
    }
}

/// Each site's subject. While its order fails, earlier certificates serve some of its names, and must not
/// run out. Those names follow as subjects of their own, each with the subject of the earlier certificate.
fn subjects(config: &Config, ledger: &Ledger, now: SystemTime) -> Vec<(Subject, Option<Subject>)> {
    let newest = LazyCell::new(|| ledger.newest(Some(&config.acme.directory), now));
    let mut all = Vec::new();
    for wanted in sites(config).map(|site| Subject::of(config, site)) {
        let mut served = BTreeMap::<&str, Vec<String>>::new();
        if wanted.certificate(ledger, now).is_none() && wanted.standing(ledger, now).failures > 0 {
            for name in &wanted.names {
                if let Some((earlier, _)) = newest.get(name.as_str()) {
                    served.entry(earlier).or_default().push(name.clone());
                }
            }
        }
        for (earlier, names) in served.into_iter().filter(|(_, names)| *names != wanted.names) {
            let earlier =
                Subject { names: earlier.split(' ').map(Into::into).collect(), ..wanted.clone() };
            all.push((Subject { names, ..wanted.clone() }, Some(earlier)));
        }
        all.push((wanted, None));
    }
    all
}

fn orders(config: &Config, ledger: &Ledger, now: SystemTime) -> Schedule {
    let plan = |(subject, earlier): (Subject, Option<Subject>)| {
        let needed = earlier.map_or(0, |earlier| earlier.standing(ledger, now).renewal);
        (subject.standing(ledger, now).due.max(needed), subject)
    };
    subjects(config, ledger, now).into_iter().map(plan).collect()
}

fn checks(config: &Config, ledger: &Ledger, now: SystemTime) -> Schedule {
    let plan = |(subject, earlier): (Subject, Option<Subject>)| {
        let subject = earlier.unwrap_or(subject);
        let next_check = subject.advice(ledger, now)?.next_check;
        Some((next_check.max(subject.authority_held_until(ledger, now)), subject))
    };
    subjects(config, ledger, now).into_iter().filter_map(plan).collect()
}

/// Whether this border is the one to do the work that `name` stands for.
async fn claim(node: &Node, name: String) -> bool {
    let is_own = |claim: Record| claim.value == node.name;
    if !get(node, &name).is_none_or(is_own) {
        return false;
    }
    put(node, name.clone(), u64::MAX - millis(SystemTime::now()), CLAIM_TIME, node.name.clone());
    sleep(SPREAD).await;
    get(node, &name).is_some_and(is_own)
}

async fn order_unless_claimed(node: &Arc<Node>, config: &Config, subject: Subject) {
    // An order of another site or border may have changed this since the schedule was made.
    let due_round = || {
        read(node, |ledger, now| {
            let standing = subject.standing(ledger, now);
            (standing.due <= millis(now)).then_some(standing.round)
        })
    };
    let Some(round) = due_round() else { return };
    if !claim(node, subject.record(&format!("claim {round}"))).await || due_round() != Some(round) {
        return;
    }
    let mut attempt = None;
    write(node, |ledger, now| attempt = Some(subject.begin(ledger, now)));
    let Some(attempt) = attempt else { return };
    let (names, mut progress) = (subject.names.join(", "), Progress::default());
    let result = place(node, config, &subject, &mut progress).await.map_err(|error| chain(&*error));
    let message = result.as_ref().err().cloned();
    write(node, |ledger, now| attempt.end(ledger, result, &progress, now));
    // `storage::follow` tries again if this fails.
    let _ = storage::save(node).await;
    match message {
        None => info!("got a certificate for {names}"),
        Some(error) => warn!("could not get a certificate for {names}: {error}"),
    }
}

/// Returns the chain and its key, and when they expire.
async fn place(
    node: &Arc<Node>,
    config: &Config,
    subject: &Subject,
    progress: &mut Progress,
) -> Result<(String, SystemTime), Failed> {
    // The attempt is on the disk before the authority hears of it.
    storage::save(node).await?;
    info!("ordering a certificate for {}", subject.names.join(", "));
    let client = Client::new(config).await?;
    let ordered = timeout(ORDER_TIME, order::run(node, &client, subject, progress)).await;
    let error = match ordered.unwrap_or_else(|_| Err("the authority takes too long".into())) {
        Ok(pem) => {
            let end = expiry(pem.as_bytes())
                .ok_or("the authority's certificate cannot be used with its key")?;
            if end <= SystemTime::now() {
                return Err("the certificate has expired; check this host's clock".into());
            }
            return Ok((pem, end));
        }
        Err(error) => error,
    };
    let status = client.last_answer().map(|answer| answer.status);
    if let Some(wait) = client.asked_wait() {
        let is_for_all = !progress.has_account
            || wait <= ACCOUNT_WAIT
            || status == Some(StatusCode::SERVICE_UNAVAILABLE);
        write(node, |ledger, now| subject.hold(ledger, now + wait, is_for_all, now));
    }
    match (error.downcast_ref(), status) {
        // A balancer's error page is no problem document.
        (Some(instant_acme::Error::Json(_)), Some(status)) if !status.is_success() => {
            Err(format!("the authority answers {status}").into())
        }
        _ => Err(error),
    }
}
