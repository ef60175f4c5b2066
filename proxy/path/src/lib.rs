//! A request's one path through a node, whatever its protocol, at an entry and at a target.
//!
//! Each folder uses only those below it in this list:
//!
//! - `entry` and `target` run a client's connection, and move it between nodes.
//! - `serve` sends responses over HTTP/1 and HTTP/2.
//! - `plan` decides a request: the site's rules, the cache, then the policy.
//! - `fetch` gets a response from a peer or the origin.
//! - `request` is one request's state, its route and its record.
//! - `node` is what all requests share.

pub mod entry;
mod fetch;
mod node;
mod plan;
mod request;
mod serve;
pub mod target;

pub use fetch::{Reach, View, Wanted, preload};
pub use node::access_log::AccessLog;
pub use node::customers::Customers;
pub use node::{Node, metrics};
pub use plan::pinned;
pub use request::routes;
