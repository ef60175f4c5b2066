//! Every forwarding decision. Nothing here does I/O or reads a clock, so the proxy and the
//! simulator run the same code.

mod decision;
mod misses;
mod object;
mod summary;

pub use decision::{
    Candidate, Decision, FetchReason, Miss, Mode, NodeId, Origin, Policy, Rules, Source,
};
pub use object::{Facts, ObjectId};
pub use summary::{Delta, Holdings, Summary};
