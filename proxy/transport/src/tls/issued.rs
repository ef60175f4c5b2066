//! Which of the certificates from ACME each host is served. A site gets the one that was issued for
//! exactly its hosts by its authority. Until there is one, each host keeps the one that it had.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, slice};

use offramp_config::problem::warn_rarely;
use offramp_config::{Config, HostPattern, Site};

use super::choice::Holder;
use super::identity::Identity;
use super::ledger::{Ledger, Newest};

pub fn ledger_file(config: &Config) -> PathBuf {
    config.acme_folder().join("ledger")
}

/// It holds the chain and the key that were last issued for the site of `host`.
pub fn host_file(config: &Config, host: &str) -> PathBuf {
    config.acme_folder().join(format!("{host}.pem"))
}

/// What a site's certificate is ordered for, sorted.
pub fn names(site: &Site) -> Vec<String> {
    let mut names = Vec::from_iter(site.hosts.iter().map(ToString::to_string));
    names.sort();
    names
}

pub(super) struct Issued<'a> {
    config: &'a Config,
    ledger: &'a Ledger,
    now: SystemTime,
    /// Of the config's authority, and of any.
    newest: OnceCell<[Newest<'a>; 2]>,
    /// By their PEM, so that hosts with one certificate share it.
    parsed: HashMap<Vec<u8>, Option<Arc<Holder>>>,
}

impl<'a> Issued<'a> {
    pub fn new(config: &'a Config, ledger: &'a Ledger) -> Self {
        let (newest, parsed) = Default::default();
        Self { config, ledger, now: SystemTime::now(), newest, parsed }
    }

    /// A host that never had a certificate is left out.
    pub fn of<'s>(&mut self, site: &'s Site) -> Vec<(&'s [HostPattern], Arc<Holder>)> {
        let name = Ledger::certificate(&self.config.acme.directory, &names(site));
        if let Some(exact) = self.ledger.get(&name, self.now)
            && let Some(holder) = self.parse(&ledger_file(self.config), exact.value.as_bytes())
        {
            return vec![(&site.hosts, holder)];
        }
        let earlier =
            |host| Some((slice::from_ref(host), self.earlier(&HostPattern::to_string(host))?));
        site.hosts.iter().filter_map(earlier).collect()
    }

    /// The certificate in the host's file, unless the config's authority has issued a later one for it.
    /// Another authority may be one for tests, so the ledger's certificates from it come last.
    fn earlier(&mut self, host: &str) -> Option<Arc<Holder>> {
        let (config, ledger, now) = (self.config, self.ledger, self.now);
        let newest = self.newest.get_or_init(|| {
            [Some(config.acme.directory.as_str()), None]
                .map(|authority| ledger.newest(authority, now))
        });
        let records = newest.each_ref().map(|newest| newest.get(host).map(|(_, record)| *record));
        let [of_authority, of_any] =
            records.map(|record| self.parse(&ledger_file(config), record?.value.as_bytes()));
        let file = host_file(config, host);
        let of_file = fs::read(&file).ok().and_then(|pem| self.parse(&file, &pem));
        let candidates = [(false, of_any), (true, of_file), (true, of_authority)].into_iter();
        let ranked = candidates.filter_map(|(is_preferred, holder)| {
            let holder = holder?;
            let identity = holder.identities.iter().find(|identity| identity.covers(host))?;
            let validity = &identity.validity;
            Some(((validity.is_valid(), is_preferred, validity.not_before), holder.clone()))
        });
        ranked.max_by_key(|(rank, _)| *rank).map(|(_, holder)| holder)
    }

    /// A damaged certificate must not keep the node from starting, and so from ordering another.
    fn parse(&mut self, file: &Path, pem: &[u8]) -> Option<Arc<Holder>> {
        let parse = || {
            let identities = Identity::in_pem(file, pem).inspect_err(|problem| {
                warn_rarely(format!("passing over a certificate: {}", problem.cause))
            });
            identities.ok().map(Holder::new)
        };
        self.parsed.entry(pem.into()).or_insert_with(parse).clone()
    }
}
