//! What a node does for a request whose connection it keeps.

use offramp_transport::{Body, Interim};

use crate::exchange::{Exchange, Reply};
use crate::fetch::Fetch;
use crate::relay::Relay;

#[expect(clippy::large_enum_variant, reason = "a hit must not allocate for it")]
pub enum Work {
    /// A hit, or a refusal.
    Send(Reply),
    Fetch(Box<Fetch>),
    Relay(Box<Relay>),
}

impl Work {
    /// For a request with no body.
    pub async fn reply(self, exchange: &Exchange<'_>, interim: Option<Interim>) -> Reply {
        match self {
            Self::Send(reply) => reply,
            Self::Fetch(fetch) => Box::pin(fetch.run(exchange, interim)).await,
            Self::Relay(relay) => Box::pin(relay.run(exchange, Body::EMPTY, interim)).await,
        }
    }
}
