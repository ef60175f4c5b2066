//! What the two ends of a visit say. The order of variants and fields is the wire format.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Cause;

/// HTTP/1 has only stream 0.
pub type StreamId = u32;
/// One stream may be offered several times, and a late message must not be taken for the next offer's.
pub type OfferId = u32;

/// What the drivers say to each other through the machines.
pub trait Payloads {
    type Request: Serialize + DeserializeOwned;
    /// A 1xx response.
    type Interim: Serialize + DeserializeOwned;
    /// What a target says of a response that it would send.
    type Promise: Serialize + DeserializeOwned;
    /// Any other answer to an offer.
    type Refusal: Serialize + DeserializeOwned;
    /// A connection between two holders.
    type Connection: Serialize + DeserializeOwned + Clone;
    /// What a holder has read from the client.
    type FromClient: Serialize + DeserializeOwned;
    /// A part of a response that the entry carries to the holder.
    type ToClient: Serialize + DeserializeOwned;
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub enum ToTarget<P: Payloads> {
    /// It starts a visit, unless one is under way.
    Offer(OfferId, StreamId, P::Request),
    /// Take the connection, and send all responses that are ready.
    Take(P::Connection),
    /// Give the connection back when there is nothing to send, or after this at the latest.
    Recall {
        within: Duration,
    },
    /// Park this response, or what is left of it. The entry is about to claim it.
    Surrender(OfferId),
    Forget(OfferId),
    Carry(P::ToClient),
    /// Close the connection when its responses have ended.
    Release,
    /// Forget the visit. If the connection is there, reset it.
    Cancel,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub enum ToEntry<P: Payloads> {
    /// From a target that cannot send it.
    Interim(OfferId, P::Interim),
    /// The response has begun if the connection is at the target, and is not about to leave.
    Ready {
        offer: OfferId,
        ready: Ready<P>,
        has_begun: bool,
    },
    Declined(OfferId, P::Refusal),
    /// Every response that was ready has begun.
    Taken,
    /// The connection could not be restored. Nothing was sent on it, and the responses are still ready.
    NotTaken,
    Progress(OfferId, Progress),
    /// The same, for a response that the entry carries to the holder.
    Carried(StreamId, Progress),
    Client(P::FromClient),
    /// The progress of every response that has begun comes before it.
    Returned(P::Connection),
    /// The client knows that the connection is over.
    Closed,
    /// The target has given the connection up, and its reset may not have arrived.
    Aborted,
}

impl<P: Payloads> ToEntry<P> {
    /// Whether the entry waits for it. Any other message may wait for a packet that it shares.
    pub fn is_urgent(&self, is_multiplexed: bool) -> bool {
        match self {
            Self::Closed => false,
            Self::Progress(_, Progress { stage: Stage::Ended(End::Paused), .. }) => true,
            // With one stream, the entry decides nothing until the next request or a pause.
            Self::Taken | Self::Progress(..) => is_multiplexed,
            _ => true,
        }
    }
}

/// A response that a target would send.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Ready<P: Payloads> {
    pub promise: P::Promise,
    /// The bytes of the body that this target would send, if it knows.
    pub len: Option<u64>,
    /// The body goes on after those bytes, with another sender.
    pub will_pause: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Of the body, by this node.
    pub sent: u64,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Sending,
    /// It waits for its source.
    Starved,
    Ended(End),
}

/// How one node's part of a body ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Complete,
    /// The entry decides who sends the rest.
    Paused,
    Failed(Cause),
}
