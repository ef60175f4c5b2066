//! Logs with fields in a fixed order: Common Log Format and its relatives, and Squid's own.

use memchr::{memchr, memchr_iter, memmem, memrchr};

use super::columns::{Column, Fields};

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

/// `[HOST] CLIENT [IDENTITY USER] [TIME] "REQUEST" STATUS BYTES ...`
pub fn common(line: &[u8]) -> Option<Fields<'_>> {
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
                .is_some_and(|word| word.len() == 3 && word.iter().all(u8::is_ascii_digit))
    };
    let end = memchr_iter(b'"', rest).find(|&end| is_status(&rest[end + 1..]))?;
    let (mut who, mut after) = (words(&before[..open]), words(&rest[end + 1..]));
    let (first, second) = (who.next()?, who.next());
    // With four words the first is a virtual host, unless the user's name has a space in it.
    let vhost_client = second.filter(|second| *second != b"-" && matches!(who.count(), 0 | 2..));
    let mut fields = Fields::of([
        (Column::Time, &before[open + 1..before.len() - 1]),
        (Column::Client, vhost_client.unwrap_or(first)),
        (Column::Request, &rest[..end]),
        (Column::Status, after.next()?),
        (Column::Bytes, after.next().unwrap_or(b"-")),
    ]);
    fields[Column::Host] = vhost_client.map(|_| first.into());
    // Offramp's own fields. No client's text can end a line.
    if line.last().is_some_and(u8::is_ascii_digit)
        && let Some(at) = memmem::rfind(line, b"\" decision=")
    {
        let value = |key: &[u8]| words(&line[at..]).find_map(|word| word.strip_prefix(key));
        fields[Column::Decision] = value(b"decision=").map(Into::into);
        fields[Column::Host] =
            value(b"host=\"").and_then(|host| host.strip_suffix(b"\"")).map(Into::into);
    }
    Some(fields)
}

/// `TIME ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL USER HIERARCHY/PEER TYPE`
pub fn squid(line: &[u8]) -> Option<Fields<'_>> {
    let (time, rest) = word(line)
        .filter(|(time, _)| time.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.'))?;
    let (client, rest) = word(word(rest)?.1)?;
    let (result, rest) = word(rest)?;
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
        (Column::Status, split_once(result, b'/')?.1),
        (Column::Bytes, bytes),
        (Column::Method, method),
        (Column::Url, &rest[..url_end.unwrap_or(rest.len())]),
    ]))
}
