//! What the messages of `offramp_session` carry between nodes. The order of variants and fields is
//! the wire format.

mod connection;
mod offer;

pub use connection::{FromClient, Http2State, Moving, ToClient};
pub use offer::{
    Answer, Head, InlineResponse, InterimHead, Leg, LegTerms, Offer, PROBE_LEN, Promise, Routing,
    Terms, Ticket, probe_body,
};

/// Names a visit among those on one link.
pub type VisitId = u64;
pub type ToTarget = offramp_session::ToTarget<Http>;
pub type ToEntry = offramp_session::ToEntry<Http>;

/// The payloads of HTTP/1 and HTTP/2.
pub struct Http;

impl offramp_session::Payloads for Http {
    type Request = Box<Offer>;
    type Interim = InterimHead;
    type Promise = Box<Promise>;
    type Refusal = (Answer, offramp_policy::Report);
    type Connection = Box<Moving>;
    type FromClient = FromClient;
    type ToClient = ToClient;
}
