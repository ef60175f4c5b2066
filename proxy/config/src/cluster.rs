//! `[cluster]`, `[[peer]]`, `[forwarding]` and `[wait]`: the other nodes, and what goes to them.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use offramp_policy::{Mode, Router, Rules, Tables, Threshold, WaitPrice};
use serde::Deserialize;

use super::{Secret, values};

/// IANA's.
const ICP_PORT: u16 = 3130;
/// How many connections an entry can steer. The datapath asserts that its flow map has this room.
pub const MAX_STEERED: usize = 196_608;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cluster {
    pub listen: SocketAddr,
    pub secret_file: PathBuf,
    #[serde(skip)]
    pub secret: Secret,
    /// The backbone addresses to which entries steer clients' packets, at most one of each family.
    #[serde(deserialize_with = "values::list")]
    pub aliases: Vec<IpAddr>,
    pub location: Location,
    pub icp_port: u16,
    /// A Redis URL, which may hold a password.
    #[serde(deserialize_with = "values::secret")]
    pub directory: Option<Secret>,
    #[serde(deserialize_with = "values::duration")]
    pub directory_ttl: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub lookup_timeout: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub summary_interval: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub suspect_after: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub dead_after: Duration,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            listen: ([0, 0, 0, 0], 7070).into(),
            secret_file: "cluster.key".into(),
            secret: Secret::default(),
            aliases: Vec::new(),
            location: Location::Summary,
            icp_port: ICP_PORT,
            directory: None,
            directory_ttl: Duration::from_secs(15),
            lookup_timeout: Duration::from_millis(100),
            summary_interval: Duration::from_secs(1),
            suspect_after: Duration::from_secs(1),
            dead_after: Duration::from_secs(5),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Location {
    Summary,
    Icp,
    Directory,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: String,
    pub address: SocketAddr,
    #[serde(default = "one_hop")]
    pub hops: u32,
    #[serde(default)]
    pub protocol: Protocol,
    #[serde(default)]
    pub parent: bool,
    pub icp_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Offramp,
    /// Any other proxy. It is only fetched from.
    Http,
}

impl Peer {
    /// Where it takes ICP queries, if it is to get them.
    pub fn icp_address(&self, cluster: &Cluster) -> Option<SocketAddr> {
        let usual = if self.protocol == Protocol::Offramp { cluster.icp_port } else { ICP_PORT };
        let port = self.icp_port.or((cluster.location == Location::Icp).then_some(usual))?;
        Some(SocketAddr::new(self.address.ip(), port))
    }
}

const fn one_hop() -> u32 {
    1
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Forwarding {
    pub mode: Mode,
    pub threshold: Threshold,
    pub max_handoffs: u32,
    pub router: Router,
    pub max_hops: u8,
    pub tables: Tables,
    #[serde(deserialize_with = "values::size")]
    pub min_size: u64,
    #[serde(deserialize_with = "values::networks")]
    pub on_net: Vec<IpNet>,
    pub counted_objects: usize,
    #[serde(deserialize_with = "values::duration")]
    pub flow_idle: Duration,
    pub thin_acks: bool,
    pub move_http2: bool,
    pub max_flows: usize,
    #[serde(deserialize_with = "values::duration")]
    pub black_hole_retry: Duration,
}

impl Default for Forwarding {
    fn default() -> Self {
        let Rules { mode, threshold, max_handoffs, min_size, router, max_hops, tables } =
            Rules::default();
        Self {
            mode,
            threshold,
            max_handoffs,
            min_size,
            router,
            max_hops,
            tables,
            on_net: Vec::new(),
            counted_objects: 1_000_000,
            flow_idle: Duration::from_secs(300),
            thin_acks: true,
            move_http2: true,
            max_flows: MAX_STEERED,
            black_hole_retry: Duration::from_secs(10),
        }
    }
}

impl Forwarding {
    pub fn rules(&self) -> Rules {
        let Self { mode, threshold, max_handoffs, min_size, router, max_hops, tables, .. } = *self;
        Rules { mode, threshold, max_handoffs, min_size, router, max_hops, tables }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Wait {
    #[serde(deserialize_with = "values::duration")]
    pub per_mb: Duration,
}

impl Default for Wait {
    fn default() -> Self {
        Self { per_mb: WaitPrice::default().0 }
    }
}

impl Wait {
    pub fn price(self) -> WaitPrice {
        WaitPrice(self.per_mb)
    }
}

/// This node's link to the Internet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Exit {
    /// In bytes a second.
    #[serde(deserialize_with = "values::some_rate")]
    pub capacity: Option<u64>,
}
