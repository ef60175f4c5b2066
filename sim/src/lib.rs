//! The simulator, and its inputs: access logs, backbone topologies and generated workloads.
//!
//! A [`trace::Feed`] gives requests in batches, [`study`] takes each through many [`engine`]s at
//! once, and [`report`] shows the outcome.

pub mod engine;
pub mod papers;
pub mod progress;
pub mod report;
pub mod study;
mod text;
pub mod topology;
pub mod trace;
pub mod workload;
