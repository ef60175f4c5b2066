//! A node's work on the connections that entries offer it. `answer` says what it will do, and
//! `socket` takes a connection over. For HTTP/1, `guest` has the connection and `line` the messages.
//! For HTTP/2, `host` has the connection and `hosted` the streams.

mod answer;
mod guest;
mod host;
mod hosted;
mod line;
mod socket;

pub use guest::host;
pub use host::host_streams;
