//! The short way for the commonest request: a plain GET of a fresh object whose body is in memory.
//! It sends what `triage` would, and leaves to that whatever needs a decision.

use bytes::{Buf, BytesMut};
use offramp_policy::Policy;

use super::Connection;
use crate::cache::{Key, Ready};
use crate::exchange::Exchange;
use crate::http::{Ending, PlainGet, Request, Sent, Socket, encode_hit};
use crate::metrics::Served;

/// An answer that only has to be written.
pub struct Express<'a> {
    exchange: Exchange<'a>,
    hit: Ready,
    /// Only the access log needs it.
    request: Option<Box<Request>>,
}

impl<'a> Connection<'a> {
    /// Takes the request at the front of `unread`, if it can go this way.
    pub(super) fn express(&self, unread: &mut BytesMut) -> Option<Express<'a>> {
        let (node, client) = (self.node, self.endpoints.client.ip());
        let exchange = Exchange::new(node, client);
        let (config, get) = (&exchange.config, PlainGet::parse(unread, &exchange.config.limits)?);
        let (site, rules) = (config.site(get.host)?, config.forwarding.rules());
        let needs_decision = config.access.lists(client, get.host, get.path)
            || site.bypass_paths.matches(get.path)
            || (get.has_cookies && !site.bypass_cookies.is_empty())
            || Policy::follows_hits(&rules)
            || node.is_leaving();
        let key = Key::new(
            site,
            if self.endpoints.is_secure { "https" } else { "http" },
            get.authority,
            get.target,
        );
        let hit = (!needs_decision).then(|| node.cache.ready(&key))??;
        if Policy::may_shed(&rules, node.load.percent(), hit.body.len() as u64) {
            return None;
        }
        node.trends.note(&key);
        let len = get.len;
        let request = config.log.access.as_ref().and_then(|_| {
            Request::parse(unread[..len].to_vec().into(), config.limits.header_count).ok()
        });
        unread.advance(len);
        Some(Express {
            request: request.map(|request| Box::new(request.over(self.endpoints.is_secure))),
            exchange,
            hit,
        })
    }
}

impl Express<'_> {
    /// Returns whether the connection is still of use.
    pub async fn send(&self, socket: &Socket) -> bool {
        let Self { exchange, hit, request } = self;
        let (body, patience) = (&hit.body, exchange.config.limits.stall_timeout);
        let head = encode_hit([&hit.fields, &exchange.node.hit_fields], hit.age, body.len());
        exchange.count(Served::Hit, None);
        let (ending, bytes) = match socket.write([&head, body], patience).await {
            Ok(()) => (Ending::KeepAlive, body.len() as u64),
            Err(_) => (Ending::Reset, 0),
        };
        exchange.log(
            request.as_deref(),
            Sent { ending, status: http::StatusCode::OK, bytes },
            Served::Hit,
            None,
        );
        ending == Ending::KeepAlive
    }
}
