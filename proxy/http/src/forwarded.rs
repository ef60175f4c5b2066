//! Who the client is, and what the origin is told of that (RFC 7239; RFC 9110, 7.6.3).

use std::net::{IpAddr, SocketAddr};

pub use offramp_config::route::write_address;

use crate::fields::strip_start;
use crate::{Fields, Name, Names, Request};

/// The lists to which each hop adds a member.
pub(crate) const LISTS: Names = Names::of(&[Name::Forwarded, Name::XForwardedFor, Name::Via]);

/// What proxies say of a client. Origins believe these, so only a trusted proxy may send them.
pub const CLAIMS: Names =
    Names::of(&[Name::Forwarded, Name::XForwardedFor, Name::XForwardedProto, Name::OtherClaim]);

fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim_matches('"');
    let with_port = text.parse::<SocketAddr>().map(|socket| socket.ip());
    Some(with_port.or_else(|_| text.trim_matches(['[', ']']).parse()).ok()?.to_canonical())
}

/// Who a trusted proxy's client is.
#[derive(Debug, PartialEq, Eq)]
pub struct Client {
    /// The nearest address in the chain of proxies that is not trusted.
    pub address: IpAddr,
    /// Whether it has used TLS, if the proxies say.
    pub is_secure: Option<bool>,
}

/// Of an element of `Forwarded`. `name` ends with its `=`.
fn parameter<'a>(element: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let mut pairs = element.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    pairs.find_map(|pair| strip_start(pair, name))
}

pub fn client(fields: &Fields, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> Client {
    let forwarded =
        |name: &'static [u8]| fields.list(Name::Forwarded).map(|it| parameter(it, name));
    let mut chain: Vec<Option<IpAddr>> = fields.list(Name::XForwardedFor).map(address).collect();
    if chain.is_empty() {
        chain = forwarded(b"for=").map(|value| address(value?)).collect();
    }
    let (mut address, mut proxies) = (peer, 0);
    while let (true, Some(Some(further))) = (is_trusted(address), chain.pop()) {
        (address, proxies) = (further, proxies + 1);
    }
    let mut schemes: Vec<Option<&[u8]>> = fields.list(Name::XForwardedProto).map(Some).collect();
    if schemes.is_empty() {
        schemes = forwarded(b"proto=").collect();
    }
    // Each proxy may add one. Any before the first proxy's is the client's own word.
    let scheme = schemes.get(schemes.len().saturating_sub(proxies.max(1))).copied().flatten();
    let is_secure = scheme.and_then(|scheme| match &scheme.to_ascii_lowercase()[..] {
        b"https" | b"\"https\"" | b"wss" => Some(true),
        b"http" | b"\"http\"" | b"ws" => Some(false),
        _ => None,
    });
    Client { address, is_secure }
}

/// Writes what earlier hops have said, and then this one, as HTTP/1.1. Each list gets one line,
/// since many origins read only the first. It leaves out those that are `settled`.
pub(crate) fn write_hop(
    head: &mut Vec<u8>,
    request: &Request,
    peer: IpAddr,
    node: &str,
    settled: Names,
) {
    let (fields, scheme) = (&request.fields, request.scheme().as_bytes());
    let mut line = |name: Name, own: &dyn Fn(&mut Vec<u8>)| {
        if settled.contains(name) {
            return;
        }
        let usual = name.spelling().as_bytes();
        head.extend_from_slice(if fields.has(name) { fields.spelling(name) } else { usual });
        head.extend_from_slice(b": ");
        for earlier in fields.all(name) {
            head.extend_from_slice(earlier);
            head.extend_from_slice(b", ");
        }
        own(head);
        head.extend_from_slice(b"\r\n");
    };
    line(Name::Forwarded, &|head| {
        head.extend_from_slice(if peer.is_ipv6() { b"for=\"[" } else { b"for=" });
        write_address(head, peer);
        head.extend_from_slice(if peer.is_ipv6() { b"]\";proto=" } else { b";proto=" });
        head.extend_from_slice(scheme);
    });
    line(Name::XForwardedFor, &|head| write_address(head, peer));
    line(Name::Via, &|head| {
        head.extend_from_slice(&request.protocol().as_bytes()["HTTP/".len()..]);
        head.push(b' ');
        head.extend_from_slice(node.as_bytes());
    });
    if !fields.has(Name::XForwardedProto) {
        line(Name::XForwardedProto, &|head| head.extend_from_slice(scheme));
    }
}

/// How often a request has passed a node of this name.
pub fn passes(fields: &Fields, node: &str) -> usize {
    let is_own = |hop: &&[u8]| hop.split(|&byte| byte == b' ').nth(1) == Some(node.as_bytes());
    fields.list(Name::Via).filter(is_own).count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields;

    #[test]
    fn addresses_are_spelled_as_usual() {
        for text in ["0.9.10.99", "100.109.200.255", "2001:db8::1"] {
            let mut spelled = Vec::new();
            write_address(&mut spelled, text.parse().unwrap());
            assert_eq!(spelled, text.as_bytes());
        }
    }

    #[test]
    fn chain_is_believed_only_as_far_as_it_is_trusted() {
        let cases = [
            ("192.0.2.9", "x-forwarded-for: 192.0.2.1", "192.0.2.9"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1, 192.0.2.2, 10.0.0.2", "192.0.2.2"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1, unknown", "10.0.0.1"),
            (
                "10.0.0.1",
                "forwarded: for=192.0.2.1, proto=http;For=\"[2001:db8::1]:99\"",
                "2001:db8::1",
            ),
        ];
        for (peer, lines, expected) in cases {
            let found = client(&fields::from_lines(lines), peer.parse().unwrap(), |address| {
                address.to_string().starts_with("10.")
            });
            assert_eq!(found.address.to_string(), expected);
        }
    }

    #[test]
    fn scheme_is_the_one_that_the_first_trusted_proxy_has_seen() {
        let cases = [
            ("x-forwarded-proto: HTTPS", Some(true)),
            ("x-forwarded-for: 192.0.2.1\nx-forwarded-proto: https, http", Some(false)),
            ("x-forwarded-for: 192.0.2.1, 10.0.0.2\nx-forwarded-proto: https, http", Some(true)),
            ("x-forwarded-for: 192.0.2.1, 10.0.0.2\nx-forwarded-proto: https", Some(true)),
            ("forwarded: proto=http, for=192.0.2.1;proto=\"https\"", Some(true)),
            ("x-forwarded-for: 192.0.2.1", None),
        ];
        for (lines, expected) in cases {
            let is_trusted = |address: IpAddr| address.to_string().starts_with("10.");
            let found = client(&fields::from_lines(lines), [10, 0, 0, 1].into(), is_trusted);
            assert_eq!(found.is_secure, expected, "{lines}");
        }
    }
}
