//! Lists in which a lookup takes about as long however many entries they have.

mod globs;
mod hosts;
mod networks;
mod paths;

pub use globs::{Globs, glob};
pub use hosts::HostMap;
pub use networks::Networks;
pub use paths::{PathPatterns, first_match};

#[cfg(test)]
mod tests;
