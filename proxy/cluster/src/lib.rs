//! The links between nodes. A border dials each of its peers twice: a control connection for
//! visits and summaries, and a bulk one for long bodies, so that the first never waits on them.

pub mod admin;
mod array;
mod bulk;
mod caller;
mod carriage;
pub mod census;
mod contact;
mod exit_watch;
mod link;
mod listener;
pub mod location;
mod peer;
mod peers;
pub mod protocol;
mod purges;
mod round_trip;
mod secure;
mod session;
mod sites;
mod summaries;
mod wire;

pub use array::{Array, Means};
pub use bulk::{Parked, Parking, Reserved};
pub use caller::{Caller, IncomingVisit};
pub use listener::{Handler, serve};
pub use peer::Peer;
pub use peers::Peers;
pub use purges::{PurgeLink, PurgeLinks};
pub use session::{Heard, Session, Visit};
pub use sites::{CheckedSites, NamedSite};
pub use summaries::Publisher;
pub use wire::{PACKET_OVERHEAD, wire_len};
