//! The rules that span several keys.

use std::collections::HashSet;
use std::time::Duration;

use http::uri::PathAndQuery;
use ipnet::IpNet;

use super::{Admin, Cluster, Config, Location, Peer, Protocol, Role, Site};
use crate::Problem;

/// A problem, and the dotted path of the key that has it.
pub struct Invalid {
    pub key: String,
    pub problem: Problem,
}

impl Invalid {
    pub fn new(key: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { key: key.into(), problem: Problem::new(cause) }
    }

    /// For a key of the table whose path is `at`.
    pub fn at(at: &str, key: &str, cause: impl Into<String>) -> Self {
        Self::new(format!("{at}.{key}"), cause)
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { problem: self.problem.help(help), ..self }
    }
}

pub fn validate(config: &Config) -> Result<(), Invalid> {
    node(config)?;
    interfaces(config)?;
    announce(config)?;
    cluster(config)?;
    peers(config)?;
    sites(config)?;
    ranges(config)
}

fn name(key: &str, name: &str) -> Result<(), Invalid> {
    let is_plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
    if is_plain && (1..=63).contains(&name.len()) {
        return Ok(());
    }
    Err(Invalid::new(key, format!("{name:?} cannot be a node's name"))
        .help("use 1 to 63 letters, digits, dots, dashes and underscores: it goes into headers"))
}

fn node(config: &Config) -> Result<(), Invalid> {
    let node = &config.node;
    name("node.name", &node.name)?;
    let has_certificate = |site: &Site| {
        !site.cert_files.is_empty() || !site.key_files.is_empty() || site.acme.is_some()
    };
    if config.tls.is_some() && !config.sites.iter().any(|site| has_certificate(site)) {
        return Err(Invalid::new("tls", "[tls] needs a certificate")
            .help("give a [[site]] cert_file and key_file, or acme = true"));
    }
    if let Some(Admin { cert_file: None, key_file: Some(_), .. }) = config.admin {
        return Err(Invalid::new("admin", "`cert_file` and `key_file` go together"));
    }
    match node.role {
        Role::Border if config.services().next().is_none() => {
            Err(Invalid::new("node.listen", "a border needs `listen`").help(
                "add the address that clients connect to, such as listen = [\"203.0.113.10:80\"]",
            ))
        }
        Role::Origin if config.cluster.is_none() => {
            Err(Invalid::new("node.role", "an agent needs [cluster]")
                .help("borders reach it at cluster.listen"))
        }
        _ => Ok(()),
    }
}

fn interfaces(config: &Config) -> Result<(), Invalid> {
    let public = config.node.public_interfaces.iter().map(|name| ("node.public_interface", name));
    let announced = config.announce.iter().map(|it| ("announce.interface", &it.interface));
    let mut seen = HashSet::new();
    for (key, name) in public.chain(announced) {
        // The kernel's own rule.
        if !(1..16).contains(&name.len())
            || name.contains(|letter: char| letter.is_whitespace() || "/:".contains(letter))
        {
            return Err(Invalid::new(key, format!("{name:?} cannot be an interface's name"))
                .help("`ip link` lists them; write several public ones as [\"wan0\", \"wan1\"]"));
        }
        if !seen.insert(name) {
            return Err(Invalid::new(key, format!("the interface {name} is named twice")));
        }
    }
    Ok(())
}

fn announce(config: &Config) -> Result<(), Invalid> {
    let addresses = config.announced();
    if config.announce.is_some() && addresses.is_empty() {
        return Err(Invalid::new("announce", "there is nothing to announce")
            .help("only a border announces; if it listens on a wildcard, add addresses = [\"203.0.113.1\"]"));
    }
    for address in addresses.iter().map(IpNet::addr) {
        if config.services_at(address).next().is_none() {
            return Err(Invalid::new("announce.addresses", format!("the node does not listen on {address}"))
                .help("write a service address, with the length of its prefix if that is wider: \"203.0.113.1/24\""));
        }
    }
    Ok(())
}

fn cluster(config: &Config) -> Result<(), Invalid> {
    let Some(cluster) = &config.cluster else { return Ok(()) };
    let families: HashSet<bool> = cluster.aliases.iter().map(|alias| alias.is_ipv6()).collect();
    if families.len() < cluster.aliases.len() {
        return Err(Invalid::new("cluster.aliases", "give at most one IPv4 and one IPv6 alias"));
    }
    if cluster.suspect_after > cluster.dead_after {
        return Err(Invalid::new("cluster.suspect_after", "`suspect_after` is above `dead_after`"));
    }
    match (&cluster.directory, cluster.location) {
        (None, Location::Directory) => {
            Err(Invalid::new("cluster.location", "this location needs `directory`")
                .help("add directory = \"redis://10.0.3.2:6379\""))
        }
        _ if cluster.directory_ttl < Duration::from_secs(1) => {
            Err(Invalid::new("cluster.directory_ttl", "`directory_ttl` must be 1s or more"))
        }
        _ => Ok(()),
    }
}

fn peers(config: &Config) -> Result<(), Invalid> {
    let (mut names, mut addresses) = (HashSet::new(), HashSet::new());
    for (index, peer) in config.peers.iter().enumerate() {
        let at = &format!("peer.{index}");
        let is_foreign = peer.protocol == Protocol::Http;
        if config.cluster.is_none() && !(is_foreign && peer.parent && peer.icp_port.is_none()) {
            return Err(Invalid::new(at, "[[peer]] needs a [cluster] section")
                .help("only a parent with protocol = \"http\" does without"));
        }
        let is_asked = |cluster: &Cluster| peer.icp_address(cluster).is_some();
        if is_foreign && !peer.parent && !config.cluster.as_ref().is_some_and(is_asked) {
            let cause = format!("nothing would be fetched from `{}`", peer.name);
            return Err(Invalid::at(at, "protocol", cause)
                .help("give it an icp_port, or set parent = true"));
        }
        let key = format!("{at}.name");
        name(&key, &peer.name)?;
        if peer.name == config.node.name {
            let cause = format!("peer `{}` has this node's own name", peer.name);
            return Err(Invalid::new(key, cause).help("list only the other nodes"));
        }
        if !names.insert(&peer.name) {
            return Err(Invalid::new(key, format!("two peers are named `{}`", peer.name)));
        }
        if !addresses.insert(peer.address) {
            let cause = format!("two peers have the address {}", peer.address);
            return Err(Invalid::at(at, "address", cause));
        }
    }
    Ok(())
}

fn sites(config: &Config) -> Result<(), Invalid> {
    // An agent is told each site by the border that asks it.
    if config.sites.is_empty() && config.services().next().is_some() {
        return Err(Invalid::new("site", "there is no [[site]]")
            .help("add one, with hosts = [\"*\"] and origin = \"http://10.0.3.2:8080\""));
    }
    let mut patterns = HashSet::new();
    for (index, site) in config.sites.iter().enumerate() {
        let (at, hosts) = (&format!("site.{index}"), format!("site.{index}.hosts"));
        if site.origins.is_empty() && site.routes.is_empty() {
            return Err(Invalid::at(at, "origin", "this site has no `origin`")
                .help("add origin = \"http://10.0.3.2:8080\""));
        }
        health_path(at, site.health_path.as_deref())?;
        let times = [
            ("health_interval", site.health_interval),
            ("connect_timeout", site.connect_timeout),
            ("read_timeout", site.read_timeout),
        ];
        times.into_iter().try_for_each(|(key, time)| not_zero(&format!("{at}.{key}"), time))?;
        if site.cert_files.is_empty() && !site.key_files.is_empty() {
            let cause = "`cert_file` and `key_file` go together";
            return Err(Invalid::new(at, cause));
        }
        if site.hosts.is_empty() {
            return Err(Invalid::new(hosts, "`hosts` is empty, so no request reaches this site"));
        }
        if let Some(repeated) = site.hosts.iter().find(|pattern| !patterns.insert(*pattern)) {
            return Err(Invalid::new(hosts, format!("the host \"{repeated}\" is listed twice")));
        }
        site.agent.iter().try_for_each(|name| agent(config, at, name))?;
        crate::acme::check(config, site, at)?;
        crate::route::check(config, site, at)?;
    }
    Ok(())
}

/// `at` is the key of a site or a route, here and in the next.
pub fn health_path(at: &str, path: Option<&str>) -> Result<(), Invalid> {
    let is_path = |path: &str| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    if !path.is_none_or(is_path) {
        let cause = "`health_path` must be a path such as \"/healthz\"";
        return Err(Invalid::at(at, "health_path", cause));
    }
    Ok(())
}

/// An agent may share its [[site]] entries with the borders.
pub fn agent(config: &Config, at: &str, name: &str) -> Result<(), Invalid> {
    let is_named = |peer: &Peer| peer.name == name && peer.protocol == Protocol::Offramp;
    if name == config.node.name || config.peers.iter().any(is_named) {
        return Ok(());
    }
    Err(Invalid::at(at, "agent", format!("the agent `{name}` is not a peer"))
        .help(format!("add a [[peer]] with name = \"{name}\"")))
}

fn ranges(config: &Config) -> Result<(), Invalid> {
    let (limits, forwarding) = (&config.limits, &config.forwarding);
    let high_water = u64::from(config.cache.high_water);
    let counts = [
        ("node.workers", config.node.workers.unwrap_or(1) as u64, 1, 1024),
        ("forwarding.counted_objects", forwarding.counted_objects as u64, 1, 1 << 30),
        ("forwarding.max_handoffs", forwarding.max_handoffs.into(), 1, u32::MAX.into()),
        ("forwarding.max_flows", forwarding.max_flows as u64, 1, crate::MAX_STEERED as u64),
        ("forwarding.max_hops", forwarding.max_hops.into(), 1, 32),
        ("forwarding.tables.single", forwarding.tables.single as u64, 1, 1 << 30),
        ("forwarding.tables.multiple", forwarding.tables.multiple as u64, 1, 1 << 30),
        ("forwarding.tables.caching", forwarding.tables.caching as u64, 1, 1 << 30),
        ("cache.high_water", high_water, 2, 100),
        ("cache.low_water", config.cache.low_water.into(), 1, high_water.saturating_sub(1)),
        ("on_net.table", config.on_net.table.unwrap_or(1).into(), 1, u32::MAX.into()),
        ("per_client.connections", config.per_client.connections.unwrap_or(1).into(), 1, 1 << 30),
        ("per_client.ipv4_prefix", config.per_client.ipv4_prefix.into(), 1, 32),
        ("per_client.ipv6_prefix", config.per_client.ipv6_prefix.into(), 1, 128),
        ("limits.head_size", limits.head_size, 1024, 1 << 20),
        ("limits.header_count", limits.header_count as u64, 1, 10_000),
        ("limits.connections", limits.connections as u64, 1, 1 << 30),
    ];
    for (key, value, min, max) in counts {
        if !(min..=max).contains(&value) {
            return Err(Invalid::new(key, format!("`{key}` must be from {min} to {max}")));
        }
    }
    if config.cache.slice != 0 && !(crate::MIN_SLICE..=16 << 20).contains(&config.cache.slice) {
        return Err(Invalid::new("cache.slice", "`cache.slice` must be from 64KiB to 16MiB")
            .help("or 0, to store only whole objects"));
    }
    let cluster = config.cluster.clone().unwrap_or_default();
    let times = [
        ("cluster.summary_interval", cluster.summary_interval),
        ("cluster.lookup_timeout", cluster.lookup_timeout),
        ("cluster.suspect_after", cluster.suspect_after),
        ("forwarding.black_hole_retry", forwarding.black_hole_retry),
        ("forwarding.flow_idle", forwarding.flow_idle),
        ("limits.head_timeout", limits.head_timeout),
        ("limits.keep_alive", limits.keep_alive),
        ("limits.stall_timeout", limits.stall_timeout),
        ("limits.tunnel_idle", limits.tunnel_idle),
    ];
    times.into_iter().try_for_each(|(key, time)| not_zero(key, time))
}

pub fn not_zero(key: &str, time: Duration) -> Result<(), Invalid> {
    let name = key.rsplit('.').next().unwrap_or(key);
    if time < Duration::from_millis(1) {
        Err(Invalid::new(key, format!("`{name}` must be 1ms or more")))
    } else {
        Ok(())
    }
}
