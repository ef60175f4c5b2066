//! The host's network, as netlink shows it: interfaces, routes and connection tracking.

mod announcement;
mod conntrack;
mod events;
pub(crate) mod filters;
mod links;
mod netlink;
mod preflight;
mod routes;
mod survey;

pub use announcement::Announcement;
pub use conntrack::Conntrack;
pub use events::Events;
pub use links::{Framing, Link};
pub use preflight::{PLAIN_CACHE, inspect, privileges};
pub use routes::{LOOPBACK, Routes, prefixes_in};
pub use survey::Survey;
