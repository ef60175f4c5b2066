//! A request's one path through a node, whatever its protocol, at an entry and at a target.
//!
//! `plan` takes it through the site's rules, the cache and the policy, and `errand` does so on
//! another node's behalf. The `work` that they give is a reply, a `fetch` or a `relay`, which `http1`
//! or `http2` sends. `entry` may offer the connection to a `target` first.

mod access_log;
pub mod entry;
mod errand;
mod exchange;
mod fetch;
mod http1;
mod http2;
mod invalidate;
mod load;
pub mod metrics;
mod node;
mod pages;
mod plan;
mod popularity;
mod relay;
mod routing;
pub mod target;
mod work;

pub use access_log::AccessLog;
pub use node::Node;
pub use plan::pinned;
pub use routing::{Reach, View};
