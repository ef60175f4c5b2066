//! The real binary as a plain cache on loopback, and as the simulator. These tests need no privileges.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod admin;
mod caching;
mod collapsing;
mod disk;
mod editing;
mod heads;
mod http2;
mod logins;
mod operating;
mod origins;
mod passing;
mod purging;
mod ranges;
mod relaying;
mod simulating;
mod tls;
mod workers;
