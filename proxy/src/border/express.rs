//! The short way for the commonest requests: a plain GET of a fresh object in the memory tier, or of
//! one that cannot be stored. It sends what `triage` would, and leaves to that whatever needs a decision.

use bytes::{Buf, BytesMut};
use http::StatusCode;
use offramp_policy::Policy;

use super::Connection;
use super::pass::Pass;
use crate::cache::{Key, Ready};
use crate::exchange::Exchange;
use crate::http::forwarded::Hop;
use crate::http::{Ending, Piece, PlainGet, Request, Sent, Socket, encode_hit};
use crate::metrics::Served;
use crate::origin::encode_plain;

pub enum Express<'a> {
    Hit(ReadyHit<'a>),
    Pass(Box<Pass<'a>>),
}

/// An answer that only has to be written.
pub struct ReadyHit<'a> {
    exchange: Exchange<'a>,
    hit: Ready,
    /// Only the access log needs it.
    request: Option<Box<Request>>,
}

impl<'a> Connection<'a> {
    /// Takes the request at the front of `unread`, if it can go this way.
    pub(super) fn express(&self, unread: &mut BytesMut) -> Option<Express<'a>> {
        let (node, client, is_secure) =
            (self.node, self.endpoints.client.ip(), self.endpoints.is_secure);
        let exchange = Exchange::new(node, client, self.login);
        let (config, get) = (&exchange.config, PlainGet::parse(unread, &exchange.config.limits)?);
        let (site, rules) = (config.site_for(get.host)?, config.forwarding.rules());
        if [&config.denied, &config.direct]
            .iter()
            .any(|list| list.matches(client, get.host, get.path.as_bytes()))
            || site.bypass_paths.matches(get.path)
            || (get.has_cookies && !site.bypass_cookies.is_empty())
            || Policy::follows_hits(&rules)
            || node.is_leaving()
            || self.login.links().is_some()
        {
            return None;
        }
        let (scheme, len) = (if is_secure { "https" } else { "http" }, get.head.len());
        let key = Key::new(site, scheme, get.authority, get.target);
        let Some(hit) = node.cache.ready(&key) else {
            let reason = self.pass_reason(config, site, &key, get.path)?;
            node.trends.note(&key);
            let head = encode_plain(
                &get,
                Hop { peer: client, protocol: "HTTP/1.1", scheme, node: &node.name },
            );
            let (site, raw) = (site.clone(), unread.split_to(len).freeze());
            return Some(Express::Pass(Box::new(Pass {
                exchange,
                site,
                key,
                raw,
                head,
                is_secure,
                reason,
            })));
        };
        if Policy::may_shed(&rules, node.load.percent(), hit.body.len()) {
            return None;
        }
        node.trends.note(&key);
        let request = config.log.access.as_ref().and_then(|_| {
            let request =
                Request::parse(get.head.to_vec().into(), config.limits.header_count).ok()?;
            Some(Box::new(request.over(is_secure)))
        });
        unread.advance(len);
        Some(Express::Hit(ReadyHit { exchange, hit, request }))
    }
}

impl ReadyHit<'_> {
    pub async fn send(&self, socket: &Socket) -> Ending {
        let Self { exchange, hit, request } = self;
        let (body, patience) = (&hit.body, exchange.config.limits.stall_timeout);
        let head = encode_hit([&hit.fields, &exchange.node.hit_fields], hit.age, body.len());
        exchange.count(Served::Hit, None);
        let mut bytes = 0;
        let written = match body {
            Piece::Bytes(data) => {
                socket.write([&head, data], patience).await.map(|()| bytes = body.len())
            }
            Piece::File(file, range) => {
                let send = async {
                    socket.write_start([&head], patience).await?;
                    socket.send_file(file, range.clone(), patience, &mut bytes).await
                };
                Box::pin(send).await
            }
        };
        let ending = if written.is_ok() { Ending::KeepAlive } else { Ending::Reset };
        exchange.log(
            request.as_deref(),
            Sent { ending, status: StatusCode::OK, bytes },
            Served::Hit,
            None,
        );
        ending
    }
}
