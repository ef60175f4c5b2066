//! A response as the bulk connection carries it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use offramp_http::{Fields, fields};
use offramp_transport::{Body, Piece, Response};
use tokio::time::timeout;

/// HTTP/2 has names in lower case, so this field lists them as the origin has spelled them. A claim
/// must ask for it, since a node of the first release would pass it on.
pub const SPELLING: HeaderName = HeaderName::from_static("offramp-spelling");

pub struct Carried(pub Body);

impl http_body::Body for Carried {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_bytes(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, Body::Full(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.length().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

pub fn pack(response: Response, with_spelling: bool) -> Option<http::Response<Carried>> {
    let Response { head, body, .. } = response;
    let (mut packed, fields) = (http::Response::builder().status(head.status), head.fields());
    for field in fields.iter() {
        packed = packed.header(field.spelling, field.value);
    }
    let mut packed = packed.body(Carried(body.in_memory())).ok()?;
    if with_spelling {
        let names = Vec::from_iter(fields.iter().map(|field| field.spelling)).join(&b',');
        packed.headers_mut().insert(SPELLING, HeaderValue::from_bytes(&names).ok()?);
    }
    Some(packed)
}

/// Its body fails if nothing arrives for `patience`.
pub fn unpack(packed: http::Response<Incoming>, patience: Duration) -> Option<Response> {
    let (mut head, body) = packed.into_parts();
    let spelling = head.headers.remove(SPELLING);
    let spellings =
        Vec::from_iter(spelling.iter().flat_map(|line| fields::members(line.as_bytes())));
    let pairs = head.headers.iter().map(|(name, value)| {
        let name = name.as_str().as_bytes();
        let spelled = spellings.iter().copied().find(|spelled| spelled.eq_ignore_ascii_case(name));
        (spelled.unwrap_or(name), value.as_bytes())
    });
    let fields = Fields::from_pairs(pairs)?;
    let len = http_body::Body::size_hint(&body).exact();
    if len == Some(0) {
        return Some(Response::new(head.status, fields, Body::EMPTY));
    }
    let pieces = stream::try_unfold(body.into_data_stream(), move |mut chunks| async move {
        let chunk = timeout(patience, chunks.try_next()).await?.map_err(io::Error::other)?;
        Ok(chunk.map(|chunk| (Piece::Bytes(chunk), chunks)))
    });
    Some(Response::new(head.status, fields, Body::Stream { len, pieces: pieces.fuse().boxed() }))
}
