//! The running node. A request goes one way: `http` -> site rules -> `cache` -> `routing` ->
//! serve, fetch, or `handoff`. `border` walks it through those steps.

mod access_log;
mod admin;
mod border;
mod cache;
mod cluster;
pub mod config;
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
mod problem;
mod routing;
mod server;
mod sys;
mod tls;
mod trends;

pub use admin::AdminClient;
#[cfg(fuzzing)]
pub use http::properties::check as check_parsers;
pub use problem::Problem;
pub use server::{check, detach, run};
