//! The config file's schema. docs/configuration.md describes every key.

mod access;
mod cluster;
mod compiled;
mod hosts;
mod load;
pub mod matchers;
mod pages;
pub mod problem;
mod saved;
mod site;
mod trust;
mod validate;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use offramp_policy::Mode;
use serde::Deserialize;

pub use access::Access;
pub use cluster::{Cluster, Forwarding, Location, Peer, Protocol, Wait};
pub use compiled::{Compiled, CompiledSite};
pub use hosts::HostPattern;
pub use matchers::{PathPatterns, glob};
pub use pages::Pages;
pub use problem::Problem;
pub use saved::Saved;
pub use site::{Balance, QueryString, Site};
pub use trust::Trust;
pub use values::{OriginUrl, Secret};

#[derive(Clone, Debug, PartialEq, Deserialize)]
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
    pub cache: Cache,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub access: Access,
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
pub struct Node {
    pub name: String,
    #[serde(default)]
    pub role: Role,
    #[serde(default, deserialize_with = "values::list")]
    pub listen: Vec<SocketAddr>,
    pub public_interface: Option<String>,
    #[serde(default)]
    pub xdp_mode: XdpMode,
    pub workers: Option<usize>,
    #[serde(default = "default_state_dir")]
    pub state_dir: PathBuf,
    #[serde(default = "default_pin_dir")]
    pub pin_dir: PathBuf,
}

fn default_pin_dir() -> PathBuf {
    "/sys/fs/bpf/offramp".into()
}

fn default_state_dir() -> PathBuf {
    "state".into()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[default]
    Border,
    /// An agent: it stands before an origin server, and only takes connections over.
    Origin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum XdpMode {
    #[default]
    Auto,
    Native,
    Generic,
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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cache {
    #[serde(deserialize_with = "values::size")]
    pub memory: u64,
    #[serde(deserialize_with = "values::size")]
    pub disk: u64,
    /// Percentages of `disk`.
    pub high_water: u8,
    pub low_water: u8,
}

impl Default for Cache {
    fn default() -> Self {
        Self { memory: 256 << 20, disk: 10 << 30, high_water: 95, low_water: 85 }
    }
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
            node: Node {
                name: "offramp".into(),
                role: Role::Border,
                listen,
                public_interface: None,
                xdp_mode: XdpMode::Auto,
                workers: None,
                state_dir: default_state_dir(),
                pin_dir: default_pin_dir(),
            },
            tls: None,
            cluster: None,
            peers: Vec::new(),
            sites: vec![Arc::new(Site::of(origin))],
            forwarding: Forwarding { mode: Mode::Off, ..Forwarding::default() },
            wait: Wait::default(),
            cache: Cache { disk: 0, ..Cache::default() },
            limits: Limits::default(),
            access: Access::default(),
            errors: Errors::default(),
            log: Log::default(),
            admin: None,
            source: None,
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

    /// The addresses that clients connect to, and whether they speak TLS there.
    pub fn services(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        let secure = self.tls.iter().flat_map(|tls| &tls.listen).map(|address| (*address, true));
        self.node
            .listen
            .iter()
            .map(|address| (*address, false))
            .chain(secure)
            .filter(|_| self.node.role == Role::Border)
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
        let is_needed = |cluster: &Cluster| {
            cluster.location == Location::Icp
                || self.peers.iter().any(|peer| peer.icp_port.is_some())
        };
        self.node.role == Role::Border && self.cluster.as_ref().is_some_and(is_needed)
    }

    /// The site whose pattern fits `host` most closely. `host` is lower case, without a port.
    /// It tries every site, which [`Compiled::site_for`] need not.
    pub fn site(&self, host: &str) -> Option<&Arc<Site>> {
        let fit = |site: &Site| site.hosts.iter().filter_map(|pattern| pattern.fit(host)).max();
        let fits = self.sites.iter().filter_map(|site| Some((fit(site)?, site)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, site)| site)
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
