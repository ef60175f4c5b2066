//! The links between nodes. A border dials each of its peers twice: a control connection for
//! visits and summaries, and a bulk one for long bodies, so that the first never waits on them.

mod bulk;
mod exit_watch;
mod listener;
mod peer;
mod peers;
mod purges;
mod secure;
mod session;
mod summaries;
mod wire;

pub use bulk::{Parked, Parking};
pub use listener::{Caller, serve};
pub use peer::Peer;
pub use peers::Peers;
pub use purges::{PurgeLink, PurgeLinks};
pub use secure::Credentials;
pub use session::Session;
pub use summaries::Publisher;
pub use wire::wire_len;
