//! The running node. A request goes one way: `http` -> site rules -> `cache` -> `routing` ->
//! serve, fetch, or `handoff`. `border` walks it through those steps.

mod access_log;
mod admin;
mod border;
mod cache;
mod cluster;
mod datapath;
mod editor;
mod exchange;
mod handoff;
mod http;
mod listen;
mod location;
mod metrics;
mod node;
mod origin;
mod routing;
mod server;
mod sys;
mod tls;
mod trends;

pub use admin::AdminClient;
#[cfg(fuzzing)]
pub use http::properties::check as check_parsers;
pub use offramp_config::Problem;
pub use server::{check, detach, run};

/// The config file's schema. docs/configuration.md describes every key.
pub mod config {
    pub use offramp_config::{
        Access, Admin, Balance, Cache, Cluster, Config, Errors, Forwarding, HostPattern, Limits,
        Location, Log, LogFormat, Node, OriginUrl, PathPatterns, Peer, Protocol, QueryString, Role,
        Secret, Site, Tls, XdpMode, glob,
    };
}
