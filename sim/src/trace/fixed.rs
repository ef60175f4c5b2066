//! Logs with fields in a fixed order: Common Log Format and its relatives, and those of some proxies and CDNs.

use std::sync::LazyLock;

use memchr::{memchr, memchr_iter, memmem, memrchr};

use super::columns::Column;
use super::fields::Fields;
use super::prefix::is_timestamp;
use super::span::range_in;

const UNKNOWN_PREFIX: &str = "text before the client was passed over";
const NO_QUERY: &str =
    "Akamai's fields are not in their first order, so no query or range was read; log as JSON";

static OWN_FIELDS: LazyLock<memmem::Finder<'_>> =
    LazyLock::new(|| memmem::Finder::new(b"\" decision="));

/// The fields of a line in any of the forms. `bare` is `line` without its prefix.
pub fn fields<'a>(line: &'a [u8], bare: &'a [u8]) -> Option<Fields<'a>> {
    bracketed(bare)
        .or_else(|| squid(bare))
        .or_else(|| haproxy(bare))
        .or_else(|| load_balancer(line))
        .or_else(|| akamai(bare))
}

fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

fn is_decimal(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.')
}

/// For a form that always has the port, even after an IPv6 address with no brackets.
fn without_port(address: &[u8]) -> &[u8] {
    &address[..memrchr(b':', address).unwrap_or(address.len())]
}

fn split_once(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let index = memchr(at, text)?;
    Some((&text[..index], &text[index + 1..]))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// The first word, and what follows it.
fn word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    split_once(text.trim_ascii_start(), b' ')
}

/// `... [TIME] "REQUEST" STATUS ...`
fn bracketed(line: &[u8]) -> Option<Fields<'_>> {
    // A client's IPv6 address may have brackets too, but no quote follows those.
    let quote =
        memchr_iter(b'"', line).find(|&quote| line[..quote].trim_ascii_end().ends_with(b"]"))?;
    let (before, rest) = (line[..quote].trim_ascii_end(), &line[quote + 1..]);
    let open = memrchr(b'[', before)?;
    // Old servers did not escape quotes, so the request ends at the one before the status.
    let is_status = |after: &[u8]| {
        after.first().is_some_and(u8::is_ascii_whitespace)
            && words(after)
                .next()
                .is_some_and(|word| word == b"0" || (word.len() == 3 && is_number(word)))
    };
    let end = memchr_iter(b'"', rest).find(|&end| is_status(&rest[end + 1..]))?;
    let (time, after) = (&before[open + 1..before.len() - 1], rest[end + 1..].trim_ascii_start());
    let status = words(after).next()?;
    let after = &after[status.len()..];
    let mut fields = Fields::of([
        (Column::Time, time),
        (Column::Request, &rest[..end]),
        (Column::Status, status),
    ]);
    if !is_timestamp(time) || envoy(after, &mut fields).is_none() {
        common(&before[..open], after, &mut fields)?;
    }
    if status == b"206" {
        fields[Column::Range] = range_in(after).map(Into::into);
    }
    Some(fields)
}

/// `[HOST] CLIENT [IDENTITY USER]` before the time, and `BYTES ...` after the status.
fn common<'a>(before: &'a [u8], after: &'a [u8], fields: &mut Fields<'a>) -> Option<()> {
    let nth = |place: usize| words(before).nth(place);
    // A user's name may have spaces in it, but the identity is next to always a dash.
    let identity = words(before).skip(1).position(|word| matches!(word, b"-" | b"\"-\""));
    let mut client = identity.unwrap_or_else(|| match words(before).count() {
        2 => 1,
        count => count.saturating_sub(3),
    });
    // Some log `X-Forwarded-For` in its place.
    while client > 0 && nth(client - 1)?.ends_with(b",") {
        client -= 1;
    }
    let is_host = |word: &[u8]| {
        !is_timestamp(word)
            && !word.ends_with(b":")
            && word.iter().all(|byte| {
                byte.is_ascii_alphanumeric() || b".-_:[]*".contains(byte) || !byte.is_ascii()
            })
    };
    match nth(0)? {
        _ if client == 0 => {}
        host if client == 1 && is_host(host) => fields[Column::Host] = Some(host.into()),
        _ => fields.remark = Some(UNKNOWN_PREFIX),
    }
    fields[Column::Client] = Some(nth(client)?.into());
    fields[Column::Bytes] = Some(words(after).next().unwrap_or(b"-").into());
    // Offramp's own fields. It escapes a client's quotes, and no client's text ends a line.
    if after.last().is_some_and(|last| last.is_ascii_digit() || *last == b'"')
        && let Some(at) = OWN_FIELDS.find(after)
    {
        let value = |key: &[u8]| words(&after[at..]).find_map(|word| word.strip_prefix(key));
        if value(b"seconds=").is_some_and(is_decimal) {
            fields[Column::Decision] = value(b"decision=").map(Into::into);
            fields[Column::Host] =
                value(b"host=\"").and_then(|host| host.strip_suffix(b"\"")).map(Into::into);
        }
    }
    Some(())
}

/// After the status: `FLAGS RECEIVED SENT DURATION UPSTREAM "FORWARDED" "AGENT" "ID" "AUTHORITY" "UPSTREAM"`.
/// Istio has `DETAILS TERMINATION "FAILURE"` after the flags, and ends with `CLUSTER LOCAL LOCAL REMOTE ...`.
fn envoy<'a>(after: &'a [u8], fields: &mut Fields<'a>) -> Option<()> {
    let (flags, rest) = word(after)?;
    if flags.iter().any(u8::is_ascii_digit) {
        return None;
    }
    let parts: Vec<&[u8]> = rest.split(|&byte| byte == b'"').collect();
    let is_istio = !words(parts[0]).next().is_some_and(is_number);
    let parts = parts.get(if is_istio { 2 } else { 0 }..)?;
    let counts: Vec<&[u8]> = words(parts.first()?).take(3).collect();
    if counts.len() < 3 || !counts.iter().all(|count| is_number(count)) {
        return None;
    }
    // The agent may have quotes in it, so the authority is found from the end.
    let from_end =
        |place: usize| parts.len().checked_sub(place).filter(|at| *at > 1).map(|at| parts[at]);
    let remote = words(parts.last()?).nth(3).filter(|_| is_istio);
    let forwarded = parts.get(1).copied().filter(|forwarded| *forwarded != b"-");
    fields[Column::Bytes] = Some(counts[1].into());
    fields[Column::Client] = forwarded.or(remote).map(Into::into);
    fields[Column::Host] = from_end(4).filter(|_| parts.len() >= 11).map(Into::into);
    Some(())
}

/// `CLIENT:PORT [TIME] FRONTEND BACKEND/SERVER TIMERS STATUS BYTES ... {CAPTURED} "REQUEST"`
fn haproxy(line: &[u8]) -> Option<Fields<'_>> {
    let quote = memchr(b'"', line)?;
    let before: Vec<&[u8]> = words(&line[..quote]).collect();
    let (client, time, status, bytes) = before.windows(7).find_map(|words| {
        let time = words[1].strip_prefix(b"[")?.strip_suffix(b"]")?;
        (memchr_iter(b'/', words[4]).count() == 4).then_some((words[0], time, words[5], words[6]))
    })?;
    // A long request is cut short, and loses its quote.
    let request = line[quote + 1..].split(|&byte| byte == b'"').next()?;
    let mut fields = Fields::of([
        (Column::Time, time),
        (Column::Client, without_port(client)),
        (Column::Status, status),
        (Column::Bytes, bytes),
        (Column::Request, request),
    ]);
    fields[Column::Range] = range_in(&line[..quote]).map(Into::into);
    // With `option logasap` the line is written before the body is sent.
    if let Some(so_far) = bytes.strip_prefix(b"+") {
        fields[Column::Bytes] = Some(so_far.into());
        fields.remark = Some("HAProxy's sizes lack the body, because of `option logasap`");
    }
    Some(fields)
}

/// AWS's: `[TYPE] TIME NAME CLIENT:PORT TARGET SECONDS SECONDS SECONDS STATUS STATUS RECEIVED SENT "REQUEST" ...`
fn load_balancer(line: &[u8]) -> Option<Fields<'_>> {
    let quote = memmem::find(line, b" \"")?;
    let before: Vec<&[u8]> = words(&line[..quote]).collect();
    let [.., time, _, client, _, _, _, _, status, _, received, sent] = before[..] else {
        return None;
    };
    if !is_timestamp(time) || !is_number(received) {
        return None;
    }
    let rest = &line[quote + 2..];
    let end = memmem::find(rest, b"\" \"").or_else(|| memrchr(b'"', rest))?;
    Some(Fields::of([
        (Column::Time, time),
        (Column::Client, without_port(client)),
        (Column::Status, status),
        (Column::Bytes, sent),
        (Column::Request, &rest[..end]),
    ]))
}

/// DataStream's: `... TIME BYTES CLIENT STATUS PROTOCOL HOST METHOD PATH ...`
fn akamai(line: &[u8]) -> Option<Fields<'_>> {
    let all: Vec<&[u8]> = words(line).collect();
    let fits = |words: &[&[u8]]| {
        is_decimal(words[0])
            && is_number(words[1])
            && words[3].len() == 3
            && is_number(words[3])
            && words[4].starts_with(b"HTTP")
            && words[6].iter().all(u8::is_ascii_uppercase)
    };
    let at = all.windows(8).position(fits)?;
    let [time, bytes, client, status, _, host, method, path, ref rest @ ..] = all[at..] else {
        return None;
    };
    let mut fields = Fields::of([
        (Column::Time, time),
        (Column::Bytes, bytes),
        (Column::Client, client),
        (Column::Status, status),
        (Column::Host, host),
        (Column::Method, method),
        (Column::Url, path),
    ]);
    // Four sizes lead up to the query.
    let is_size = |word: &&[u8]| *word == b"-" || is_number(word);
    if rest.len() > 14
        && !is_number(rest[5])
        && rest[6..10].iter().all(is_size)
        && !is_number(rest[10])
    {
        fields[Column::Query] = Some(rest[10].into());
        fields[Column::Range] = Some(rest[14].into());
    } else {
        fields.remark = Some(NO_QUERY);
    }
    Some(fields)
}

/// `TIME ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL USER HIERARCHY/PEER TYPE`
fn squid(line: &[u8]) -> Option<Fields<'_>> {
    let (time, rest) = word(line).filter(|(time, _)| is_decimal(time))?;
    let (client, rest) = word(word(rest)?.1)?;
    let (result, rest) = word(rest)?;
    let status =
        split_once(result, b'/').map(|(_, status)| status).filter(|status| is_number(status))?;
    let (bytes, rest) = word(rest)?;
    let (method, rest) = word(rest)?;
    // A URL may have spaces in it, so it ends two words before the hierarchy code.
    let is_hierarchy = |after: &[u8]| {
        split_once(after, b'/').is_some_and(|(code, _)| {
            code.len() > 3 && code.iter().all(|byte| byte.is_ascii_uppercase() || *byte == b'_')
        })
    };
    let hierarchy = memchr_iter(b' ', rest).skip(1).find(|&space| is_hierarchy(&rest[space + 1..]));
    let url_end =
        hierarchy.and_then(|space| memrchr(b' ', &rest[..space])).or_else(|| memchr(b' ', rest));
    Some(Fields::of([
        (Column::Time, time),
        (Column::Client, client),
        (Column::Status, status),
        (Column::Bytes, bytes),
        (Column::Method, method),
        (Column::Url, &rest[..url_end.unwrap_or(rest.len())]),
    ]))
}
