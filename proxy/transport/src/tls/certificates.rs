//! The sites' certificates: read, checked, and read again when their files change.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use s2n_tls::cert_chain::{self, CertificateChain};
use tracing::{info, warn};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::pem::Pem;
use zeroize::Zeroizing;

use offramp_config::Problem;
use offramp_config::problem::warn_rarely;
use offramp_config::{Compiled, Config, HostPattern, Site};

const POLL: Duration = Duration::from_secs(1);
/// With more sites than this, the files are looked at less often. Otherwise that would cost more than
/// the requests do.
const SITES_PER_POLL: usize = 500;
/// How long one key encrypts tickets. It decrypts them for as long as `TICKET_KEYS` newer ones take.
const TICKET_KEY_TURN: Duration = Duration::from_secs(3600);
const TICKET_KEYS: usize = 12;

/// When it was made, and 16 bytes of name before 32 of key.
type TicketKey = (SystemTime, Zeroizing<[u8; 48]>);

/// When a file was last written, and its length.
type Stamp = Option<(Option<SystemTime>, u64)>;

#[derive(Default)]
pub struct Certificates {
    current: ArcSwapOption<s2n_tls::config::Config>,
    /// Newest first. They are this process's own, and outlast a reload.
    ticket_keys: Mutex<VecDeque<TicketKey>>,
}

/// Reads every certificate. Returns what clients would complain of, which is no reason to take the
/// other sites down.
pub fn inspect(config: &Config) -> Result<Vec<Problem>, Problem> {
    for_admin(config)?;
    read_all(config).map(|(_, complaints)| complaints)
}

/// What the admin port serves, if it takes TLS.
pub fn for_admin(config: &Config) -> Result<Option<s2n_tls::config::Config>, Problem> {
    let Some((cert_file, key_file)) = config
        .admin
        .as_ref()
        .and_then(|admin| admin.cert_file.as_deref().zip(admin.key_file.as_deref()))
    else {
        return Ok(None);
    };
    let (chain, _) = read_pair(&Site::default(), cert_file, key_file)?;
    Certificates::default().build(vec![chain], false).map(Some)
}

/// The first name in a PEM file's first certificate.
pub fn first_name(chain: &[u8]) -> Option<String> {
    names(&Pem::iter_from_buffer(chain).next()?.ok()?.parse_x509().ok()?).into_iter().next()
}

fn files(config: &Config) -> impl Iterator<Item = (&Site, &Path, &Path)> {
    let sites = config.sites.iter().filter(|_| config.tls.is_some());
    sites.filter_map(|site| Some((&**site, site.cert_file.as_deref()?, site.key_file.as_deref()?)))
}

fn read_all(config: &Config) -> Result<(Vec<CertificateChain<'static>>, Vec<Problem>), Problem> {
    let (mut chains, mut complaints, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
    for (site, cert_file, key_file) in files(config) {
        let (chain, found) = read_pair(site, cert_file, key_file)?;
        complaints.extend(found);
        chains.extend(seen.insert(cert_file).then_some(chain));
    }
    Ok((chains, complaints))
}

fn read_pair(
    site: &Site,
    cert_file: &Path,
    key_file: &Path,
) -> Result<(CertificateChain<'static>, Vec<Problem>), Problem> {
    let read = |file: &Path| {
        fs::read(file).map_err(|error| {
            Problem::new(format!("could not read {}: {error}", file.display()))
                .help("the node's user must be able to read it")
        })
    };
    let (chain, key) = (read(cert_file)?, Zeroizing::new(read(key_file)?));
    let complaints = judge(site, cert_file, &chain)?;
    Ok((
        pair(&chain, &key).map_err(|error| unpaired(&error, cert_file, key_file, &key))?,
        complaints,
    ))
}

fn pair(chain: &[u8], key: &[u8]) -> Result<CertificateChain<'static>, s2n_tls::error::Error> {
    let mut builder = cert_chain::Builder::new()?;
    builder.load_pem(chain, key)?;
    builder.build()
}

fn unpaired(
    error: &s2n_tls::error::Error,
    cert_file: &Path,
    key_file: &Path,
    key: &[u8],
) -> Problem {
    let (cert_file, key_file) = (cert_file.display(), key_file.display());
    let has = |text: &str| key.windows(text.len()).any(|part| part == text.as_bytes());
    if has("ENCRYPTED") {
        Problem::new(format!("the key in {key_file} has a passphrase"))
            .help(format!("remove it: openssl pkey -in {key_file}"))
    } else if !has("PRIVATE KEY-----") {
        Problem::new(format!("{key_file} holds no private key in PEM form"))
            .help("certbot calls it privkey.pem")
    } else {
        Problem::new(format!("the key in {key_file} does not match the certificate in {cert_file}, or is not RSA or ECDSA ({})", error.name()))
            .help("the site's own certificate must come first, as in certbot's fullchain.pem")
    }
}

fn names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let alternatives = alternatives.iter().flat_map(|names| &names.value.general_names);
    let mut names: Vec<_> = alternatives
        .filter_map(|name| {
            if let GeneralName::DNSName(name) = name { Some(name.to_lowercase()) } else { None }
        })
        .collect();
    if names.is_empty() {
        names.extend(
            certificate
                .subject()
                .iter_common_name()
                .filter_map(|name| Some(name.as_str().ok()?.to_lowercase())),
        );
    }
    names
}

/// What is wrong with the first certificate of `chain`, for this site and today.
fn judge(site: &Site, file: &Path, chain: &[u8]) -> Result<Vec<Problem>, Problem> {
    let file = file.display();
    let unreadable = || {
        Problem::new(format!("{file} holds no readable certificate in PEM form"))
            .help("certbot calls it fullchain.pem")
    };
    let pem = Pem::iter_from_buffer(chain)
        .flatten()
        .find(|pem| pem.label == "CERTIFICATE")
        .ok_or_else(unreadable)?;
    let certificate = pem.parse_x509().map_err(|_| unreadable())?;
    let (validity, now) = (certificate.validity(), x509_parser::time::ASN1Time::now());
    let mut complaints = Vec::new();
    if validity.not_after < now {
        complaints.push(
            Problem::new(format!("the certificate in {file} expired on {}", validity.not_after))
                .help("renew it"),
        );
    } else if validity.not_before > now {
        complaints.push(
            Problem::new(format!(
                "the certificate in {file} is not valid before {}",
                validity.not_before
            ))
            .help("check this host's clock"),
        );
    }
    let names = names(&certificate);
    let is_covered = |host: &str| {
        let wildcard = host.split_once('.').map(|(_, rest)| format!("*.{rest}"));
        host.starts_with('[')
            || host.parse::<std::net::IpAddr>().is_ok()
            || names.iter().any(|name| name == host || Some(name) == wildcard.as_ref())
    };
    let strangers = site
        .hosts
        .iter()
        .filter(|host| matches!(host, HostPattern::Exact(host) if !is_covered(host)));
    complaints.extend(strangers.map(|host| {
        Problem::new(format!(
            "the certificate in {file} does not match the host {host}: it is for {}",
            names.join(", ")
        ))
        .help("get one that has this name too")
    }));
    Ok(complaints)
}

impl Certificates {
    pub fn current(&self) -> Option<s2n_tls::config::Config> {
        self.current.load().as_deref().cloned()
    }

    /// On failure the old ones stay.
    pub fn load(&self, config: &Config) -> Result<(), Problem> {
        let Some(settings) = &config.tls else { return Ok(()) };
        let (chains, complaints) = read_all(config)?;
        complaints.iter().for_each(|complaint| warn!("{complaint}"));
        self.current.store(Some(self.build(chains, settings.http2)?.into()));
        Ok(())
    }

    fn build(
        &self,
        chains: Vec<CertificateChain<'static>>,
        http2: bool,
    ) -> Result<s2n_tls::config::Config, Problem> {
        self.configure(chains, http2)
            .map_err(|error| Problem::new(format!("could not set TLS up: {error}")))
    }

    /// s2n-tls picks a chain by the names in it, and takes the first for any other name.
    fn configure(
        &self,
        chains: Vec<CertificateChain<'static>>,
        http2: bool,
    ) -> Result<s2n_tls::config::Config, Box<dyn std::error::Error>> {
        let mut tls = super::session::builder()?;
        tls.set_security_policy(&s2n_tls::security::DEFAULT)?;
        tls.set_application_protocol_preference(&["h2", "http/1.1"][usize::from(!http2)..])?;
        chains.into_iter().try_for_each(|chain| tls.load_chain(chain).map(drop))?;
        let mut keys = self.ticket_keys.lock();
        if is_due(&keys) {
            let mut key = Zeroizing::new([0; 48]);
            getrandom::fill(&mut *key)?;
            keys.push_front((SystemTime::now() - POLL, key));
            keys.truncate(TICKET_KEYS);
        }
        tls.set_ticket_key_encrypt_decrypt_lifetime(2 * TICKET_KEY_TURN)?
            .set_ticket_key_decrypt_lifetime(TICKET_KEY_TURN * (TICKET_KEYS as u32 - 2))?;
        keys.iter().try_for_each(|(made, key)| {
            tls.add_session_ticket_key(&key[..16], &key[16..], *made).map(drop)
        })?;
        Ok(tls.build()?)
    }

    /// Takes up renewed files, and a new ticket key when it is due.
    pub async fn keep_current(self: Arc<Self>, config: Arc<ArcSwap<Compiled>>) {
        let mut loaded = stamps(&config.load());
        while config.load().tls.is_some() {
            tokio::time::sleep(POLL * loaded.len().div_ceil(SITES_PER_POLL).max(1) as u32).await;
            let (certificates, config) = (self.clone(), config.load_full());
            let refresh = move || {
                let found = stamps(&config);
                if certificates.refresh(&config, found != loaded) { found } else { loaded }
            };
            loaded = tokio::task::spawn_blocking(refresh).await.unwrap_or_default();
        }
    }

    /// Whether what the files hold is in use afterwards.
    fn refresh(&self, config: &Config, has_changed: bool) -> bool {
        if !has_changed && !is_due(&self.ticket_keys.lock()) {
            return true;
        }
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

fn stamps(config: &Config) -> Vec<[Stamp; 2]> {
    let stamp =
        |file: &Path| fs::metadata(file).ok().map(|file| (file.modified().ok(), file.len()));
    files(config).map(|(_, cert_file, key_file)| [cert_file, key_file].map(stamp)).collect()
}

fn is_due(keys: &VecDeque<TicketKey>) -> bool {
    keys.front().is_none_or(|(made, _)| made.elapsed().is_ok_and(|age| age > TICKET_KEY_TURN))
}
