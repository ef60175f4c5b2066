//! Lists in which a lookup takes about as long however many entries they have.

mod globs;
mod guards;
mod hosts;
mod networks;
mod paths;
mod prefixes;

pub use globs::{Globs, glob};
pub use guards::{Guards, fold_case};
pub use hosts::HostMap;
pub use networks::Networks;
pub use paths::{PathPatterns, first_match};
pub(crate) use paths::{climbs, has_one_reading, normal_path, readings};

#[cfg(test)]
mod tests;
