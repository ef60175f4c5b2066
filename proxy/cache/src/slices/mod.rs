//! Large objects. An `outline` has the head, and each slice is an entry of its own. The `catalog`
//! knows which are here. A `reader` gives one range, and starts a `run` for what that lacks. Other
//! readers find a run's slices among the `arrivals`. `version` finds a server with the outline's
//! version, and `rescue` finishes a response when none has it.

mod arrivals;
mod catalog;
mod outline;
mod reader;
mod rescue;
mod run;
mod version;

pub(crate) use arrivals::Arrivals;
pub(crate) use catalog::Catalog;
pub use outline::Outline;
pub(crate) use rescue::Digests;
pub(crate) use run::Tap;
pub(crate) use version::ask_other_servers;

/// Why a slice could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The object is another by now, and its outline has been removed.
    Changed,
    Unavailable,
}
