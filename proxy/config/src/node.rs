//! `[node]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use crate::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub name: String,
    #[serde(default)]
    pub role: Role,
    #[serde(default, deserialize_with = "values::list")]
    pub listen: Vec<SocketAddr>,
    /// None stands for those of the default route.
    #[serde(default, rename = "public_interface", deserialize_with = "values::list")]
    pub public_interfaces: Vec<String>,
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
    /// Only TC steers.
    Off,
}

impl Default for Node {
    fn default() -> Self {
        Self {
            name: "offramp".into(),
            role: Role::Border,
            listen: Vec::new(),
            public_interfaces: Vec::new(),
            xdp_mode: XdpMode::Auto,
            workers: None,
            state_dir: default_state_dir(),
            pin_dir: default_pin_dir(),
        }
    }
}
