//! The inputs of an experiment: access logs, backbone topologies and generated workloads.

pub mod topology;
pub mod trace;
pub mod workload;
