//! Every forwarding decision. Nothing here does I/O or reads a clock, and all chance is seeded, so
//! the proxy and the simulator run the same code. docs/routing.md states each rule.
//!
//! A caller describes a [`Miss`] and what is [`Held`], and [`Policy::plan`] answers with a [`Plan`].
//! A [`Search`] takes an offer from node to node, and ends in a [`RouteFeedback`] for each.

mod costs;
mod held;
mod miss;
mod misses;
mod moves;
mod object;
mod plan;
mod policy;
mod references;
mod routers;
mod rules;
mod search;
mod slices;
mod summary;
mod threshold;
mod wait;

pub use costs::{Costs, Delivery};
pub use held::Held;
pub use miss::{Miss, Neighbour, NodeId, OVERLOADED, Prefix, Subject};
pub use moves::{Elsewhere, Holder, MoveRules, Remedies, Remedy, Waiting};
pub use object::{Facts, ObjectId};
pub use plan::{Explanation, Fetch, FetchReason, Offer, Plan, ReadAhead, Score, Source, Topic};
pub use policy::{Policy, Step};
pub use rules::{Mode, Router, Rules, Tables, Threshold};
pub use search::{LookupMode, Report, RouteFeedback, Search};
pub use slices::Extent;
pub use summary::{Delta, Holdings, Summary};
pub use wait::{Trips, WaitPrice};
