//! What a node does for a request whose connection it keeps.

use offramp_policy::FetchReason;
use offramp_transport::task::boxed;
use offramp_transport::{Body, Interim, Response};

use crate::fetch::Fetch;
use crate::fetch::Relay;
use crate::request::{Exchange, Reply};

#[expect(clippy::large_enum_variant, reason = "a hit must not allocate")]
pub enum Work {
    /// A hit, or a refusal.
    Send(Reply),
    Fetch(Box<Fetch>),
    Relay(Box<Relay>),
}

impl Work {
    /// No target has taken the connection. One may have sent the response instead.
    pub fn declined(&mut self, response: Option<Response>, reason: FetchReason) {
        if let Self::Fetch(fetch) = self {
            fetch.in_hand = response;
            fetch.reason = Some(reason);
        }
    }

    /// For a request with no body.
    pub async fn reply(self, exchange: &Exchange<'_>, interim: Option<Interim>) -> Reply {
        match self {
            Self::Send(reply) => reply,
            Self::Fetch(fetch) => boxed(|| fetch.run(exchange, interim)).await,
            Self::Relay(relay) => boxed(|| relay.run(exchange, Body::EMPTY, interim)).await,
        }
    }
}
