//! The real binary as a plain cache on loopback, and as the simulator. These tests need no privileges.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod acme;
mod admin;
mod caching;
mod clock_steps;
mod collapsing;
mod compression;
mod directory;
mod disk;
mod draining;
mod durability;
mod editing;
mod error_lifetimes;
mod fleet;
mod grpc;
mod guards;
mod heads;
mod http2;
mod joining;
mod leaving;
mod limits;
mod links;
mod logins;
mod logs;
mod long_polls;
mod missed_purges;
mod operating;
mod origins;
mod parts;
mod passing;
mod personal;
mod preloading;
mod public_urls;
mod purging;
mod ranges;
mod refusals;
mod relaying;
mod rollbacks;
mod routes;
mod saved_files;
mod secrets;
mod sharing;
mod signing;
mod simulating;
mod slices;
mod spellings;
mod succession;
mod tails;
mod terminal;
mod tls;
mod trailers;
mod workers;
