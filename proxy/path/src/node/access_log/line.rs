//! A line of the access log, in each of its forms.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;
use std::time::SystemTime;

use jiff::Timestamp;
use offramp_config::HostPattern;
use offramp_http::{Name, Request, forwarded};
use offramp_policy::FetchReason;
use offramp_session::Cause;
use serde::Serialize;

use crate::node::metrics::{COMPLETE, Record};

/// The JSON form. Its fields are public, so none may be renamed.
#[derive(Serialize)]
struct Json<'a> {
    time: String,
    client: IpAddr,
    host: Option<&'a str>,
    method: Option<&'a str>,
    url: Option<Cow<'a, str>>,
    protocol: Option<&'static str>,
    status: u16,
    bytes: u64,
    referer: Option<Cow<'a, str>>,
    user_agent: Option<Cow<'a, str>>,
    decision: &'static str,
    served_by: &'a str,
    reason: Option<&'static str>,
    seconds: f64,
    range: Option<String>,
    id: String,
    entry: &'a str,
    site: Option<String>,
    outcome: &'static str,
    request_bytes: u64,
}

/// The time as the combined form has it, spelled once a second.
#[derive(Default)]
pub struct Clock {
    second: u64,
    text: Vec<u8>,
}

impl Clock {
    fn now(&mut self) -> &[u8] {
        let second = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        if std::mem::replace(&mut self.second, second) != second {
            let now = Timestamp::from_second(second as i64).unwrap_or_default();
            self.text = now.strftime(" - - [%d/%b/%Y:%H:%M:%S +0000] \"").to_string().into();
        }
        &self.text
    }
}

/// Text from a client, in a form that can end neither its field nor its line.
fn write_escaped(out: &mut Vec<u8>, text: &[u8]) {
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
    // With no early exit, the compiler takes many bytes at a time.
    if text.iter().fold(true, |all, &byte| all & is_plain(byte)) {
        return out.extend_from_slice(text);
    }
    for &byte in text {
        if is_plain(byte) {
            out.push(byte);
        } else {
            // Writing to a vector cannot fail.
            let _ = write!(out, "\\x{byte:02X}");
        }
    }
}

impl Record<'_> {
    fn field(&self, name: Name) -> Option<&[u8]> {
        self.request?.fields.get(name)
    }

    /// As `Content-Range` has it.
    fn range(&self) -> Option<String> {
        self.account
            .part
            .map(|[start, end, len]| format!("bytes {start}-{}/{len}", end.saturating_sub(1)))
    }

    pub fn write_combined(&self, out: &mut Vec<u8>, clock: &mut Clock) {
        let mut digits = itoa::Buffer::new();
        forwarded::write_address(out, self.client);
        out.extend_from_slice(clock.now());
        match self.request {
            Some(request) => {
                out.extend_from_slice(request.method.as_str().as_bytes());
                out.push(b' ');
                write_escaped(out, &request.target);
                out.push(b' ');
                out.extend_from_slice(request.protocol().as_bytes());
            }
            None => out.push(b'-'),
        }
        out.extend_from_slice(b"\" ");
        out.extend_from_slice(self.status.as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(digits.format(self.bytes).as_bytes());
        out.extend_from_slice(b" \"");
        write_escaped(out, self.field(Name::Referer).unwrap_or(b"-"));
        out.extend_from_slice(b"\" \"");
        write_escaped(out, self.field(Name::UserAgent).unwrap_or(b"-"));
        out.extend_from_slice(b"\" decision=");
        out.extend_from_slice(self.account.served.name().as_bytes());
        out.extend_from_slice(b" served_by=");
        out.extend_from_slice(self.served_by.as_bytes());
        out.extend_from_slice(b" reason=");
        out.extend_from_slice(self.account.reason.map_or("-", FetchReason::name).as_bytes());
        out.extend_from_slice(b" host=\"");
        write_escaped(out, self.request.map_or("-", |request| &request.authority).as_bytes());
        out.extend_from_slice(b"\" seconds=");
        let millis = (self.started.elapsed().as_micros() as u64 + 500) / 1000;
        out.extend_from_slice(digits.format(millis / 1000).as_bytes());
        let digit = |place: u64| b'0' + (millis / place % 10) as u8;
        out.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
        if let Some(range) = self.range() {
            out.extend_from_slice(b" range=\"");
            out.extend_from_slice(range.as_bytes());
            out.push(b'"');
        }
        out.push(b'\n');
    }

    /// `site` is the first host of the request's site.
    pub fn write_json(&self, out: &mut Vec<u8>, site: Option<&HostPattern>) {
        let text = |name: Name| self.field(name).map(String::from_utf8_lossy);
        let line = Json {
            time: format!("{:.3}", Timestamp::now()),
            client: self.client,
            host: self.request.map(|request| request.authority.as_str()),
            method: self.request.map(|request| request.method.as_str()),
            url: self.request.map(Request::target_text),
            protocol: self.request.map(Request::protocol),
            status: self.status.as_u16(),
            bytes: self.bytes,
            referer: text(Name::Referer),
            user_agent: text(Name::UserAgent),
            decision: self.account.served.name(),
            served_by: self.served_by,
            reason: self.account.reason.map(FetchReason::name),
            seconds: self.started.elapsed().as_micros() as f64 / 1e6,
            range: self.range(),
            id: format!("{:016x}", self.id),
            entry: self.entry,
            site: site.map(HostPattern::to_string),
            outcome: self.failure.map_or(COMPLETE, Cause::name),
            request_bytes: self.request_bytes,
        };
        // Nothing in it can fail to be written to a vector.
        let _ = serde_json::to_writer(&mut *out, &line);
        out.push(b'\n');
    }
}
