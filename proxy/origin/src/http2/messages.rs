//! Converts requests and responses between the node's types and the HTTP/2 library's.

use std::io;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use h2::RecvStream;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use offramp_http::{Fields, Name, Names, fields};
use offramp_transport::{Body, Piece, Response};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tokio::time::{Instant, timeout};

/// The library takes none of these in a path.
const UNFIT: &AsciiSet = &CONTROLS.add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');
/// How long an empty response is held back to see whether it has trailers. If it has, or its stream
/// stays open for longer, it goes on with no stated length.
const END_WAIT: Duration = Duration::from_millis(250);

/// It is made from the HTTP/1.1 head, so that an origin gets the same fields by either protocol.
pub fn request(head: &[u8], scheme: &str) -> Option<http::Request<()>> {
    let mut lines = head.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end);
    let mut words = lines.next()?.split(|byte| *byte == b' ');
    let (method, target) = (words.next()?, words.next()?);
    let (mut headers, mut authority) = (HeaderMap::new(), &b""[..]);
    for line in lines.filter(|line| !line.is_empty()) {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        match (Name::of(name), value[1..].trim_ascii_start()) {
            (Name::Host, value) => authority = value,
            (known, _) if known != Name::Te && Names::HOP_BY_HOP.contains(known) => {}
            (_, value) => {
                let value = HeaderValue::from_bytes(value).ok()?;
                headers.try_append(HeaderName::from_bytes(name).ok()?, value).ok()?;
            }
        }
    }
    let path = percent_encode(target, UNFIT).to_string();
    let uri = Uri::builder().scheme(scheme).authority(authority).path_and_query(path).build();
    let mut request = http::Request::builder().method(method).uri(uri.ok()?).body(()).ok()?;
    *request.headers_mut() = headers;
    Some(request)
}

pub fn headers_of(fields: &Fields) -> HeaderMap {
    let pairs = fields.iter().filter_map(|field| {
        HeaderName::from_bytes(field.spelling).ok().zip(HeaderValue::from_bytes(field.value).ok())
    });
    pairs.collect()
}

pub fn fields_of(headers: &HeaderMap) -> io::Result<Fields> {
    let pairs = headers.iter().map(|(name, value)| (name.as_ref(), value.as_bytes().trim_ascii()));
    let mut fields =
        Fields::from_pairs(pairs).ok_or_else(|| io::Error::other("a field is malformed"))?;
    fields.remove_hop_by_hop();
    Ok(fields)
}

/// `kept` lasts as long as the body.
pub async fn response(
    answer: http::Response<RecvStream>,
    is_head: bool,
    patience: Duration,
    kept: impl Send + 'static,
) -> io::Result<Response> {
    let (head, stream) = answer.into_parts();
    let mut fields = fields_of(&head.headers)?;
    if stream.is_end_stream() || is_head || matches!(head.status.as_u16(), 204 | 304) {
        return Ok(Response::new(head.status, fields, Body::EMPTY));
    }
    let pieces = stream::try_unfold((stream, kept), move |(mut stream, kept)| async move {
        let piece = if let Some(data) = timeout(patience, stream.data()).await? {
            let data = data.map_err(io::Error::other)?;
            stream.flow_control().release_capacity(data.len()).map_err(io::Error::other)?;
            Some(Piece::Bytes(data))
        } else {
            let trailers = stream.trailers().await.map_err(io::Error::other)?;
            let trailers = trailers.as_ref().map(fields_of).transpose()?;
            trailers.and_then(Fields::into_trailers).map(Piece::Trailers)
        };
        Ok(piece.map(|piece| (piece, (stream, kept))))
    });
    let len = fields.get(Name::ContentLength).and_then(fields::decimal);
    let pieces = pieces.fuse().boxed();
    let body = match len {
        // Whoever sends a body of length 0 on ends it with its head, and trailers would be lost.
        Some(0) => {
            Body::Stream { len: None, pieces }.read_ahead(1, Instant::now() + END_WAIT).await.0
        }
        _ => Body::Stream { len, pieces },
    };
    if body.length().is_none() {
        fields.remove(Name::ContentLength);
    }
    Ok(Response::new(head.status, fields, body))
}
