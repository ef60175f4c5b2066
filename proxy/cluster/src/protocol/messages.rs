//! What the two ends of a visit say. The order of variants and fields is the wire format.

use std::net::SocketAddr;

use bytes::Bytes;
use offramp_policy::{Errand, Facts, FetchReason, NodeId, Report};
use serde::{Deserialize, Serialize};

use super::streams::{News, Order};
use offramp_http::fields::Pairs;
use offramp_transport::Endpoints;
use offramp_transport::repair::Snapshot;

/// Names a visit among those on one link.
pub type VisitId = u64;
/// Names a response that waits at a target. A target never gives the same one twice.
pub type Ticket = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToTarget {
    Offer(Offer),
    /// Take the connection, and send the response that `ticket` names.
    Move {
        ticket: Ticket,
        snapshot: Snapshot,
    },
    /// An offer of the request that the target has just reported.
    Again(Terms),
    /// Give the connection back.
    Recall,
    /// Close the connection when the present response ends.
    Release,
    /// Forget the visit. If the connection is there, reset it.
    Cancel,
    /// Starts an HTTP/2 connection's visit.
    Open(Endpoints),
    Streams(Order),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub head: Bytes,
    pub endpoints: Endpoints,
    pub terms: Terms,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub errand: Errand,
    /// The smallest body worth a handoff. `None` asks for the body whatever its size: a fetch.
    pub min_size: Option<u64>,
    /// The conditions under which the entry's stale copy would do. Then the answer is a 304.
    pub validators: Pairs,
    /// The client is a trusted proxy, so what it says of its own client stands.
    pub is_trusted: bool,
    /// Set for an HTTP/2 connection that moves whole, as in version 1. The entry will not see its later
    /// requests, so this is a digest of the lists that the target must have too, or 0.
    pub http2: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToEntry {
    Answer(Answer, Report),
    /// The connection could not be restored, and nothing was sent on it. The ticket still holds.
    NotTaken,
    /// The head of the client's next request.
    Next(Bytes),
    Returned(Snapshot),
    /// The client has acknowledged the close.
    Closed,
    /// The target has given the connection up, and its reset may not have arrived.
    Aborted,
    Streams(News),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Ready(Ready),
    /// The connection is here already, and the response is on its way.
    Serving(Promise),
    /// No handoff; here is the response.
    Inline(InlineResponse, FetchReason),
    /// No handoff; the response is too long for this channel, so claim it on the other.
    Parked(Ticket, FetchReason),
    /// No response either.
    Refused(FetchReason),
    /// No response, but that node may have one.
    Referred(NodeId),
}

/// Steer the client's packets to `alias`, and move the connection.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ready {
    pub ticket: Ticket,
    pub alias: SocketAddr,
    pub promise: Promise,
}

/// The response that a target is about to send.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Promise {
    pub status: u16,
    pub facts: Facts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InlineResponse {
    pub status: u16,
    pub fields: Pairs,
    pub body: Bytes,
}
