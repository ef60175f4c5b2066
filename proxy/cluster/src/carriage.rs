//! A response as the bulk connection carries it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue, StatusCode};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use offramp_http::{Fields, Name, fields};
use offramp_transport::{Body, Piece, Response};
use tokio::time::timeout;

/// HTTP/2 has names in lower case, so this field lists them as the origin has spelled them.
const SPELLING: HeaderName = HeaderName::from_static("offramp-spelling");

/// HTTP/2 has no `Upgrade`, so a 426's goes by this name.
const UPGRADE: HeaderName = HeaderName::from_static("offramp-upgrade");

pub struct Carried(pub Body);

impl http_body::Body for Carried {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = |piece: Piece| match piece {
            Piece::Bytes(bytes) => Ok(Frame::data(bytes)),
            Piece::Trailers(fields) => Ok(Frame::trailers(headers(&fields).collect())),
            Piece::File(..) => Err(io::Error::other("a file's content was not read out")),
        };
        self.0.poll_next_unpin(cx).map(|piece| Some(piece?.and_then(frame)))
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, Body::Full(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.length().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

fn headers(fields: &Fields) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    fields.iter().filter_map(|field| {
        HeaderName::from_bytes(field.spelling).ok().zip(HeaderValue::from_bytes(field.value).ok())
    })
}

pub fn pack(response: Response) -> Option<http::Response<Carried>> {
    let Response { head, body, .. } = response;
    let (mut packed, fields) = (http::Response::builder().status(head.status), head.fields());
    for field in fields.iter() {
        packed = match field.name {
            Name::Upgrade => packed.header(UPGRADE, field.value),
            _ => packed.header(field.spelling, field.value),
        };
    }
    let mut packed = packed.body(Carried(body.in_memory())).ok()?;
    let names = Vec::from_iter(fields.iter().map(|field| field.spelling)).join(&b',');
    packed.headers_mut().insert(SPELLING, HeaderValue::from_bytes(&names).ok()?);
    Some(packed)
}

/// Its body fails if nothing arrives for `patience`.
pub fn unpack(packed: http::Response<Incoming>, patience: Duration) -> Option<Response> {
    let (mut head, body) = packed.into_parts();
    let spelling = head.headers.remove(SPELLING);
    let spellings =
        Vec::from_iter(spelling.iter().flat_map(|line| fields::members(line.as_bytes())));
    let pairs = head.headers.iter().map(|(name, value)| {
        let is_upgrade = name == UPGRADE && head.status == StatusCode::UPGRADE_REQUIRED;
        let name = if is_upgrade { b"upgrade" } else { name.as_str().as_bytes() };
        let spelled = spellings.iter().copied().find(|spelled| spelled.eq_ignore_ascii_case(name));
        (spelled.unwrap_or(name), value.as_bytes())
    });
    let fields = Fields::from_pairs(pairs)?;
    let len = http_body::Body::size_hint(&body).exact();
    if len == Some(0) {
        return Some(Response::new(head.status, fields, Body::EMPTY));
    }
    let pieces = stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(patience, body.frame()).await?.transpose().map_err(io::Error::other)?;
        Ok(frame.and_then(piece).map(|piece| (piece, body)))
    });
    Some(Response::new(head.status, fields, Body::Stream { len, pieces: pieces.fuse().boxed() }))
}

fn piece(frame: Frame<Bytes>) -> Option<Piece> {
    let trailers = match frame.into_data() {
        Ok(bytes) => return Some(Piece::Bytes(bytes)),
        Err(frame) => frame.into_trailers().ok()?,
    };
    let pairs = trailers.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
    Fields::from_pairs(pairs)?.into_trailers().map(Piece::Trailers)
}
