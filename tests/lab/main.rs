//! The real binary in the lab. These tests need root.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod adaptive;
mod caching;
mod chaos;
mod commands;
mod connections;
mod console;
mod decisions;
mod failures;
mod hosts;
mod location;
mod networks;
mod operating;
mod pages;
mod restarts;
mod routing;
mod secure;
mod streams;
mod waits;
mod wire;
