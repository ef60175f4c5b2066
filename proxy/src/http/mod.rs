//! HTTP/1.1 towards clients. It is our own loop because a handoff must own the socket and the
//! unread bytes, and must stop right after a request's head. `http2` runs the h2 crate on
//! the same socket.

mod body;
mod chunked;
mod client;
pub mod fields;
mod file;
pub mod forwarded;
pub mod http2;
mod pages;
mod pipe;
mod plain;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod request;
mod response;
mod send;
mod socket;
mod tunnel;
mod upload;
pub mod upstream;

pub use body::{Body, Piece};
pub use client::{Client, Endpoints, Incoming};
pub use file::BodyFile;
pub use pages::error_page;
pub use pipe::Pipe;
pub use plain::PlainGet;
pub use request::{Rejection, Request};
pub use response::{CacheStatus, Encoded, Response, encode_hit};
pub use send::{Ending, Interim, Prepared, Sent, send, with_interim};
pub use socket::Socket;
