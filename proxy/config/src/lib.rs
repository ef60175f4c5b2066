//! The config file's schema. docs/configuration.md describes every key.

mod access;
mod acme;
mod cache;
mod clients;
mod cluster;
mod compiled;
mod description;
mod hosts;
mod load;
pub mod matchers;
mod node;
mod pages;
pub mod pem;
pub mod problem;
pub mod route;
mod routing;
mod saved;
mod secrets;
pub mod signed;
mod site;
pub mod text;
mod trust;
pub mod url;
mod validate;
mod values;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use offramp_policy::Mode;
use serde::Deserialize;

pub use access::Access;
pub use acme::{Acme, Authority};
pub use cache::{Cache, MIN_SLICE};
pub use clients::{PerClient, ProxyProtocol};
pub use cluster::{Cluster, Exit, Forwarding, Location, MAX_STEERED, Peer, Protocol, Wait};
pub use compiled::{Compiled, CompiledSite};
pub use description::Description;
pub use hosts::HostPattern;
pub use matchers::{PathPatterns, glob};
pub use node::{Node, Role, XdpMode};
pub use pages::Pages;
pub use problem::Problem;
pub use routing::{Announce, OnNet};
pub use saved::Saved;
pub use site::{Balance, QueryString, Site};
pub use trust::Trust;
pub use values::{OriginUrl, Secret, parse_rate};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub node: Node,
    pub tls: Option<Tls>,
    pub cluster: Option<Cluster>,
    #[serde(default, rename = "peer")]
    pub peers: Vec<Peer>,
    #[serde(default, rename = "site")]
    pub sites: Vec<Arc<Site>>,
    #[serde(default)]
    pub forwarding: Forwarding,
    #[serde(default)]
    pub wait: Wait,
    #[serde(default)]
    pub exit: Exit,
    pub announce: Option<Announce>,
    #[serde(default)]
    pub on_net: OnNet,
    #[serde(default)]
    pub cache: Cache,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub access: Access,
    #[serde(default)]
    pub per_client: PerClient,
    #[serde(default)]
    pub proxy_protocol: ProxyProtocol,
    #[serde(default)]
    pub acme: Authority,
    #[serde(default)]
    pub errors: Errors,
    #[serde(default)]
    pub log: Log,
    pub admin: Option<Admin>,
    #[serde(skip)]
    pub(crate) source: Option<(PathBuf, String)>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    #[serde(deserialize_with = "values::list")]
    pub listen: Vec<SocketAddr>,
    #[serde(default = "yes")]
    pub http2: bool,
}

const fn yes() -> bool {
    true
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    #[serde(deserialize_with = "values::size")]
    pub head_size: u64,
    pub header_count: usize,
    pub connections: usize,
    #[serde(deserialize_with = "values::duration")]
    pub head_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub keep_alive: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub stall_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub drain_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub tunnel_idle: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            head_size: 64 << 10,
            header_count: 200,
            connections: 100_000,
            head_timeout: Duration::from_secs(20),
            keep_alive: Duration::from_secs(75),
            stall_timeout: Duration::from_secs(60),
            drain_timeout: Duration::from_secs(30),
            tunnel_idle: Duration::from_secs(3600),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Errors {
    /// A folder of HTML files.
    pub pages: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) loaded: Pages,
}

impl Errors {
    pub fn loaded(&self) -> &Pages {
        &self.loaded
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Log {
    /// A file, or `-` for standard output.
    pub access: Option<PathBuf>,
    pub format: LogFormat,
    /// For the node's own messages, on standard error.
    pub json_messages: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Combined,
    Json,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Admin {
    pub listen: SocketAddr,
    pub token_file: PathBuf,
    #[serde(skip)]
    pub token: Secret,
    pub read_only_token_file: Option<PathBuf>,
    #[serde(skip)]
    pub read_only_token: Option<Secret>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::duration")]
    pub lease: Duration,
}

impl Default for Admin {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 9070).into(),
            token_file: "admin.token".into(),
            token: Secret::default(),
            read_only_token_file: None,
            read_only_token: None,
            cert_file: None,
            key_file: None,
            lease: Duration::from_secs(60),
        }
    }
}

impl Config {
    /// A caching proxy with no cluster, which needs no file and no privileges.
    pub fn plain(listen: Vec<SocketAddr>, origin: OriginUrl) -> Self {
        Self {
            node: Node { listen, ..Node::default() },
            sites: vec![Arc::new(Site::of(origin))],
            forwarding: Forwarding { mode: Mode::Off, ..Forwarding::default() },
            cache: Cache { disk: 0, ..Cache::default() },
            ..Self::default()
        }
    }

    /// Its file, and the text that was read from it.
    pub fn source(&self) -> Option<(&Path, &str)> {
        self.source.as_ref().map(|(file, text)| (file.as_path(), text.as_str()))
    }

    /// Nodes that share a `state_dir` keep out of each other's way.
    pub fn cache_folder(&self) -> PathBuf {
        self.node.state_dir.join(format!("{}.cache", self.node.name))
    }

    pub fn acme_folder(&self) -> PathBuf {
        self.node.state_dir.join(format!("{}.acme", self.node.name))
    }

    /// The addresses that clients connect to, and whether they speak TLS there.
    pub fn services(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        let secure = self.tls.iter().flat_map(|tls| &tls.listen).map(|address| (*address, true));
        let plain = self.node.listen.iter().map(|address| (*address, false));
        plain.chain(secure).filter(|_| self.node.role == Role::Border)
    }

    /// The addresses that the node announces while it is in service.
    pub fn announced(&self) -> Vec<IpNet> {
        let Some(announce) = &self.announce else { return Vec::new() };
        let mut addresses = announce.addresses.clone();
        if addresses.is_empty() {
            let listened = self.services().map(|(service, _)| service.ip());
            addresses.extend(listened.filter(|address| !address.is_unspecified()).map(IpNet::from));
        }
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }

    /// The services that take clients at this address, by its own name or by a wildcard.
    pub fn services_at(&self, address: IpAddr) -> impl Iterator<Item = SocketAddr> {
        let takes_it = move |own: &SocketAddr| {
            own.ip() == address || (own.ip().is_unspecified() && own.is_ipv6() == address.is_ipv6())
        };
        let services = self.services().map(|(service, _)| service).filter(takes_it);
        services.map(move |service| SocketAddr::new(address, service.port()))
    }

    /// Whether connections move to or from this node, which takes privileges.
    pub fn hands_off(&self) -> bool {
        self.cluster.is_some() && self.forwarding.mode != Mode::Off
    }

    /// Whether this node steers the packets of connections that it has handed off.
    pub fn steers(&self) -> bool {
        self.hands_off() && self.node.role == Role::Border
    }

    /// Whether this node asks and answers ICP queries.
    pub fn speaks_icp(&self) -> bool {
        let has_port = self.peers.iter().any(|peer| peer.icp_port.is_some());
        let is_needed = |cluster: &Cluster| cluster.location == Location::Icp || has_port;
        self.node.role == Role::Border && self.cluster.as_ref().is_some_and(is_needed)
    }

    /// The keys that differ in `new` and take effect only at a start.
    pub fn needs_restart(&self, new: &Self) -> Vec<&'static str> {
        let port = |config: &Self| config.admin.as_ref().map(|admin| admin.listen);
        let counted = |config: &Self| config.forwarding.counted_objects;
        [
            ("[node]", self.node != new.node),
            ("tls.listen", self.services().ne(new.services()) && self.node == new.node),
            ("[cluster]", self.cluster != new.cluster),
            ("peer.icp_port, where there was no ICP", new.speaks_icp() && !self.speaks_icp()),
            ("cache.disk to or from 0", (self.cache.disk == 0) != (new.cache.disk == 0)),
            ("admin.listen", port(self) != port(new)),
            ("log.json_messages", self.log.json_messages != new.log.json_messages),
            ("forwarding.counted_objects", counted(self) != counted(new)),
        ]
        .into_iter()
        .filter_map(|(key, differs)| differs.then_some(key))
        .collect()
    }
}

#[cfg(test)]
mod tests;
