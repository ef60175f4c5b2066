//! What a node does for a request whose connection it keeps.

use offramp_transport::task::boxed;
use offramp_transport::{Body, Interim};

use crate::exchange::{Exchange, Reply};
use crate::fetch::Fetch;
use crate::relay::Relay;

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
            Self::Fetch(fetch) => boxed(|| fetch.run(exchange, interim)).await,
            Self::Relay(relay) => boxed(|| relay.run(exchange, Body::EMPTY, interim)).await,
        }
    }
}
