//! The real binary in the lab. These tests need root.
//!
//! The lab's links run on the CPU, so beside a busy test an exit is really slow, and the router
//! `adaptive` leaves it. A test that counts that router's choices has `#[ignore]`, and runs alone.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod acme;
mod adaptive;
mod anycast;
mod borders;
mod caching;
mod chaos;
mod commands;
mod connections;
mod console;
mod decisions;
mod failures;
mod films;
mod hosts;
mod leaving;
mod location;
mod measures;
mod names;
mod networks;
mod operating;
mod pages;
mod parts;
mod probes;
mod records;
mod restarts;
mod routes;
mod routing;
mod secure;
mod shield;
mod sites;
mod slices;
mod streams;
mod succession;
mod twins;
mod waits;
mod wire;
