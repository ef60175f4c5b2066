//! A request's one path through a node, whatever its protocol, at an entry and at a target.
//!
//! `plan` takes it through the site's rules and `routes`, the cache and the policy, and `errand` does so on
//! another node's behalf. The `work` that they give is a reply, a `fetch` or a `relay`, which `http1`
//! or `http2` sends. `entry` may offer the connection to a `target` first. A large object goes in `legs`,
//! and may `resume` with another sender after each.

mod access_log;
mod carried;
mod customers;
mod departure;
mod drops;
pub mod entry;
mod errand;
mod exchange;
mod exit;
mod fetch;
mod http1;
mod http2;
mod invalidate;
mod legs;
mod limits;
mod load;
pub mod metrics;
mod node;
mod offering;
mod pace;
mod pages;
mod plan;
mod popularity;
pub mod preload;
mod relay;
mod resume;
pub mod routes;
mod routing;
pub mod target;
mod work;

pub use access_log::AccessLog;
pub use customers::Customers;
pub use node::Node;
pub use plan::pinned;
pub use routing::{Reach, View};
