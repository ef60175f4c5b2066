//! HTTP/1.1 (RFC 9112): heads in and out, in both directions, and the ends of bodies.

mod chunked;
mod mend;
mod request;
mod response;
mod write;

pub use chunked::{Decoded, Decoder, Malformed, last_chunk};
pub use request::HeadReader;
pub use response::{ReceivedHead, take_response};
pub use write::Onward;
