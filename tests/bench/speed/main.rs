//! Offramp beside nginx, HAProxy, Varnish, Traffic Server, h2o and nftables.
//! docs/performance.md has the method.
#![allow(clippy::unwrap_used)]

#[path = "../../support/mod.rs"]
mod support;

mod access_log;
mod arguments;
mod browser;
mod client;
mod comparison;
mod curl;
mod figures;
mod h2load;
mod handoff;
mod handshakes;
mod idle;
mod lists;
mod meter;
mod routes;
mod rows;
mod scale;
mod servers;
mod sets;
mod slices;
mod stage;
mod steering;
mod table;
mod tls;
mod turns;
mod video;
mod workers;
mod wrk;

/// All but the main table.
const PARTS: [(&str, fn()); 14] = [
    ("sets", sets::run),
    ("slices", slices::run),
    ("readers", video::readers),
    ("viewers", video::viewers),
    ("workers", workers::run),
    ("idle", idle::run),
    ("lists", lists::run),
    ("routes", routes::run),
    ("cost", handoff::cost),
    ("delay", handoff::delay),
    ("rate", handoff::rate),
    ("steering", steering::run),
    ("nodes", scale::nodes),
    ("objects", scale::objects),
];

fn main() {
    let arguments = arguments::given();
    assert!(std::thread::available_parallelism().unwrap().get() >= 2, "this needs two cores");
    meter::open_files();
    if !arguments.rows.is_empty() {
        table::run(&arguments.rows);
    }
    for part in &arguments.parts {
        part();
    }
}
