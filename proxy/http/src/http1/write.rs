//! Writes heads. Fields that pass through keep their order and their letter case.

use std::net::IpAddr;

use http::{Method, StatusCode};

use crate::fields::Field;
use crate::response::Syntax;
use crate::{Delimiter, Name, Names, Request, ResponseHead, Signature, forwarded};

struct Lines;

impl Syntax for Lines {
    const FORM: usize = 0;

    #[inline]
    fn write(out: &mut Vec<u8>, field: Field<'_>) {
        out.extend_from_slice(field.spelling);
        out.extend_from_slice(b": ");
        out.extend_from_slice(field.value);
        out.extend_from_slice(b"\r\n");
    }
}

impl ResponseHead {
    /// `connection` is the value of that field, if it needs one.
    pub fn write_http1(
        &self,
        out: &mut Vec<u8>,
        delimiter: Delimiter,
        connection: Option<&str>,
        signature: Option<Signature<'_>>,
    ) {
        if self.status == StatusCode::OK {
            out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        } else {
            let reason = self.status.canonical_reason().unwrap_or("Unknown");
            for part in ["HTTP/1.1 ", self.status.as_str(), " ", reason, "\r\n"] {
                out.extend_from_slice(part.as_bytes());
            }
        }
        self.write_fields::<Lines>(out, delimiter, signature);
        if delimiter == Delimiter::Chunked {
            Lines::add(out, Name::TransferEncoding, b"chunked");
        }
        if self.status == StatusCode::UPGRADE_REQUIRED && self.fields().has(Name::Upgrade) {
            let options = Vec::from_iter(connection.into_iter().chain(["upgrade"]));
            Lines::add(out, Name::Connection, options.join(", ").as_bytes());
        } else if let Some(connection) = connection {
            Lines::add(out, Name::Connection, connection.as_bytes());
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// A request as a node sends it on, to an origin or another proxy.
pub struct Onward<'a> {
    pub request: &'a Request,
    /// The address that it came from.
    pub peer: IpAddr,
    pub node: &'a str,
    /// The host for a request that names none.
    pub server: &'a str,
    pub is_for_proxy: bool,
    /// With `None`, the body goes in chunks.
    pub body_len: Option<u64>,
    /// The fields that a route has set or removed, to which this hop adds nothing.
    pub settled: Names,
}

impl Onward<'_> {
    pub fn head(&self) -> Vec<u8> {
        const REWRITTEN: Names =
            Names::HOP_BY_HOP.and(forwarded::LISTS).with(Name::Host).with(Name::ContentLength);
        let Self { request, .. } = *self;
        let fields = &request.fields;
        let host = if request.authority.is_empty() { self.server } else { &request.authority };
        let mut head = Vec::with_capacity(1024);
        head.extend_from_slice(request.method.as_str().as_bytes());
        head.push(b' ');
        // RFC 9112, 3.2.2.
        if self.is_for_proxy && request.target != b"*" {
            head.extend_from_slice(b"http://");
            head.extend_from_slice(host.as_bytes());
        }
        head.extend_from_slice(&request.target);
        head.extend_from_slice(b" HTTP/1.1\r\n");
        let replace = |head: &mut Vec<u8>, name: Name, value: &[u8]| {
            Lines::write(head, Field { name, spelling: fields.spelling(name), value })
        };
        replace(&mut head, Name::Host, host.as_bytes());
        fields.write_lines(&mut head, REWRITTEN.without(self.settled));
        forwarded::write_hop(&mut head, request, self.peer, self.node, self.settled);
        // Strict servers refuse these methods without a length (RFC 9110, 8.6).
        let takes_content = matches!(request.method, Method::POST | Method::PUT | Method::PATCH);
        match self.body_len {
            None => Lines::add(&mut head, Name::TransferEncoding, b"chunked"),
            Some(0) if !takes_content && !fields.has(Name::ContentLength) => {}
            Some(len) => {
                replace(&mut head, Name::ContentLength, itoa::Buffer::new().format(len).as_bytes())
            }
        }
        if let Some(protocols) = &request.upgrade {
            Lines::add(&mut head, Name::Upgrade, protocols);
            Lines::add(&mut head, Name::Connection, b"upgrade");
        } else if fields.has(Name::Te) {
            Lines::add(&mut head, Name::Te, b"trailers");
            Lines::add(&mut head, Name::Connection, b"TE");
        }
        head.extend_from_slice(b"\r\n");
        head
    }
}
