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

impl Node {
    /// A border with no name of its own, and every other default.
    pub(crate) fn unnamed() -> Self {
        Self {
            name: "offramp".into(),
            role: Role::Border,
            listen: Vec::new(),
            public_interface: None,
            xdp_mode: XdpMode::Auto,
            workers: None,
            state_dir: default_state_dir(),
            pin_dir: default_pin_dir(),
        }
    }
}

/// The section as a file has it. Programs build a [`Node`] field by field, so that takes no new ones.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Written {
    name: String,
    #[serde(default)]
    role: Role,
    #[serde(default, deserialize_with = "values::list")]
    listen: Vec<SocketAddr>,
    #[serde(default, deserialize_with = "values::list")]
    public_interface: Vec<String>,
    #[serde(default)]
    xdp_mode: WrittenMode,
    workers: Option<usize>,
    #[serde(default = "default_state_dir")]
    state_dir: PathBuf,
    #[serde(default = "default_pin_dir")]
    pin_dir: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum WrittenMode {
    #[default]
    Auto,
    Native,
    Generic,
    Off,
}

/// What a [`Node`] has no field for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rest {
    pub more_public_interfaces: Vec<String>,
    pub is_xdp_off: bool,
}

impl Written {
    pub fn split(self) -> (Node, Rest) {
        let Self { name, role, listen, public_interface, xdp_mode, workers, state_dir, pin_dir } =
            self;
        let mut interfaces = public_interface.into_iter();
        let public_interface = interfaces.next();
        let rest = Rest {
            more_public_interfaces: interfaces.collect(),
            is_xdp_off: xdp_mode == WrittenMode::Off,
        };
        let xdp_mode = match xdp_mode {
            WrittenMode::Auto | WrittenMode::Off => XdpMode::Auto,
            WrittenMode::Native => XdpMode::Native,
            WrittenMode::Generic => XdpMode::Generic,
        };
        (Node { name, role, listen, public_interface, xdp_mode, workers, state_dir, pin_dir }, rest)
    }
}
