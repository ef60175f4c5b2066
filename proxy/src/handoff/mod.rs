//! Moves live connections between nodes. `visit` and `place` are the entry's side, `answer`,
//! `guest` and `line` the target's.

mod answer;
mod guest;
mod line;
mod place;
pub mod protocol;
mod repair;
mod visit;

pub use guest::host;
pub use place::{Moved, Place};
pub use visit::Visit;
