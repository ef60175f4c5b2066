//! Offramp beside nginx, HAProxy, Varnish and nftables. docs/performance.md has the method.
#![allow(clippy::unwrap_used)]

#[path = "../../support/mod.rs"]
mod support;

mod figures;
mod handoff;
mod idle;
mod meter;
mod scale;
mod servers;
mod serving;
mod steering;
mod wrk;

const PARTS: [(&str, fn()); 12] = [
    ("hits", serving::hits),
    ("sets", serving::sets),
    ("tls", serving::tls),
    ("relay", serving::relay),
    ("workers", serving::workers),
    ("idle", idle::run),
    ("cost", handoff::cost),
    ("delay", handoff::delay),
    ("rate", handoff::rate),
    ("steering", steering::run),
    ("nodes", scale::nodes),
    ("objects", scale::objects),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    assert!(std::thread::available_parallelism().unwrap().get() >= 2, "this needs two cores");
    meter::open_files();
    for (name, part) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|other| other == name) {
            part();
        }
    }
}
