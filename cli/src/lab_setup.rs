//! The flags that every command which builds a lab takes.

use anyhow::Result;
use clap::Args;
use offramp_netns::Options;
use offramp_netns::origin::Origin;

use crate::inputs::Backbone;

#[derive(Args)]
pub struct Setup {
    #[command(flatten)]
    backbone: Backbone,
    /// The origin's node in the topology
    #[arg(long, value_name = "NODE")]
    origin_node: Option<String>,
    /// `built-in`, `nginx`, or a shell command that listens on $PORT. A node's name stands for --origin-node
    #[arg(long, default_value = "built-in")]
    origin: Origin,
    /// How the borders attach XDP
    #[arg(long, value_name = "MODE", value_parser = ["auto", "native", "generic", "off"])]
    xdp_mode: Option<String>,
    /// Change every node's config, or one node's, such as cache.memory=1GiB or west:forwarding.threshold=0
    #[arg(long = "set", value_name = "[NODE:]KEY=VALUE")]
    settings: Vec<String>,
}

impl Setup {
    pub fn options(self, name: String) -> Result<Options> {
        let Self { backbone, origin_node, origin, xdp_mode, mut settings } = self;
        settings.extend(xdp_mode.map(|mode| format!("node.xdp_mode={mode}")));
        // `offramp sim` calls the node --origin, and its flags should work here too.
        let (topology, origin) = match (&origin, origin_node) {
            (Origin::Command(name), None) if backbone.topology.is_some() => {
                match backbone.load(Some(name.clone())) {
                    Ok(topology) => (topology, Origin::BuiltIn),
                    Err(error) => (backbone.load(None).map_err(|_| error)?, origin),
                }
            }
            (_, origin_node) => (backbone.load(origin_node)?, origin),
        };
        let binary = std::env::current_exe()?;
        Ok(Options { name, binary, topology, origin, root: None, settings })
    }
}
