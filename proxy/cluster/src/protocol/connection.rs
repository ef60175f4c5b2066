//! A client's connection as it moves, and what passes between its entry and its holder.

use bytes::Bytes;
use offramp_http::fields::Pairs;
use offramp_http::http2::{ErrorCode, StreamId};
use offramp_transport::repair::Snapshot;
use serde::{Deserialize, Serialize};

use super::Head;

/// A connection between two holders.
#[derive(Clone, Serialize, Deserialize)]
pub struct Moving {
    pub snapshot: Snapshot,
    pub http2: Option<Http2State>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Http2State {
    /// As `offramp_http::http2::Connection` exports it.
    pub machine: Bytes,
    /// The frames that the machine has made, and the last holder has not sent.
    pub frames: Bytes,
}

/// What a holder has read from the client. Over HTTP/1 that is only requests.
#[derive(Serialize, Deserialize)]
pub enum FromClient {
    /// The error is the status that the request must get.
    Request {
        stream: StreamId,
        head: Result<Head, u16>,
        has_body: bool,
    },
    Data {
        stream: StreamId,
        bytes: Bytes,
        is_last: bool,
    },
    /// They end a request's body.
    Trailers(StreamId, Pairs),
    Reset(StreamId),
    /// The client has room again for a response that had none when the connection came.
    Unblocked(StreamId),
}

/// A part of an HTTP/2 response that the entry carries to the holder.
#[derive(Serialize, Deserialize)]
pub enum ToClient {
    /// The field block of a 1xx response.
    Interim(StreamId, Bytes),
    /// `head` is the response's field block, unless that has been sent.
    Start {
        stream: StreamId,
        head: Option<Bytes>,
        left: Option<u64>,
    },
    Piece(StreamId, Bytes),
    /// They come before the body's end.
    Trailers(StreamId, Pairs),
    End(StreamId),
    /// The body has no more for now, and its stream stays open.
    Pause(StreamId),
    Cut(StreamId, ErrorCode),
}
