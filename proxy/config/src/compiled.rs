//! A config as a running node uses it, with a matcher for each of its lists.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use offramp_policy::{Rules, Threshold};

use crate::matchers::{Globs, Guards, HostMap, Networks, first_match};
use crate::route::{Gate, Routes, Treatment};
use crate::{Config, HostPattern, OriginUrl, PathPatterns, Site, Trust};

/// How many of other nodes' routes are kept compiled.
const CARRIED: usize = 4096;

/// It cannot be changed, so its matchers cannot fall behind.
pub struct Compiled {
    config: Config,
    by_host: HostMap<Arc<CompiledSite>>,
    /// In the file's order.
    pub compiled_sites: Vec<Arc<CompiledSite>>,
    /// By the address of this node's own site.
    carried: quick_cache::sync::Cache<(usize, Bytes), Arc<CompiledSite>>,
    /// Those that any site or route names.
    pub agents: HashSet<String>,
    pub trusted_proxies: Networks,
    pub proxy_protocol_senders: Networks,
    pub exempt: Networks,
    pub on_net: Networks,
    pub denied: List,
    pub direct: List,
    /// Equal on two nodes that would refuse and pass by the same hosts and paths. 0 if they are none.
    pub lists_digest: u64,
    /// Whether any site has routes, or rules such as they have.
    pub has_routes: bool,
}

/// The clients, hosts and paths that are treated in one way.
pub struct List {
    clients: Networks,
    hosts: HostMap<()>,
    paths: Guards,
}

/// A site, or one of its routes.
pub struct CompiledSite {
    site: Arc<Site>,
    /// Only a site has them. It has no treatment itself, so it stands for an entry that has none.
    pub routes: Option<Routes>,
    pub treatment: Treatment,
    /// The treatment as an entry sends it to a target, if there is any.
    pub carried: Option<Bytes>,
    pub gate: Gate,
    pub bypassed_paths: Guards,
    pub bypassing_cookies: Globs,
    pub ignored_params: Globs,
    /// Equal on two nodes that would store the same responses, under the same keys and for as long.
    /// 0 for the defaults.
    pub caching_digest: u64,
    /// The paths of all its rules, in order, and the threshold for each.
    rule_paths: Globs,
    thresholds: Vec<Threshold>,
}

impl Compiled {
    pub fn new(config: Config) -> Self {
        let compiled_sites = Vec::from_iter(
            config.sites.iter().map(|site| Arc::new(CompiledSite::new(site.clone()))),
        );
        let sites = compiled_sites
            .iter()
            .flat_map(|site| site.hosts.iter().map(move |host| (host, site.clone())));
        let agents = config
            .sites
            .iter()
            .flat_map(|site| site.routes.iter().map(|route| &route.agent).chain([&site.agent]));
        let access = &config.access;
        Self {
            by_host: HostMap::new(sites),
            agents: agents.flatten().cloned().collect(),
            has_routes: compiled_sites.iter().any(|site| site.routes.is_some()),
            compiled_sites,
            carried: quick_cache::sync::Cache::new(CARRIED),
            proxy_protocol_senders: Networks::new(&config.proxy_protocol.from),
            exempt: Networks::new(&config.per_client.exempt),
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

    /// One of this node's sites, under a treatment that an entry has sent. `None` if that cannot be read.
    pub fn as_carried(
        &self,
        site: &Arc<CompiledSite>,
        carried: &Bytes,
    ) -> Option<Arc<CompiledSite>> {
        let key = (Arc::as_ptr(site).addr(), carried.clone());
        self.carried
            .get_or_insert_with(&key, || site.for_entry(carried).map(Arc::new).ok_or(()))
            .ok()
    }

    /// Each site, and each route that has origins of its own.
    pub fn with_origins(&self) -> impl Iterator<Item = &Arc<CompiledSite>> {
        let routes = self.compiled_sites.iter().flat_map(|site| &site.routes).flat_map(Routes::all);
        self.compiled_sites
            .iter()
            .chain(routes.filter(|route| !route.gate.route.origins.is_empty()))
    }

    /// Whether a deny list has the path that this route's origin would get for `path`.
    pub fn denies_at_origin(&self, route: &CompiledSite, path: &[u8]) -> bool {
        route.treatment.changes_paths()
            && !route.gate.route.is_answered_here()
            && route.treatment.rewrite(path).is_some_and(|path| self.denied.paths.matches(&path))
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
            paths: Guards::of(paths),
        }
    }

    pub fn matches(&self, client: IpAddr, host: &str, path: &[u8]) -> bool {
        self.clients.contains(client) || self.hosts.get(host).is_some() || self.paths.matches(path)
    }
}

impl CompiledSite {
    pub fn new(site: Arc<Site>) -> Self {
        let plain = Self::without_routes(site);
        Self { routes: Routes::of(&plain.site, &plain), ..plain }
    }

    fn without_routes(site: Arc<Site>) -> Self {
        let paths = site.rules.iter().flat_map(|rule| {
            rule.paths.0.patterns().iter().map(|pattern| (pattern.clone(), rule.threshold))
        });
        let (paths, thresholds) = paths.unzip();
        Self {
            bypassed_paths: Guards::of(&site.bypass_paths),
            bypassing_cookies: Globs::of(&site.bypass_cookies),
            ignored_params: Globs::of(&site.ignore_params),
            caching_digest: site.caching_digest() ^ Site::default().caching_digest(),
            rule_paths: Globs::new(paths),
            thresholds,
            site,
            routes: None,
            treatment: Treatment::default(),
            carried: None,
            gate: Gate::default(),
        }
    }

    pub(crate) fn for_route(&self, treatment: Treatment, gate: Gate) -> Self {
        let (mut site, route) =
            (Site { routes: Vec::new(), ..Site::clone(&self.site) }, &gate.route);
        if !route.origins.is_empty() {
            // The site's agent stands before other servers.
            (site.origins, site.health_path, site.agent) =
                (route.origins.clone(), route.health_path.clone(), None);
        }
        site.agent = route.agent.clone().or(site.agent);
        site.read_timeout = treatment.read_timeout.unwrap_or(site.read_timeout);
        for origin in &mut site.origins {
            origin.is_http2 = treatment.origin_http2.unwrap_or(origin.is_http2);
        }
        let encode = |treatment: &Treatment| postcard::to_stdvec(treatment).unwrap_or_default();
        let carried =
            Some(encode(&treatment)).filter(|carried| *carried != encode(&Treatment::default()));
        Self {
            carried: carried.map(Bytes::from),
            treatment,
            gate,
            ..Self::without_routes(site.into())
        }
    }

    /// Authorities are too long to travel, so they are those that this node has for the same URL.
    fn for_entry(&self, carried: &[u8]) -> Option<Self> {
        let (treatment, mut gate) =
            (postcard::from_bytes::<Treatment>(carried).ok()?, Gate::default());
        for url in &treatment.origins {
            let mut origin: OriginUrl = url.parse().ok()?;
            let own = self
                .site
                .routes
                .iter()
                .flat_map(|route| &route.origins)
                .chain(&self.origins)
                .find(|own| own.to_string() == *url);
            let authorities = own.and_then(|own| own.trust()?.authorities.clone());
            origin.trust = origin
                .trust
                .map(|_| Trust { name: treatment.origin_name.clone(), authorities }.into());
            gate.route.origins.push(origin);
        }
        Some(self.for_route(treatment, gate))
    }

    /// Other proxies are spoken to in the clear, and would take the request for a plain one. They know no routes.
    pub fn suits_plain_proxies(&self, is_secure: bool) -> bool {
        !is_secure
            && self.carried.is_none()
            && self.origins.iter().all(|origin| origin.trust().is_none() && !origin.is_http2)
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
