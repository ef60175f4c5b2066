//! Sends responses on a connection whose socket is at this node.

mod gauge;
pub mod http1;
pub mod http2;

pub use gauge::Gauge;
