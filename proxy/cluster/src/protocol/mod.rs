//! The handoff protocol, with no I/O. docs/architecture.md draws it.
//!
//! A *visit* is one client connection's stay at one target, from the offer to the close or the
//! return. Each end keeps a state machine for it, and acts only on the messages that the machine
//! accepts. The machines exist to keep one rule: at most one node may send on a connection.

mod custody;
mod messages;
mod states;
pub mod streams;

pub use custody::{EntryCustody, TargetCustody};
pub use messages::{
    Answer, InlineResponse, InterimHead, Leg, LegTerms, Offer, PROBE_LEN, Promise, Ready, Routing,
    Terms, Ticket, ToEntry, ToTarget, VisitId, probe_body,
};
pub use states::{EntryState, TargetState};

#[cfg(test)]
mod tests;
