//! The sites' certificates: read, checked, and read again when their files change.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::watch;
use tracing::{info, warn};

use super::choice::{Base, Choice, Holder};
use super::identity::Files;
use super::issued::{Issued, ledger_file};
use super::ledger::Ledger;
use super::tickets::{TURN, TURNS, TicketKeys};
use offramp_config::problem::warn_rarely;
use offramp_config::{Compiled, Config, HostPattern, Problem};

const POLL: Duration = Duration::from_secs(1);
/// With more sites than this, the files are looked at less often. Otherwise that would cost more than
/// the requests do.
const SITES_PER_POLL: usize = 500;

/// When a file was last written, and its length.
type Stamp = Option<(Option<SystemTime>, u64)>;

#[derive(Default)]
pub struct Certificates {
    current: ArcSwapOption<s2n_tls::config::Config>,
    pub ticket_keys: watch::Sender<TicketKeys>,
    pub ledger: watch::Sender<Ledger>,
    /// Why the ledger could not be written at the last try.
    pub storage_error: ArcSwapOption<String>,
}

/// Reads every certificate that the config names. Returns what clients would complain of, which is no reason to take the
/// other sites down.
pub fn inspect(config: &Config) -> Result<Vec<Problem>, Problem> {
    for_admin(config)?;
    read_all(config, None).map(|(_, complaints)| complaints)
}

/// What the admin port serves, if it takes TLS.
pub fn for_admin(config: &Config) -> Result<Option<s2n_tls::config::Config>, Problem> {
    let admin = config.admin.as_ref();
    let files =
        admin.and_then(|admin| Files::new(admin.cert_file.as_deref(), admin.key_file.as_deref()));
    let Some(files) = files else { return Ok(None) };
    let certificates = Certificates::default();
    certificates.rotate()?;
    Choice::config(&[(&[], Holder::new(files.read()?))], certificates.base(false)).map(Some)
}

type Sites<'a> = Vec<(&'a [HostPattern], Arc<Holder>)>;

/// Without a ledger, the sites with `acme` are left out.
fn read_all<'a>(
    config: &'a Config,
    ledger: Option<&Ledger>,
) -> Result<(Sites<'a>, Vec<Problem>), Problem> {
    let (mut sites, mut seen) = (Sites::new(), HashMap::new());
    let mut issued = ledger.map(|ledger| Issued::new(config, ledger));
    for site in config.sites.iter().filter(|_| config.tls.is_some()) {
        if let Some(issued) = issued.as_mut().filter(|_| site.acme.is_some()) {
            sites.extend(issued.of(site));
        }
        let Some(files) = Files::of(site) else { continue };
        let holder = match seen.entry(files) {
            Entry::Occupied(seen) => seen.into_mut(),
            Entry::Vacant(new) => {
                let identities = new.key().read()?;
                new.insert(Holder::new(identities))
            }
        };
        sites.push((&site.hosts, holder.clone()));
    }
    let mut complaints = Vec::new();
    for (hosts, holder) in &sites {
        complaints.extend(holder.identities.iter().flat_map(|identity| identity.complaints(hosts)));
    }
    Ok((sites, complaints))
}

impl Certificates {
    /// With the ticket keys that the node's last process had.
    pub fn open(config: &Config, mut keys: TicketKeys) -> Result<Self, Problem> {
        let file = ticket_file(config);
        match TicketKeys::read(&file) {
            Ok(stored) => drop(keys.merge(stored, SystemTime::now())),
            Err(error) if error.kind() == ErrorKind::NotFound || config.tls.is_none() => {}
            Err(error) => warn!(
                "earlier session tickets are void, since {} cannot be read: {error}",
                file.display()
            ),
        }
        // The task that orders certificates reads it again, and reports a failure.
        let ledger = watch::Sender::new(Ledger::read(&ledger_file(config)).unwrap_or_default());
        let certificates =
            Self { ticket_keys: watch::Sender::new(keys), ledger, ..Self::default() };
        certificates.load(config).map(|()| certificates)
    }

    pub fn current(&self) -> Option<s2n_tls::config::Config> {
        self.current.load().as_deref().cloned()
    }

    /// On failure the old ones stay.
    pub fn load(&self, config: &Config) -> Result<(), Problem> {
        let Some(settings) = &config.tls else { return Ok(()) };
        self.rotate()?;
        let ledger = self.ledger.borrow().clone();
        let (sites, complaints) = read_all(config, Some(&ledger))?;
        complaints.iter().for_each(|complaint| warn!("{complaint}"));
        // Until ACME has brought the first, no handshake can be made.
        let tls = (!sites.is_empty()).then(|| Choice::config(&sites, self.base(settings.http2)));
        self.current.store(tls.transpose()?.map(Arc::new));
        let (file, keys) = (ticket_file(config), self.ticket_keys.borrow().clone());
        if let Err(error) = keys.write(&file) {
            warn_rarely(format!(
                "session tickets will not outlive a restart, since {} cannot be written: {error}",
                file.display()
            ));
        }
        Ok(())
    }

    fn rotate(&self) -> Result<(), Problem> {
        let mut rotated = Ok(false);
        self.ticket_keys.send_if_modified(|keys| {
            rotated = keys.rotate(SystemTime::now());
            matches!(rotated, Ok(true))
        });
        rotated
            .map(drop)
            .map_err(|error| Problem::new(format!("could not make a ticket key: {error}")))
    }

    fn base(&self, http2: bool) -> Base {
        let keys = self.ticket_keys.borrow().clone();
        Box::new(move || {
            let mut tls = super::session::builder()?;
            tls.set_security_policy(&s2n_tls::security::DEFAULT)?;
            tls.set_application_protocol_preference(&["h2", "http/1.1"][usize::from(!http2)..])?;
            tls.set_ticket_key_encrypt_decrypt_lifetime(2 * TURN)?
                .set_ticket_key_decrypt_lifetime(TURN * (TURNS as u32 - 2))?;
            for (name, secret, from) in keys.each() {
                tls.add_session_ticket_key(name, secret, from)?;
            }
            Ok(tls)
        })
    }

    /// Takes up renewed files, and the ticket keys that come after this call.
    pub fn keep_current(
        self: Arc<Self>,
        config: Arc<ArcSwap<Compiled>>,
    ) -> impl Future<Output = ()> {
        let mut loaded = (stamps(&config.load()), self.ticket_keys.borrow().clone());
        async move {
            while config.load().tls.is_some() {
                tokio::time::sleep(POLL * loaded.0.len().div_ceil(SITES_PER_POLL).max(1) as u32)
                    .await;
                let (certificates, config) = (self.clone(), config.load_full());
                let refresh = move || {
                    // A failure shows in the load that a key's end brings about.
                    let _ = certificates.rotate();
                    let found = (stamps(&config), certificates.ticket_keys.borrow().clone());
                    if found != loaded && certificates.refresh(&config, found.0 != loaded.0) {
                        found
                    } else {
                        loaded
                    }
                };
                loaded = tokio::task::spawn_blocking(refresh).await.unwrap_or_default();
            }
        }
    }

    /// Whether what the files hold is in use afterwards.
    fn refresh(&self, config: &Config, has_changed: bool) -> bool {
        if let Err(problem) = self.load(config) {
            warn_rarely(format!("keeping the old certificates: {problem}"));
            return false;
        }
        if has_changed {
            info!("reloaded the certificates");
        }
        true
    }
}

fn stamps(config: &Config) -> Vec<Vec<Stamp>> {
    let stamp =
        |file: &Path| fs::metadata(file).ok().map(|file| (file.modified().ok(), file.len()));
    let sites = config.sites.iter().filter(|_| config.tls.is_some());
    sites.filter_map(|site| Files::of(site)).map(|files| files.all().map(stamp).collect()).collect()
}

fn ticket_file(config: &Config) -> PathBuf {
    config.node.state_dir.join(format!("{}.tickets", config.node.name))
}
