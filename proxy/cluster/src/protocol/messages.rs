//! What the two ends of a visit say. The order of variants and fields is the wire format.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use bytes::Bytes;
use http::StatusCode;
use offramp_policy::{Errand, Facts, FetchReason, NodeId, Report};
use serde::{Deserialize, Serialize};

use super::streams::{News, Order};
use crate::NamedSite;
use offramp_cache::Span;
use offramp_http::fields::Pairs;
use offramp_http::{Fields, ResponseHead};
use offramp_transport::Endpoints;
use offramp_transport::repair::Snapshot;

const MAX_INTERIM: usize = 16 << 10;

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

impl ToTarget {
    /// The one that it names, if it is an offer.
    pub(crate) fn site(&mut self) -> Option<&mut NamedSite> {
        match self {
            Self::Offer(Offer { terms, .. })
            | Self::Again(terms)
            | Self::Streams(Order::Offer { terms, .. }) => Some(&mut terms.routing.as_mut()?.site),
            _ => None,
        }
    }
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
    /// Set if the target may send less than all of a response that has a [`Span`].
    pub leg: Option<Box<LegTerms>>,
    /// An HTTP/1 connection is to close after this response.
    pub is_last: bool,
    /// The response is to be [`PROBE_LEN`] bytes of the target's own.
    pub is_probe: bool,
    /// Only a probe has none.
    pub routing: Option<Box<Routing>>,
}

/// What the entry's config has made of a request, beyond what its head says.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Routing {
    /// Its site, or its route there.
    pub site: NamedSite,
    /// The address that it came from, which the PROXY protocol may have told.
    pub source: IpAddr,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    /// Whether that client has used TLS.
    pub is_secure: bool,
    /// The lines that have been made for its response.
    pub made: Pairs,
    /// In place of the head that the target has read from the connection, and has reported.
    pub head: Option<Bytes>,
}

impl Terms {
    /// For the whole response, however short.
    pub fn new(errand: Errand) -> Self {
        Self {
            errand,
            min_size: Some(0),
            validators: Vec::new(),
            is_trusted: false,
            leg: None,
            is_last: false,
            is_probe: false,
            routing: None,
        }
    }
}

/// It is longer than any first window, so it arrives only if acknowledgements reach the target.
pub const PROBE_LEN: usize = 256 << 10;

pub fn probe_body() -> Bytes {
    (0..PROBE_LEN as u32 / 4).flat_map(u32::to_be_bytes).collect()
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LegTerms {
    /// The offset in the object at which to pause.
    pub until: Option<u64>,
    /// A copy of any other version will not do.
    pub version: Option<u64>,
    /// The response has begun, and these bytes are left. No head is sent.
    pub rest: Option<Range<u64>>,
    /// The offset at which it began.
    pub begun_at: Option<u64>,
}

/// What a target will send of a response that others could go on with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leg {
    pub span: Span,
    /// The offset at which it pauses or ends.
    pub until: u64,
}

impl Leg {
    pub fn bytes(&self) -> Range<u64> {
        self.span.range.start..self.until.max(self.span.range.start)
    }

    pub fn size(&self) -> u64 {
        self.until.saturating_sub(self.span.range.start)
    }

    pub fn is_last(&self) -> bool {
        self.until >= self.span.range.end
    }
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
    /// It comes before the answer to an offer.
    Interim(InterimHead),
    /// It comes before *ready* or *serving*. This and the next two are sent only under [`LegTerms`].
    Leg(Leg),
    /// The target has sent this many bytes of the leg, and waits for a decision on the rest.
    Paused(u64),
    /// The connection ends after this many.
    Cut(u64),
}

/// A 1xx response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InterimHead {
    status: u16,
    fields: Pairs,
}

impl InterimHead {
    /// `None` if it is too long for the control connection.
    pub fn of(head: &ResponseHead) -> Option<Self> {
        let packed = Self { status: head.status.as_u16(), fields: head.fields().to_pairs() };
        (crate::wire_len(&packed) <= MAX_INTERIM).then_some(packed)
    }

    pub fn unpack(self) -> Option<ResponseHead> {
        let status = StatusCode::from_u16(self.status).ok().filter(StatusCode::is_informational)?;
        Some(ResponseHead::new(status, Fields::from_pairs(self.fields)?))
    }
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
