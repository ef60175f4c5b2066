//! A handoff's two state machines, with no I/O and no clock. docs/architecture.md draws the lifecycle.
//!
//! An [`entry::EntrySession`] follows one client connection, and a [`target::TargetSession`] one visit of
//! it at a target. Each takes events by `handle`, and gives what its driver must do by `poll_action`.
//! A driver performs all actions before it passes on the next message.
//!
//! A connection has streams, and HTTP/1 is the case of one stream at a time. Requests, responses and the
//! connection's own state are [`Payloads`], which the machines do not look into.

mod cause;
pub mod entry;
mod messages;
pub mod target;

pub use cause::Cause;
pub use messages::{End, OfferId, Payloads, Progress, Ready, Stage, StreamId, ToEntry, ToTarget};
