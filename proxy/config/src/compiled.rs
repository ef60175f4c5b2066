//! A config as a running node uses it, with a matcher for each of its lists.

use std::collections::HashSet;
use std::iter::repeat;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;
use offramp_policy::{ObjectId, Rules, Threshold};

use crate::matchers::{Globs, Guards, HostMap, Networks, first_match};
use crate::route::{Gate, Routes, Treatment};
use crate::{Config, Description, HostPattern, PathPatterns, Site};

/// It cannot be changed, so its matchers cannot fall behind.
pub struct Compiled {
    config: Config,
    by_host: HostMap<Arc<CompiledSite>>,
    /// In the file's order.
    pub compiled_sites: Vec<Arc<CompiledSite>>,
    /// Those that any site or route names.
    pub agents: HashSet<String>,
    pub trusted_proxies: Networks,
    pub proxy_protocol_senders: Networks,
    pub exempt: Networks,
    pub on_net: Networks,
    pub denied: List,
    pub direct: List,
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
    /// Only a site has them. Its own treatment is then that of [`Routes::rest`].
    pub routes: Option<Routes>,
    pub treatment: Treatment,
    /// Whether it has a treatment, or a route's own way to the origin.
    pub has_rules: bool,
    /// Names its site among those that share a server, or its route if that has servers of its own.
    /// It is the same on each node, and after a reload.
    pub health_id: u64,
    /// Made when a peer first needs it.
    pub(crate) description: OnceLock<Description>,
    pub gate: Gate,
    pub bypassed_paths: Guards,
    pub bypassing_cookies: Globs,
    pub ignored_params: Globs,
    /// The paths of all its rules, in order, and the threshold for each.
    rule_paths: Globs,
    thresholds: Vec<Threshold>,
}

impl Compiled {
    pub fn new(config: Config) -> Self {
        let compile = |site: &Arc<Site>| Arc::new(CompiledSite::new(site.clone()));
        let compiled_sites = Vec::from_iter(config.sites.iter().map(compile));
        let sites =
            compiled_sites.iter().flat_map(|site| site.hosts.iter().zip(repeat(site.clone())));
        let routes = config.sites.iter().flat_map(|site| &site.routes);
        let agents = config.sites.iter().map(|site| &site.agent).chain(routes.map(|it| &it.agent));
        let access = &config.access;
        Self {
            by_host: HostMap::new(sites),
            agents: agents.flatten().cloned().collect(),
            compiled_sites,
            proxy_protocol_senders: Networks::new(&config.proxy_protocol.from),
            exempt: Networks::new(&config.per_client.exempt),
            trusted_proxies: Networks::new(&access.trusted_proxies),
            on_net: Networks::new(&config.forwarding.on_net),
            denied: List::new(&access.deny_clients, &access.deny_hosts, &access.deny_paths),
            direct: List::new(&access.direct_clients, &access.direct_hosts, &access.direct_paths),
            config,
        }
    }

    /// The site whose pattern fits `host` most closely. `host` is lower case, without a port.
    pub fn site_for(&self, host: &str) -> Option<&Arc<CompiledSite>> {
        self.by_host.get(host)
    }

    /// Each site, and each route that has origins of its own.
    pub fn with_origins(&self) -> impl Iterator<Item = &Arc<CompiledSite>> {
        let sites = self.compiled_sites.iter();
        let routes = sites.clone().flat_map(|site| &site.routes).flat_map(Routes::all);
        sites
            .map(|site| site.routes.as_ref().map_or(site, Routes::rest))
            .chain(routes.filter(|route| !route.gate.route.origins.is_empty()))
    }

    /// Those of them with a health check, whose servers this agent is asked to stand before.
    pub fn checked_by(&self, agent: &str) -> Vec<&Arc<CompiledSite>> {
        let sites = self.compiled_sites.iter();
        let all = sites.clone().flat_map(|site| &site.routes).flat_map(Routes::all).chain(sites);
        let named = all.filter(|it| it.health_path.is_some() && it.agent.as_deref() == Some(agent));
        let ids: HashSet<u64> = named.map(|it| it.health_id).collect();
        self.with_origins().filter(|it| ids.contains(&it.health_id)).collect()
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

    pub(crate) fn without_routes(site: Arc<Site>) -> Self {
        let paths = site.rules.iter().flat_map(|rule| {
            rule.paths.0.patterns().iter().map(|pattern| (pattern.clone(), rule.threshold))
        });
        let (paths, thresholds) = paths.unzip();
        let name = format!("{:?} {:?}", site.hosts, site.health_path);
        Self {
            bypassed_paths: Guards::of(&site.bypass_paths),
            bypassing_cookies: Globs::of(&site.bypass_cookies),
            ignored_params: Globs::of(&site.ignore_params),
            health_id: ObjectId::of(name.as_bytes()).0,
            rule_paths: Globs::new(paths),
            thresholds,
            site,
            routes: None,
            treatment: Treatment::default(),
            has_rules: false,
            description: OnceLock::new(),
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
        site.read_timeout = route.read_timeout.unwrap_or(site.read_timeout);
        for origin in &mut site.origins {
            origin.is_http2 = route.origin_http2.unwrap_or(origin.is_http2);
        }
        let encode = |treatment: &Treatment| postcard::to_stdvec(treatment).unwrap_or_default();
        let has_rules = encode(&treatment) != encode(&Treatment::default())
            || !route.origins.is_empty()
            || route.read_timeout.is_some();
        let compiled = Self::without_routes(site.into());
        // Two routes may name one server, each with a `Host` of its own.
        let name = (!route.origins.is_empty()).then(|| encode(&treatment));
        let health_id = compiled.health_id ^ name.map_or(0, |name| ObjectId::of(&name).0);
        Self { treatment, has_rules, health_id, gate, ..compiled }
    }

    pub fn description(&self) -> &Description {
        self.description.get_or_init(|| Description::of(self))
    }

    /// Other proxies are spoken to in the clear, and would take the request for a plain one. They know no routes.
    pub fn suits_plain_proxies(&self, is_secure: bool) -> bool {
        !is_secure
            && !self.has_rules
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
