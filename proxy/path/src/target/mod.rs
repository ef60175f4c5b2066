//! A node's work on the connections that entries offer it. `answer` says what it will do, `guest`
//! has the connection, and `line` the messages.

mod answer;
mod guest;
mod line;

pub use guest::host;
