//! An origin that makes up the objects of [`Content`], or one range of them, and logs each request to standard output.

use std::convert::Infallible;
use std::future::ready;
use std::net::Ipv4Addr;

use anyhow::Result;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, StatusCode, header};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

use super::PORT;
use crate::content::{Content, Kind};

const USAGE: &str = "\
/objects/SIZE/NAME   may be stored for a day, such as /objects/20MB/film
/dynamic/SIZE/NAME   may not be stored
/chunked/SIZE/NAME   may not be stored, and has no Content-Length
";

pub fn serve() -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::UNSPECIFIED, PORT).into())?;
        let listener = socket.listen(4096)?;
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            tokio::spawn(
                http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(answer)),
            );
        }
    })
}

async fn answer(request: Request<Incoming>) -> http::Result<Response<BoxBody<Bytes, Infallible>>> {
    let (head, body) = request.into_parts();
    // hyper closes after a body that nobody has read, and the reset would cut the response.
    tokio::spawn(body.into_data_stream().all(|data| ready(data.is_ok())));
    let request = Request::from_parts(head, ());
    let client = request.headers().get("x-forwarded-for").and_then(|client| client.to_str().ok());
    println!("{} {} {}", request.method(), request.uri(), client.unwrap_or("-"));
    let Some(content) = Content::at(request.uri().path()) else {
        let status = if request.uri() == "/" { StatusCode::OK } else { StatusCode::NOT_FOUND };
        return Response::builder().status(status).body(Full::from(USAGE).boxed());
    };
    let etag = format!("\"{:x}\"", content.seed);
    let lifetime = if content.kind == Kind::Storable { "max-age=86400" } else { "no-store" };
    let mut response = Response::builder()
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::ETAG, &etag)
        .header(header::CACHE_CONTROL, lifetime);
    if request.headers().contains_key(header::ORIGIN) {
        // A page's script may then read the body, who sent it, and how long it took.
        response = response
            .header(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")
            .header(header::ACCESS_CONTROL_EXPOSE_HEADERS, "*")
            .header("timing-allow-origin", "*");
    }
    let mut part = 0..content.size;
    if content.kind != Kind::Chunked {
        let is_current = request.headers().get(header::IF_RANGE).is_none_or(|tag| *tag == etag);
        let asked = request.headers().get(header::RANGE).filter(|_| is_current);
        match asked.and_then(|asked| content.range(asked.to_str().ok()?)) {
            Some(range) if range.is_empty() => {
                let response = Response::builder().status(StatusCode::RANGE_NOT_SATISFIABLE);
                return response
                    .header(header::CONTENT_RANGE, format!("bytes */{}", content.size))
                    .body(Full::default().boxed());
            }
            Some(range) => {
                let value = format!("bytes {}-{}/{}", range.start, range.end - 1, content.size);
                response = response
                    .status(StatusCode::PARTIAL_CONTENT)
                    .header(header::CONTENT_RANGE, value);
                part = range;
            }
            None => response = response.header(header::ACCEPT_RANGES, "bytes"),
        }
        response = response.header(header::CONTENT_LENGTH, part.end - part.start);
    }
    let frames = content.chunks_of(part).map(|chunk| Ok(Frame::data(chunk.into())));
    response.body(BoxBody::new(StreamBody::new(stream::iter(frames))))
}
