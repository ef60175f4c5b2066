//! What carries a client's bytes: its socket and TLS, the bodies that go out on it, and what moves
//! it to another node.

mod body;
mod client;
mod datagrams;
pub mod datapath;
mod file;
mod first_flight;
pub mod host;
pub mod listen;
mod pipe;
pub mod probe;
mod ramp;
mod raw;
mod reader;
pub mod repair;
mod response;
mod socket;
pub mod sys;
pub mod task;
pub mod tls;
pub mod warmth;
pub mod workers;

pub use body::{Body, Download, Piece};
pub use client::{Client, Ending, Endpoints, Incoming, LINGER, REST_AFTER};
pub use datagrams::Datagrams;
pub use file::BodyFile;
pub use pipe::Pipe;
pub use reader::Reader;
pub use response::{Interim, InterimQueue, OriginError, Response, Supplier, Switched};
pub use socket::{Batch, PAUSES, Progress, Socket};
