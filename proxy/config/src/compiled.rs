//! A config as a running node uses it, with a matcher for each of its lists.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use ipnet::IpNet;
use offramp_policy::{Rules, Threshold};

use crate::matchers::{Globs, HostMap, Networks, first_match};
use crate::{Config, HostPattern, PathPatterns, Site};

/// It cannot be changed, so its matchers cannot fall behind.
pub struct Compiled {
    config: Config,
    by_host: HostMap<Arc<CompiledSite>>,
    pub trusted_proxies: Networks,
    pub on_net: Networks,
    pub denied: List,
    pub direct: List,
    /// Equal on two nodes that would refuse and pass by the same hosts and paths. 0 if they are none.
    pub lists_digest: u64,
}

/// The clients, hosts and paths that are treated in one way.
pub struct List {
    clients: Networks,
    hosts: HostMap<()>,
    paths: PathPatterns,
}

pub struct CompiledSite {
    site: Arc<Site>,
    pub bypassing_cookies: Globs,
    pub ignored_params: Globs,
    /// The paths of all its rules, in order, and the threshold for each.
    rule_paths: Globs,
    thresholds: Vec<Threshold>,
}

impl Compiled {
    pub fn new(config: Config) -> Self {
        let sites = config.sites.iter().flat_map(|site| {
            let compiled = Arc::new(CompiledSite::new(site.clone()));
            site.hosts.iter().map(move |host| (host, compiled.clone()))
        });
        let access = &config.access;
        Self {
            by_host: HostMap::new(sites),
            trusted_proxies: Networks::new(&access.trusted_proxies),
            on_net: Networks::new(&config.forwarding.on_net),
            denied: List::new(&access.deny_clients, &access.deny_hosts, &access.deny_paths),
            direct: List::new(&access.direct_clients, &access.direct_hosts, &access.direct_paths),
            lists_digest: access.digest(),
            config,
        }
    }

    /// The site whose pattern fits `host` most closely. `host` is lower case, without a port.
    pub fn site_for(&self, host: &str) -> Option<&Arc<CompiledSite>> {
        self.by_host.get(host)
    }

    /// With the threshold of the first rule that `path` matches, or else the site's own.
    pub fn rules_for(&self, site: &CompiledSite, path: &[u8]) -> Rules {
        let rules = self.forwarding.rules();
        let of_path = first_match(&site.rule_paths, path).map(|number| site.thresholds[number]);
        Rules { threshold: of_path.or(site.threshold).unwrap_or(rules.threshold), ..rules }
    }
}

impl List {
    fn new(clients: &[IpNet], hosts: &[HostPattern], paths: &PathPatterns) -> Self {
        Self {
            clients: Networks::new(clients),
            hosts: HostMap::new(hosts.iter().map(|host| (host, ()))),
            paths: paths.clone(),
        }
    }

    pub fn matches(&self, client: IpAddr, host: &str, path: &[u8]) -> bool {
        self.clients.contains(client)
            || self.hosts.get(host).is_some()
            || self.paths.matches_bytes(path)
    }
}

impl CompiledSite {
    pub fn new(site: Arc<Site>) -> Self {
        let paths = site.rules.iter().flat_map(|rule| {
            rule.paths.0.patterns().iter().map(|pattern| (pattern.clone(), rule.threshold))
        });
        let (paths, thresholds) = paths.unzip();
        Self {
            bypassing_cookies: Globs::of(&site.bypass_cookies),
            ignored_params: Globs::of(&site.ignore_params),
            rule_paths: Globs::new(paths),
            thresholds,
            site,
        }
    }

    /// Other proxies are spoken to in the clear, and would take the request for a plain one.
    pub fn suits_plain_proxies(&self, is_secure: bool) -> bool {
        !is_secure && self.origins.iter().all(|origin| origin.trust().is_none())
    }
}

impl Deref for Compiled {
    type Target = Config;

    fn deref(&self) -> &Config {
        &self.config
    }
}

impl Deref for CompiledSite {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}
