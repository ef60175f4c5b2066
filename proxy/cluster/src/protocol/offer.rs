//! An offer of a request to a target, and the answers to it.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use bytes::Bytes;
use http::StatusCode;
use offramp_cache::Span;
use offramp_http::fields::Pairs;
use offramp_http::http2::PackedRequest;
use offramp_http::{Fields, Rejection, Request, ResponseHead};
use offramp_policy::{Facts, FetchReason, LookupMode, NodeId, Report};
use offramp_transport::Endpoints;
use serde::{Deserialize, Serialize};

use crate::NamedSite;

const MAX_INTERIM: usize = 16 << 10;

/// Names a response that waits at a target. A target never gives the same one twice.
pub type Ticket = u64;

#[derive(Serialize, Deserialize)]
pub struct Offer {
    /// `None` stands for the request that the target has read from its HTTP/1 connection.
    pub request: Option<(Endpoints, Head)>,
    pub terms: Terms,
}

/// A request's head. Its variant is the protocol of the visit.
#[derive(Serialize, Deserialize)]
pub enum Head {
    Http1(Bytes),
    Http2(PackedRequest),
}

impl Head {
    pub fn of(request: &Request, is_http2: bool) -> Self {
        if is_http2 {
            Self::Http2(PackedRequest::of(request))
        } else {
            Self::Http1(request.for_peer())
        }
    }

    /// `header_count` is the limit on a client's fields.
    pub fn unpack(self, header_count: usize) -> Result<Request, Rejection> {
        match self {
            // A head that a node has written may have a `Connection` field of that node's.
            Self::Http1(head) => Request::parse(&head, header_count + 1),
            Self::Http2(packed) => packed.unpack(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub lookup_mode: LookupMode,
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
    /// As the entry logs it.
    #[serde(with = "postcard::fixint::le")]
    pub id: u64,
    /// Its site, or its route there.
    pub site: NamedSite,
    /// The address that it came from, which the PROXY protocol may have told, and the client's behind any
    /// trusted proxies. `None` if both are that of the connection's other end.
    pub addresses: Option<[IpAddr; 2]>,
    /// Whether that client has used TLS.
    pub is_secure: bool,
    /// The lines that have been made for its response.
    pub made: Pairs,
}

impl Terms {
    /// For the whole response, however short.
    pub fn new(lookup_mode: LookupMode) -> Self {
        Self {
            lookup_mode,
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

/// What a target answers if it does not take the connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Inline(InlineResponse, FetchReason),
    /// The response is too long for the control connection, so claim it on the other.
    Parked(Ticket, FetchReason),
    /// It has no response.
    Refused(FetchReason),
    /// It has no response, but that node may have one.
    Referred(NodeId),
}

/// The response that a target would send.
#[derive(Serialize, Deserialize)]
pub struct Promise {
    /// By this, the entry can claim the response once it has been surrendered.
    pub ticket: Ticket,
    /// Where the client's packets must be steered.
    pub alias: SocketAddr,
    pub status: u16,
    pub facts: Facts,
    /// Set only under [`LegTerms`].
    pub leg: Option<Leg>,
    pub report: Report,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InlineResponse {
    pub status: u16,
    pub fields: Pairs,
    pub body: Bytes,
}
