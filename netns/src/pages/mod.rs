//! Replays recorded page loads in Chromium, through the lab.
//!
//! A [`Recording`] is read from a file, and a [`Page`] makes lab objects of it. [`Replay`] loads
//! that in a new lab for each [`Variant`], and [`report`] shows the [`Run`]s.

mod browser;
mod meter;
mod page;
mod recording;
mod replay;
pub mod report;
mod run;
mod server;
mod warm;

pub use page::Page;
pub use recording::{Recording, Skip, Skipped};
pub use replay::Replay;
pub use run::{NodeShare, Run, Sent, Variant};
