//! Recorded page loads.

mod recording;

pub use recording::{Recording, Skip, Skipped};
