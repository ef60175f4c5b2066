//! HTTP's messages, and both of its protocols. Nothing here does I/O: bytes and time go in, and
//! events and bytes come out.

mod cache_status;
mod claims;
pub mod fields;
pub mod forwarded;
pub mod http1;
pub mod http2;
mod name;
mod request;
mod response;
mod template;

pub use cache_status::{CacheOutcome, CacheStatus, Edits, Signature};
pub use fields::Fields;
pub use name::{Name, Names};
pub use request::{Framing, Rejection, Request};
pub use response::{Delimiter, ResponseHead, View};
pub use template::Template;
