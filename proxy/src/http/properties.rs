//! What must hold of the parsers for any input. The fuzzer and the seeded tests share it.

use bytes::BytesMut;

use super::chunked::{Decoded, Decoder};
use super::request::HeadReader;
use super::upstream::head;
use super::upstream::personal::Personal;
use super::{Encoded, PlainGet, Request, fields, forwarded};
use offramp_config::{Limits, PathPatterns};

/// A connection's whole requests with their bodies, and whether what follows them was refused.
type Parsed = (Vec<(Request, Vec<u8>)>, bool);

/// Parses `wire` as it would arrive in reads of these sizes, over and over.
fn parse(wire: &[u8], sizes: &[usize]) -> Parsed {
    let limits = Limits { head_size: 1024, header_count: 20, ..Limits::default() };
    let (mut wire, mut sizes) = (wire, sizes.iter().cycle());
    let mut read = |buffer: &mut BytesMut| {
        let arrived = wire
            .split_off(..wire.len().min(*sizes.next()?))
            .filter(|arrived| !arrived.is_empty())?;
        buffer.extend_from_slice(arrived);
        Some(())
    };
    let (mut buffer, mut heads, mut requests) =
        (BytesMut::new(), HeadReader::default(), Vec::new());
    loop {
        let request = match heads.take(&mut buffer, &limits) {
            Ok(Some(request)) => request,
            Ok(None) if read(&mut buffer).is_some() => continue,
            result => return (requests, result.is_err()),
        };
        let (mut decoder, mut body) = (Decoder::new(request.framing), Vec::new());
        loop {
            match decoder.take(&mut buffer) {
                Ok(Decoded::Data(data)) => body.extend(data),
                Ok(Decoded::End) => break,
                Ok(Decoded::Pending) if read(&mut buffer).is_some() => {}
                result => return (requests, result.is_err()),
            }
        }
        requests.push((request, body));
    }
}

/// Panics if `wire` parses differently when it is split, or makes any parser panic.
pub fn check(wire: &[u8], sizes: &[usize]) -> Parsed {
    let whole = parse(wire, &[usize::MAX]);
    assert_eq!(parse(wire, sizes), whole);
    check_plain(wire);
    check_personal(wire);
    let mut response = BytesMut::from(wire);
    while let Ok(Some(_)) = head::take(&mut response, false) {}
    for (request, body) in &whole.0 {
        let again = request.with_headers(|_| ());
        let reparsed = Request::parse(again.raw, 100).map(|again| (again.authority, again.target));
        assert_eq!(reparsed, Ok((request.authority.clone(), request.target.clone())));
        forwarded::client(&request.headers, [10, 0, 0, 1].into(), |_| true);
        PathPatterns::from(vec!["/a*b".to_owned()]).matches(request.target.path());
        crate::cache::parse_everything(request, body);
    }
    whole
}

/// Whether `wire` starts with a plain GET. Panics if the full parser would read that any other way.
fn check_plain(wire: &[u8]) -> bool {
    let Some(get) = PlainGet::parse(wire, &Limits::default()) else { return false };
    let taken = HeadReader::default().take(&mut wire.into(), &Limits::default());
    let request = taken.ok().flatten().expect("a plain GET is a valid request").over(true);
    assert_eq!(
        (get.head.len(), get.authority, get.host, get.target, get.path),
        (
            request.raw.len(),
            &*request.authority,
            request.host(),
            request.target.as_str(),
            request.target.path()
        )
    );
    assert!(
        request.keeps_alive
            && !request.has_body()
            && get.has_cookies == request.headers.contains_key("cookie")
    );
    let mut head = b"GET / HTTP/1.1\r\n".to_vec();
    fields::write(&mut head, "host", get.authority.as_bytes());
    get.write_fields(&mut head);
    head.extend(b"\r\n");
    assert_eq!(Request::parse(head.into(), 100).map(|again| again.headers), Ok(request.headers));
    true
}

/// Whether `wire` starts with a personal response. Panics if the full parser would read that any other way.
fn check_personal(wire: &[u8]) -> bool {
    let Some(personal) = Personal::parse(wire, &Encoded::of(&Default::default())) else {
        return false;
    };
    let read = |bytes: &[u8]| {
        let mut buffer = BytesMut::from(bytes);
        let head = head::take(&mut buffer, false).ok().flatten().expect("it is a valid response");
        let mut headers = head.response.headers().clone();
        headers.remove("content-length");
        assert!(
            head.keeps_alive
                && head.framing == Some(personal.framing)
                && head.response.status() == 200
        );
        (headers, bytes.len() - buffer.len())
    };
    let (headers, len) = read(wire);
    assert!(
        len == personal.len
            && headers.contains_key("date")
            && !crate::cache::may_be_stored(&headers)
    );
    assert_eq!(read(&personal.head), (headers, personal.head.len()));
    true
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use http_body_util::{BodyExt, Empty};
    use proptest::prelude::*;
    use proptest::test_runner::{RngSeed, TestRunner};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// The targets and bodies of the whole requests that hyper's server finds.
    async fn hyper_parse(wire: Vec<u8>) -> Vec<(String, Vec<u8>)> {
        let (mut client, server) = tokio::io::duplex(1 << 20);
        client.write_all(&wire).await.unwrap();
        client.shutdown().await.unwrap();
        let found = Arc::new(Mutex::new(Vec::new()));
        let service =
            hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
                let found = found.clone();
                async move {
                    let target = request.uri().to_string();
                    let body = request.collect().await?.to_bytes().to_vec();
                    found.lock().unwrap().push((target, body));
                    Ok::<_, hyper::Error>(http::Response::new(Empty::<bytes::Bytes>::new()))
                }
            });
        let serve = hyper::server::conn::http1::Builder::new()
            .half_close(true)
            .serve_connection(hyper_util::rt::TokioIo::new(server), service);
        let _ = tokio::join!(serve, async { client.read_to_end(&mut Vec::new()).await });
        found.lock().unwrap().clone()
    }

    fn request() -> impl Strategy<Value = String> {
        let content = "(GET / HTTP/1.1\r\n\r\n|0\r\n\r\n|[a-c\r\n]{1,20})";
        let sized =
            content.prop_map(|body| format!("Content-Length: {}\r\n\r\n{body}", body.len()));
        let chunk = (content, "(;a=b)?")
            .prop_map(|(data, extension)| format!("{:X}{extension}\r\n{data}\r\n", data.len()));
        let chunked =
            (prop::collection::vec(chunk, 0..3), "(Sum: 1\r\n)?").prop_map(|(chunks, trailer)| {
                format!("Transfer-Encoding: chunked\r\n\r\n{}0\r\n{trailer}\r\n", chunks.concat())
            });
        let field =
            "(Range: bytes=[0-9,-]{1,6}|Cache-Control: max-age=[0-9\"]{1,3}|X: [a-z, ]{0,5})\r\n";
        let doubt = prop_oneof![12 => Just(String::new()), 1 => "(Content-Length: [0-9+]|Transfer-Encoding: (chunked|gzip|identity))\r\n"];
        (
            "(\r\n)?POST /[a-z]{1,3}",
            field,
            doubt,
            prop_oneof![Just("\r\n".to_owned()), sized, chunked],
        )
            .prop_map(|(line, field, doubt, rest)| {
                format!("{line} HTTP/1.1\r\nHost: a\r\n{field}{doubt}{rest}")
            })
    }

    /// Pipelined requests, with up to two bytes changed, added or taken out.
    fn wire() -> impl Strategy<Value = Vec<u8>> {
        let edit = (
            any::<prop::sample::Index>(),
            prop::sample::select(&b"\r\n \t:;,01aF\0\x80"[..]),
            0..3,
        );
        (prop::collection::vec(request(), 1..4), prop::collection::vec(edit, 0..3)).prop_map(
            |(requests, edits)| {
                let mut wire = requests.concat().into_bytes();
                for (index, byte, kind) in edits {
                    let at = index.index(wire.len());
                    match kind {
                        0 => wire[at] = byte,
                        1 => wire.insert(at, byte),
                        _ => drop(wire.remove(at)),
                    }
                }
                wire
            },
        )
    }

    fn runner(seed: u64) -> TestRunner {
        TestRunner::new(ProptestConfig {
            cases: 4000,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..ProptestConfig::default()
        })
    }

    #[test]
    fn requests_parse_alike_however_their_bytes_are_split() {
        let cases = (wire(), prop::collection::vec(1..40_usize, 1..5));
        runner(1)
            .run(&cases, |(wire, sizes)| {
                check(&wire, &sizes);
                Ok(())
            })
            .unwrap();
    }

    #[test]
    fn plain_get_means_what_the_full_parser_finds() {
        let head = "GET /[a-c/?%.#\"{é]{0,4} HTTP/1\\.[01]\r\n[Hh]ost: ?(a|a\\.b|A|a\\.|)(|:|:80|:443|:81|:081|:70000|:\\+1) ?\r?\n\
((Cookie: a|Accept: ?|Sec-X: 1|Host: a|Connection: (close|Keep-Alive)|Content-Length: 1| x)\r\n)?\r\nGET";
        let taken = std::cell::Cell::new(0);
        let check = |head: String| {
            taken.set(taken.get() + usize::from(check_plain(head.as_bytes())));
            Ok(())
        };
        runner(3).run(&head, check).unwrap();
        assert!(taken.get() > 50, "{taken:?}");
    }

    #[test]
    fn personal_response_means_what_the_full_parser_finds() {
        let head = "HTTP/1\\.(0|1|1|1) (200|200|204) OK\r\n(Date: a\r\n|Date: a\n|)\
((Content-Length: (5|05|\\+5|5, 5)|Transfer-Encoding: (Chunked|gzip, chunked))\r\n){1,2}\
((Cache-Control: (no-store|Private|max-age=5, no-store|a=\"b, private, c\"|Must-Understand=1|public)|Set-Cookie: a)\r\n){1,2}\
((Connection: (close|Keep-Alive|date)|Keep-Alive: 5|Upgrade: a|CDN-Cache-Control: max-age=5|X: 1|X:| x)\r\n)?\r\nbody";
        let taken = std::cell::Cell::new(0);
        let check = |head: String| {
            taken.set(taken.get() + usize::from(check_personal(head.as_bytes())));
            Ok(())
        };
        runner(4).run(&head, check).unwrap();
        assert!(taken.get() > 50, "{taken:?}");
    }

    /// We may refuse what hyper takes, but whatever we take must end where hyper ends it.
    #[test]
    fn hyper_agrees_on_where_each_request_ends() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (agreed, refused) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
        let compare = |wire: Vec<u8>| {
            let (mut ours, is_refused) = parse(&wire, &[usize::MAX]);
            let closing = ours.iter().position(|(request, _)| !request.keeps_alive);
            ours.truncate(closing.map_or(usize::MAX, |last| last + 1));
            let ours: Vec<_> = ours
                .into_iter()
                .map(|(request, body)| (request.target.to_string(), body))
                .collect();
            let theirs = runtime.block_on(hyper_parse(wire.clone()));
            let is_agreed = if is_refused { theirs.starts_with(&ours) } else { theirs == ours };
            prop_assert!(
                is_agreed,
                "{:?}\nours: {ours:?}\nhyper's: {theirs:?}",
                String::from_utf8_lossy(&wire)
            );
            agreed.set(agreed.get() + ours.len());
            refused.set(refused.get() + usize::from(is_refused));
            Ok(())
        };
        runner(2).run(&wire(), compare).unwrap();
        assert!(agreed.get() > 3000 && refused.get() > 500, "{agreed:?} {refused:?}");
    }
}
