//! What the two ends of an HTTP/2 connection's visit say.
//! Such a visit lasts for as long as the target has the connection, or a response for it.

use std::time::Duration;

use bytes::Bytes;
use offramp_http::fields::Pairs;
use offramp_http::http2::{ErrorCode, PackedRequest, StreamId};
use offramp_policy::Report;
use offramp_transport::repair::Snapshot;
use serde::{Deserialize, Serialize};

use super::{Answer, InterimHead, Leg, Terms};

/// Names one move to a target. Each is good once, and the next is one higher.
pub type Pass = u64;

/// From the entry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Offer {
        stream: StreamId,
        request: PackedRequest,
        terms: Terms,
    },
    /// Take the connection, and send all responses that are ready.
    Take {
        pass: Pass,
        connection: Box<Moving>,
    },
    /// Give the connection back when there is nothing to send, or after this at the latest.
    Recall {
        within: Duration,
    },
    /// Do not send this response, or no more of it. It is about to be claimed.
    Surrender(StreamId),
    Forget(StreamId),
    /// The field block of a 1xx response.
    Interim(StreamId, Bytes),
    /// Send a response of the entry's. `head` is its field block, unless that has been sent.
    Carry {
        stream: StreamId,
        head: Option<Bytes>,
        left: Option<u64>,
    },
    Piece(StreamId, Bytes),
    /// A carried body of unknown length is whole.
    End(StreamId),
    Cut(StreamId, ErrorCode),
    /// They come before a carried body's end.
    Trailers(StreamId, Pairs),
    /// A carried body has no more for now, and its stream stays open.
    Pause(StreamId),
}

/// From the target.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    /// A response is ready, and has begun if the connection is here and staying.
    Ready {
        stream: StreamId,
        ready: super::Ready,
        report: Report,
        len: Option<u64>,
        has_begun: bool,
        pass: Pass,
        leg: Option<Leg>,
    },
    /// Any other answer to an offer.
    Declined {
        stream: StreamId,
        answer: Answer,
        report: Report,
    },
    /// Every response that was ready has begun.
    Taken,
    /// Nothing was sent on the connection, and the responses are still ready.
    NotTaken(Pass),
    /// The client has opened a stream. The error is the status that it must get.
    Request {
        stream: StreamId,
        request: Result<PackedRequest, u16>,
        has_body: bool,
    },
    Data {
        stream: StreamId,
        bytes: Bytes,
        is_last: bool,
    },
    Reset(StreamId),
    /// The client has room again for a response that had none when the connection came.
    Unblocked(StreamId),
    /// More has come of a response that was [starved](Stage::Starved).
    Refilled(StreamId),
    Sent(Progress),
    /// `progress` lists every response that has begun and not ended, the carried ones too.
    Returned {
        pass: Pass,
        progress: Vec<Progress>,
        connection: Box<Moving>,
    },
    /// They end a request's body.
    Trailers(StreamId, Pairs),
    /// From a target that cannot send it.
    Interim(StreamId, InterimHead),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub stream: StreamId,
    /// Of the body, by this node.
    pub sent: u64,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Sending,
    /// It waits for its source.
    Starved,
    /// Whole or not.
    Ended,
    /// The rest is for the entry to decide.
    Paused,
}

/// An HTTP/2 connection between two holders.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moving {
    /// As `offramp_http::http2::Connection` exports it.
    pub machine: Bytes,
    /// What that has said, and the last holder has not sent.
    pub frames: Bytes,
    pub snapshot: Snapshot,
}
