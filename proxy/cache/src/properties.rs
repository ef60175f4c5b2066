//! What must hold for any input of the parsers of HTTP/1.1, and of the cache's own. The fuzzer and
//! the seeded tests share it.

use std::sync::Arc;

use bytes::BytesMut;
use http::StatusCode;
use offramp_config::matchers::{Globs, first_match};
use offramp_config::{CompiledSite, Limits, QueryString, Site};
use offramp_http::http1::{Decoded, Decoder, HeadReader, take_response};
use offramp_http::{Request, Template, forwarded};

use crate::rules::{Reading, Selector, Timing, range};
use crate::stored::{Content, Head, Stored};
use crate::{Query, disk, purge};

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
    let mut response = BytesMut::from(wire);
    while let Ok(Some(_)) = take_response(&mut response, false) {}
    for (request, body) in &whole.0 {
        let again = Request::parse(&request.changed(|_| ()).for_peer(), 100);
        let again = again.map(|again| (again.authority, again.target));
        assert_eq!(again, Ok((request.authority.clone(), request.target.clone())));
        forwarded::client(&request.fields, [10, 0, 0, 1].into(), |_| true);
        first_match(&Globs::of(&["/a*b".into()]), request.path());
        check_cache(request, body);
    }
    whole
}

/// The request's fields stand for a response's too.
fn check_cache(request: &Request, file: &[u8]) {
    let site = Site { query: QueryString::Sort, ..Site::default() };
    let query = Query::new(request.clone().into(), Arc::new(CompiledSite::new(site.into())));
    let (fields, timing) =
        (&request.fields, Timing { asked: 1 << 40, answered: 1 << 40, wall: 1 << 40 });
    if let Some(freshness) = query.storable(StatusCode::OK, fields, timing) {
        freshness.reuse(&query.asked, timing.answered);
        let selector = Selector::new(fields, fields, &[]);
        let is_found =
            |reading: Reading| selector.bytes_for(fields, reading)[..] == selector.to_bytes();
        assert!(selector.matches(fields) && Reading::ALL.into_iter().any(is_found));
        let head = Head {
            key: query.key,
            status: StatusCode::OK,
            template: Template::new(fields),
            selector,
            freshness,
            family: 0,
            is_variant: false,
            stamp: 0,
            part: crate::stored::Part::Whole,
        };
        Stored::new(head, Content::Bytes(request.for_peer())).answer(request, timing.answered);
    }
    for range in range::requested(fields, 100).into_iter().flatten() {
        assert!(range.start < range.end && range.end <= 100);
    }
    range::delivered(fields);
    purge::journal::decode(file);
    disk::format::read_whole(file);
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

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

    /// We may refuse what hyper takes, but whatever we take must end where hyper ends it.
    #[test]
    fn hyper_agrees_on_where_each_request_ends() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (agreed, refused) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
        let compare = |wire: Vec<u8>| {
            let (mut ours, mut is_refused) = parse(&wire, &[usize::MAX]);
            // hyper refuses a target that is not UTF-8, so the two agree only up to there.
            let raw = ours.iter().position(|(request, _)| str::from_utf8(&request.target).is_err());
            ours.truncate(raw.unwrap_or(usize::MAX));
            is_refused |= raw.is_some();
            let closing = ours.iter().position(|(request, _)| !request.keeps_alive);
            ours.truncate(closing.map_or(usize::MAX, |last| last + 1));
            let ours: Vec<_> = ours
                .into_iter()
                .map(|(request, body)| (request.target_text().into_owned(), body))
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
