//! The real binary in the lab. These tests need root.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod adaptive;
mod caching;
mod commands;
mod connections;
mod decisions;
mod failures;
mod hosts;
mod location;
mod routing;
mod wire;
