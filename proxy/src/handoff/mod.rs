//! Moves live connections between nodes. `visit` and `place` are the entry's side, `answer`,
//! `guest` and `line` the target's.

mod answer;
mod first_flight;
mod guest;
pub mod inheritance;
mod line;
mod place;
pub mod protocol;
mod repair;
mod visit;

pub use first_flight::FirstFlight;
pub use guest::host;
pub use place::{Moved, Place};
pub use visit::Visit;
