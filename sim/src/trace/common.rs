//! Common Log Format and its relatives: `CLIENT ... [TIME] "REQUEST" STATUS BYTES ...`.

use super::Fields;

fn split_once(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let index = text.iter().position(|&byte| byte == at)?;
    Some((&text[..index], &text[index + 1..]))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub fn fields(line: &[u8]) -> Option<Fields<'_>> {
    let (who, rest) = split_once(line, b'[')?;
    let (time, rest) = split_once(rest, b']')?;
    let rest = rest.trim_ascii_start().strip_prefix(b"\"")?;
    // Old servers did not escape quotes, so the request ends at the one before the status.
    let end = rest
        .windows(5)
        .position(|part| part.starts_with(b"\" ") && part[2..].iter().all(u8::is_ascii_digit))?;
    let mut after = words(&rest[end + 1..]);
    let (method, target) = split_once(&rest[..end], b' ').unwrap_or((&rest[..end], b"-"));
    let version = target.windows(6).rposition(|part| part.eq_ignore_ascii_case(b" HTTP/"));
    // A virtual host may stand before the client, the identity and the user.
    let client = words(who).nth(usize::from(words(who).count() == 4))?;
    Some(Fields {
        time,
        client,
        method,
        url: target[..version.unwrap_or(target.len())].trim_ascii(),
        status: after.next()?,
        bytes: after.next().unwrap_or(b"-"),
    })
}
