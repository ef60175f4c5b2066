//! Keeps the ledger and the hosts' files on the disk, and takes new certificates into use.

use std::fs;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use offramp_config::Config;
use offramp_config::problem::warn_rarely;
use offramp_path::Node;
use offramp_transport::tls::{Ledger, issued, secret_file};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::warn;

use super::standing::Subject;
use super::{TICK, read, sites};

/// More than the accounts, chains and keys of the orders that run at once.
const ROOM: usize = 64 << 10;

/// Each change rewrites the whole ledger, so a large one collects changes for longer. An order of this
/// node's own is written at once.
const PAUSE_PER_CERTIFICATE: Duration = Duration::from_millis(50);

/// Held from the copy of the ledger to its rename, so that no older copy replaces a newer one.
static WRITING: Mutex<()> = Mutex::new(());

/// The process that this one has replaced may have written the file since the start.
pub fn read_again(node: &Node) {
    let config = node.config.load();
    let file = issued::ledger_file(&config);
    match Ledger::read(&file) {
        Ok(stored) => drop(
            node.certificates
                .ledger
                .send_if_modified(|ledger| ledger.merge(stored, SystemTime::now())),
        ),
        Err(error) if error.kind() == ErrorKind::NotFound || sites(&config).next().is_none() => {}
        Err(error) => warn!(
            "could not read {}: {error}; its certificates will come from a peer, or be ordered again",
            file.display()
        ),
    }
}

/// Writes the ledger, and proves that there is room for more. `ctl sites` shows the error until a call succeeds.
pub async fn save(node: &Arc<Node>) -> Result<(), String> {
    let node = node.clone();
    let save = move || {
        let (_writing, config) = (WRITING.lock(), node.config.load());
        let (ledger, folder) = (read(&node, |ledger, _| ledger.clone()), config.acme_folder());
        let (probe, folder) = (folder.join("probe"), folder.display());
        let saved = ledger
            .write(&issued::ledger_file(&config))
            .and_then(|()| secret_file::replace(&probe, &vec![0; ROOM]))
            .and_then(|()| fs::remove_file(&probe))
            .map_err(|error| {
                format!("could not write to {folder}: {error}; this node orders no certificate until it can keep one")
            });
        saved.as_ref().err().cloned().into_iter().for_each(warn_rarely);
        node.certificates.storage_error.store(saved.clone().err().map(Arc::new));
        saved
    };
    spawn_blocking(save).await.unwrap_or_else(|error| Err(error.to_string()))
}

/// Follows each change of the ledger or the config. A certificate is served even if it cannot be written.
pub async fn follow(node: &Arc<Node>) {
    let mut changes = node.certificates.ledger.subscribe();
    changes.mark_changed();
    let (mut loaded, mut is_saved, mut has_files) = (None, false, false);
    let mut save_at = Instant::now();
    loop {
        is_saved &= timeout(TICK, changes.changed()).await.is_err();
        let config = node.config.load_full();
        let is_same_config = loaded.as_ref().is_some_and(|(last, _)| Arc::ptr_eq(last, &config));
        if (is_saved && has_files && is_same_config) || sites(&config).next().is_none() {
            continue;
        }
        let ranks = read(node, |ledger, now| {
            Vec::from_iter(ledger.certificates(now).map(|(_, _, record)| record.rank))
        });
        let pause = PAUSE_PER_CERTIFICATE * ranks.len().saturating_sub(1) as u32;
        if !is_same_config || loaded.as_ref().is_some_and(|(_, last)| *last != ranks) {
            let own = node.clone();
            let load = spawn_blocking(move || own.certificates.load(&own.config.load())).await;
            loaded = Some((config.clone(), ranks));
            has_files = false;
            if let Ok(Err(problem)) = load {
                warn_rarely(format!("could not take certificates into use: {problem}"));
                loaded = None;
            }
        }
        if Instant::now() < save_at && has_files {
            continue;
        }
        is_saved = save(node).await.is_ok();
        save_at = Instant::now() + pause;
        if is_saved && !has_files {
            let own = node.clone();
            match spawn_blocking(move || write_host_files(&own, &config)).await {
                Ok(Err(error)) => {
                    warn_rarely(format!("could not write a host's certificate file: {error}"))
                }
                _ => has_files = true,
            }
        }
    }
}

/// Each host has a file, so that it finds its certificate whatever site it is moved to.
fn write_host_files(node: &Node, config: &Config) -> io::Result<()> {
    let ledger = read(node, |ledger, _| ledger.clone());
    for subject in sites(config).map(|site| Subject::of(config, site)) {
        let Some(record) = subject.certificate(&ledger, SystemTime::now()) else { continue };
        for file in subject.names.iter().map(|name| issued::host_file(config, name)) {
            if fs::read(&file).ok().as_deref() != Some(record.value.as_bytes()) {
                secret_file::replace(&file, record.value.as_bytes())
                    .map_err(|error| io::Error::other(format!("{}: {error}", file.display())))?;
            }
        }
    }
    Ok(())
}
