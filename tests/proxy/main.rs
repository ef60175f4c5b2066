//! The real binary as a plain cache, on loopback. These tests need no privileges.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod caching;
mod node;
mod operating;
mod relaying;
