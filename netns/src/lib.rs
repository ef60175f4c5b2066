//! The lab: an ISP in network namespaces, with real nodes on real links.
//!
//! A `Plan` lays the hosts out, `keeper` holds their namespaces, `wiring` connects them, and
//! `Lab` starts and finds what runs in them.

mod bird;
mod certificates;
pub mod client;
mod console;
pub mod content;
pub mod demo;
pub mod faults;
pub mod keeper;
mod lab;
mod links;
pub mod multiplex;
pub mod namespace;
mod nodes;
pub mod origin;
pub mod pages;
mod plan;
pub mod replay;
pub mod report;
mod sys;
mod wiring;

pub use lab::{Lab, Options, Process, installed};
pub use links::{LinkBytes, backbone_bytes};
pub use plan::{Border, Dual, LinkKind, Plan};
