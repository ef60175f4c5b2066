//! Every forwarding decision. Nothing here does I/O or reads a clock, and all chance is seeded, so
//! the proxy and the simulator run the same code. docs/routing.md states each rule.
//!
//! A caller describes a [`Miss`], and a [`Policy`] answers with a [`Decision`]. A [`Search`] takes
//! the offer from node to node, and ends in a [`Lesson`] for each. A response with a large object is
//! decided in [`Leg`]s.

mod costs;
mod decision;
mod miss;
mod misses;
mod moves;
mod object;
mod policy;
mod references;
mod routers;
mod rules;
mod search;
mod slices;
mod summary;
mod wait;

pub use costs::{Costs, Delivery};
pub use decision::{Decision, Explanation, FetchReason, Score, Source, Topic};
pub use miss::{Miss, Neighbour, NodeId, OVERLOADED, Prefix, Subject};
pub use moves::{Elsewhere, Holder, MoveRules, Remedies, Remedy, Waiting};
pub use object::{Facts, ObjectId};
pub use policy::{Leg, Policy, Step};
pub use rules::{Mode, Router, Rules, Tables, Threshold};
pub use search::{Errand, Lesson, Report, Search};
pub use slices::Extent;
pub use summary::{Delta, Holdings, Summary};
pub use wait::{Trips, WaitPrice, Waits};
