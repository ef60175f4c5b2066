//! The running node: `server` starts and stops it, and `admin` is its API and console. The crates
//! in the folders beside this one are the floors below, which docs/architecture.md lists.

mod acme;
mod admin;
mod server;
mod signer;

pub use admin::AdminClient;
#[cfg(fuzzing)]
pub use offramp_cache::properties::check as check_parsers;
pub use offramp_config::Problem;
pub use server::{check, detach, run, take_over, upgrade};

/// The config file's schema. docs/configuration.md describes every key.
pub mod config {
    pub use offramp_config::{
        Access, Admin, Announce, Balance, Cache, Cluster, Config, Errors, Exit, Forwarding,
        HostPattern, Limits, Location, Log, LogFormat, Node, OnNet, OriginUrl, PathPatterns, Peer,
        Protocol, QueryString, Role, Secret, Site, Tls, Wait, XdpMode, glob, parse_rate,
    };
}
pub use signer::Signer;
