//! The head of a request as an origin gets it.

use http::{HeaderMap, header};

use super::Call;
use crate::http::forwarded::{self, Hop};
use crate::http::{PlainGet, fields};

/// `server` is the host for a request that names none.
pub fn encode(call: &Call<'_>, server: &str, node: &str) -> Vec<u8> {
    let (request, mut head) = (call.request, Vec::with_capacity(call.request.raw.len() + 256));
    let host = if request.authority.is_empty() { server } else { &request.authority };
    // RFC 9112, 3.2.2.
    let absolute =
        call.proxy.filter(|_| request.target != "*").map_or(["", ""], |_| ["http://", host]);
    let line = [
        request.method.as_str(),
        " ",
        absolute[0],
        absolute[1],
        request.target.as_str(),
        " HTTP/1.1\r\n",
    ];
    line.iter().for_each(|part| head.extend_from_slice(part.as_bytes()));
    fields::write(&mut head, "host", host.as_bytes());
    for (name, value) in &request.headers {
        if name != header::HOST && name != header::CONTENT_LENGTH && !forwarded::is_rewritten(name)
        {
            fields::write(&mut head, name.as_str(), value.as_bytes());
        }
    }
    let hop = Hop { peer: call.peer, protocol: request.protocol(), scheme: request.scheme(), node };
    forwarded::write_hop(&mut head, &request.headers, hop);
    match call.body.len() {
        None => fields::write(&mut head, "transfer-encoding", b"chunked"),
        Some(0) if !request.headers.contains_key(header::CONTENT_LENGTH) => {}
        Some(len) => fields::write(&mut head, "content-length", len.to_string().as_bytes()),
    }
    if let Some(protocols) = &request.upgrade {
        fields::write(&mut head, "upgrade", protocols.as_bytes());
        fields::write(&mut head, "connection", b"upgrade");
    }
    head.extend_from_slice(b"\r\n");
    head
}

/// What [`encode`] gives for a plain GET, but for the spelling of its fields.
pub fn encode_plain(get: &PlainGet<'_>, hop: Hop<'_>) -> Vec<u8> {
    let mut head = Vec::with_capacity(get.head.len() + 256);
    ["GET ", get.target, " HTTP/1.1\r\n"]
        .iter()
        .for_each(|part| head.extend_from_slice(part.as_bytes()));
    fields::write(&mut head, "host", get.authority.as_bytes());
    get.write_fields(&mut head);
    forwarded::write_hop(&mut head, &HeaderMap::new(), hop);
    head.extend_from_slice(b"\r\n");
    head
}
