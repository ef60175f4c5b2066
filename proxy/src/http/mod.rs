//! HTTP/1.1 towards clients. It is our own loop because a handoff must own the socket and the
//! unread bytes, and must stop right after a request's head.

mod body;
mod chunked;
mod client;
pub mod fields;
mod request;
mod response;
mod socket;
mod upload;

pub use body::Body;
pub use client::{Client, Ending, Endpoints, Incoming};
pub use request::Request;
pub use response::{CacheStatus, Response, error_response};
pub use socket::Socket;
