//! The running node: `server` starts and stops it, and `admin` is its API and console. The crates
//! in the folders beside this one are the floors below, which docs/architecture.md lists.

mod acme;
mod admin;
pub mod config;
mod server;
mod signer;

pub use admin::AdminClient;
#[cfg(fuzzing)]
pub use offramp_cache::properties::check as check_parsers;
pub use server::{check, detach, run, upgrade};

pub use signer::sign;
