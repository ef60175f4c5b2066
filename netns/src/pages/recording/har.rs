//! Reads a page load from HAR 1.2, as Chrome and Firefox export it.

use anyhow::{Context, Result, anyhow};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Entry, Recording, Skip};

#[derive(Deserialize)]
#[serde(expecting = "a HAR file, which is an object with a `log`")]
struct File<'a> {
    #[serde(borrow)]
    log: Log<'a>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with `entries`")]
struct Log<'a> {
    creator: Option<Creator>,
    /// Left as text, so that each one's line can be found.
    #[serde(borrow)]
    entries: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
struct Creator {
    name: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an entry")]
struct Exchange {
    started_date_time: String,
    request: Request,
    response: Option<Response>,
    /// Chrome's: `memory` or `disk`.
    #[serde(rename = "_fromCache")]
    from_cache: Option<serde_json::Value>,
}

#[derive(Deserialize)]
struct Request {
    method: String,
    url: String,
    #[serde(default)]
    headers: Vec<Field>,
}

#[derive(Deserialize)]
struct Field {
    name: String,
    value: String,
}

/// A size of -1 is unknown.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Response {
    status: Option<f64>,
    headers_size: Option<f64>,
    body_size: Option<f64>,
    content: Option<Content>,
    /// Chrome's: the head and the body, as they came.
    #[serde(rename = "_transferSize")]
    transfer_size: Option<f64>,
}

#[derive(Deserialize)]
struct Content {
    size: Option<f64>,
}

pub fn parse(text: &str) -> Result<Recording> {
    let File { log } = serde_json::from_str(text).map_err(|error| located(&error, 1))?;
    let creator = log.creator.and_then(|creator| creator.name);
    let is_firefox = creator.is_some_and(|name| name.eq_ignore_ascii_case("firefox"));
    let mut recording = Recording::default();
    let mut line = 1;
    let mut counted = 0;
    for (raw, number) in log.entries.into_iter().zip(1..) {
        let offset = raw.get().as_ptr().addr() - text.as_ptr().addr();
        line += text[counted..offset].matches('\n').count();
        counted = offset;
        // A file may be all on one line, so an error names the entry too.
        let read = || {
            let exchange: Exchange =
                serde_json::from_str(raw.get()).map_err(|error| located(&error, line))?;
            exchange.entry(line, is_firefox).with_context(|| format!("line {line}"))
        };
        recording.add(read().with_context(|| format!("entry {number}"))?, line);
    }
    Ok(recording)
}

/// For JSON that begins on `first_line` of the file.
fn located(error: &serde_json::Error, first_line: usize) -> anyhow::Error {
    let text = error.to_string();
    let what = text.rsplit_once(" at line ").map_or(text.as_str(), |(what, _)| what);
    anyhow!("line {}: {what}", first_line + error.line().saturating_sub(1))
}

impl Exchange {
    fn entry(self, line: usize, is_firefox: bool) -> Result<Result<Entry, Skip>> {
        let Self { started_date_time, request, response, from_cache } = self;
        let started: Timestamp = started_date_time.parse().ok().with_context(|| {
            format!(
                "startedDateTime is {started_date_time:?}; \
                 expected a time such as 2026-01-31T12:00:00.250Z"
            )
        })?;
        let url = &request.url;
        let (scheme, rest) =
            url.split_once(':').with_context(|| format!("the URL {url:?} has no scheme"))?;
        if !["http", "https"].contains(&scheme.to_lowercase().as_str()) {
            return Ok(Err(Skip::Scheme));
        }
        let (host, target) =
            host_and_target(rest).with_context(|| format!("the URL {url:?} has no host"))?;
        if !request.method.eq_ignore_ascii_case("GET") {
            return Ok(Err(Skip::Method));
        }
        let Some(response) = response.filter(|response| response.status > Some(0.0)) else {
            return Ok(Err(Skip::NoResponse));
        };
        if from_cache.is_some_and(|cache| cache != false && cache != "") {
            return Ok(Err(Skip::BrowserCache));
        }
        let range = request.headers.iter().find(|field| field.name.eq_ignore_ascii_case("range"));
        let object = format!("{target} {}", range.map_or("", |range| &range.value));
        let start_ms = started.as_microsecond() as f64 / 1e3;
        let bytes = response.wire_bytes(is_firefox);
        Ok(bytes.map(|bytes| Entry { line, start_ms, host, object, bytes }))
    }
}

/// Browsers record URLs that are not valid by RFC 3986, so this only finds the delimiters.
fn host_and_target(after_scheme: &str) -> Option<(String, &str)> {
    let url = after_scheme.strip_prefix("//")?.split('#').next()?;
    let (authority, target) = url.split_at(url.find(['/', '?']).unwrap_or(url.len()));
    let host = authority.rsplit('@').next().filter(|host| !host.is_empty())?;
    Some((host.to_lowercase(), target))
}

impl Response {
    fn wire_bytes(&self, is_firefox: bool) -> Result<u64, Skip> {
        let known = |size: Option<f64>| size.filter(|size| *size >= 0.0).map(|size| size as u64);
        let has_content =
            self.content.as_ref().is_some_and(|content| known(content.size) > Some(0));
        let bytes = match (known(self.transfer_size), known(self.body_size)) {
            (Some(transferred), _) => transferred,
            (None, None) => return Err(Skip::UnknownSize),
            (None, Some(0)) if has_content && self.status != Some(304.0) => 0,
            // Firefox counts the head into the body's size.
            (None, Some(body)) if is_firefox && body > 0 => body,
            (None, Some(body)) => body.saturating_add(known(self.headers_size).unwrap_or(0)),
        };
        if bytes == 0 { Err(Skip::BrowserCache) } else { Ok(bytes) }
    }
}
