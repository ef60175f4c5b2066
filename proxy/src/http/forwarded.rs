//! Who the client is, and what the origin is told of that (RFC 7239; RFC 9110, 7.6.3).

use std::net::{IpAddr, SocketAddr};

use http::header::{self, HeaderMap, HeaderName};

use super::fields;

/// The lists to which each hop adds a member.
static LISTS: [HeaderName; 3] =
    [header::FORWARDED, HeaderName::from_static("x-forwarded-for"), header::VIA];
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What proxies say of a client. Origins believe these, so only a trusted proxy may send them.
fn is_claim(name: &str) -> bool {
    matches!(
        name,
        "forwarded"
            | "x-forwarded-for"
            | "x-forwarded-host"
            | "x-forwarded-port"
            | "x-forwarded-prefix"
            | "x-forwarded-proto"
            | "x-forwarded-scheme"
            | "x-original-url"
            | "x-real-ip"
            | "x-rewrite-url"
    )
}

pub fn remove_claims(headers: &mut HeaderMap) {
    // CGI and its heirs read `X_Forwarded_For` as the same field.
    fields::remove_where(headers, |name| {
        is_claim(name)
            || (name.starts_with('x') && name.contains('_') && is_claim(&name.replace('_', "-")))
    });
}

fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim_matches('"');
    let address = text
        .parse::<SocketAddr>()
        .map(|socket| socket.ip())
        .or_else(|_| text.trim_matches(['[', ']']).parse());
    address.ok().map(|address: IpAddr| address.to_canonical())
}

/// The nearest address in the chain of proxies that is not trusted.
pub fn client(headers: &HeaderMap, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    if !is_trusted(peer) {
        return peer;
    }
    let from_element = |element: &[u8]| {
        let mut pairs = element.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        pairs
            .find(|pair| pair.get(..4).is_some_and(|name| name.eq_ignore_ascii_case(b"for=")))
            .and_then(|pair| address(&pair[4..]))
    };
    let mut chain: Vec<Option<IpAddr>> =
        fields::list(headers, "x-forwarded-for").map(address).collect();
    if chain.is_empty() {
        chain = fields::list(headers, header::FORWARDED).map(from_element).collect();
    }
    let mut client = peer;
    while let (true, Some(Some(further))) = (is_trusted(client), chain.pop()) {
        client = further;
    }
    client
}

/// As `Display` does, which for IPv4 takes ten times as long.
fn spell(address: IpAddr) -> String {
    let IpAddr::V4(address) = address else { return address.to_string() };
    let mut text = String::with_capacity(16);
    address
        .octets()
        .into_iter()
        .for_each(|octet| text.extend([itoa::Buffer::new().format(octet), "."]));
    text.pop();
    text
}

/// Whether [`write_hop`] writes this field.
pub fn is_rewritten(name: &HeaderName) -> bool {
    LISTS.contains(name)
}

/// How a request has reached a node.
pub struct Hop<'a> {
    pub peer: IpAddr,
    pub protocol: &'a str,
    pub scheme: &'a str,
    pub node: &'a str,
}

/// Writes what earlier hops have said in `headers`, and then this one.
pub fn write_hop(
    head: &mut Vec<u8>,
    headers: &HeaderMap,
    Hop { peer, protocol, scheme, node }: Hop<'_>,
) {
    let (version, address) = (&protocol["HTTP/".len()..], spell(peer));
    let [open, close] = if peer.is_ipv6() { ["\"[", "]\""] } else { ["", ""] };
    let members: [&[&str]; 3] =
        [&["for=", open, &address, close, ";proto=", scheme], &[&address], &[version, " ", node]];
    // One line each: many origins read only the first.
    for (name, member) in LISTS.iter().zip(members) {
        let earlier = headers.get_all(name).iter().flat_map(|line| [line.as_bytes(), b", "]);
        let parts = [name.as_ref(), &b": "[..]]
            .into_iter()
            .chain(earlier)
            .chain(member.iter().map(|part| part.as_bytes()));
        parts.for_each(|part| head.extend_from_slice(part));
        head.extend_from_slice(b"\r\n");
    }
    if !headers.contains_key(&PROTO) {
        fields::write(head, PROTO.as_str(), scheme.as_bytes());
    }
}

/// How often a request has passed a node of this name.
pub fn passes(headers: &HeaderMap, node: &str) -> usize {
    fields::list(headers, header::VIA)
        .filter(|hop| hop.split(|&byte| byte == b' ').nth(1) == Some(node.as_bytes()))
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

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
            assert_eq!(found.to_string(), expected);
        }
    }
}
