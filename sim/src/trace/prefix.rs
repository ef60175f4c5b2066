//! What syslog, a container's runtime and their tools put before a line.

const MONTHS: [&[u8]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];

/// As in RFC 3339.
pub fn is_timestamp(word: &[u8]) -> bool {
    matches!(word, [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', _, _, b':', ..])
}

/// The first word, and what follows its spaces.
fn word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (word, rest) = text.split_at(text.iter().position(|byte| *byte == b' ')?);
    Some((word, rest.trim_ascii_start()))
}

/// The line without its prefixes, and the time in them if that has a year.
pub fn strip(mut line: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut time = None;
    while let Some(rest) = strip_one(line, &mut time) {
        line = rest;
    }
    (line, time)
}

fn strip_one<'a>(line: &'a [u8], time: &mut Option<&'a [u8]>) -> Option<&'a [u8]> {
    if let [b'<', rest @ ..] = line {
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let rest = rest[digits..].strip_prefix(b">").filter(|_| digits > 0)?;
        return rfc_5424(rest, time).or(Some(rest));
    }
    if line.starts_with(b"{") {
        return None;
    }
    let (first, rest) = word(line)?;
    if is_timestamp(first)
        && first.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-+:.".contains(byte))
    {
        *time = Some(first);
        let stream = rest.strip_prefix(b"stdout ").or_else(|| rest.strip_prefix(b"stderr "));
        return Some(match stream {
            Some([b'F' | b'P', b' ', rest @ ..]) => rest,
            _ => after_tag(rest).unwrap_or(rest),
        });
    }
    if MONTHS.contains(&first) {
        let (clock, rest) = word(word(rest)?.1)?;
        return after_tag(rest).filter(|_| clock.contains(&b':'));
    }
    // Those of `kubectl logs --prefix`, and of `docker compose logs`.
    if first.starts_with(b"[pod/") { Some(rest) } else { rest.strip_prefix(b"| ") }
}

/// `[HOST] TAG[PID]: `
fn after_tag(text: &[u8]) -> Option<&[u8]> {
    let is_tag = |word: &[u8]| {
        word.ends_with(b":")
            && !word.ends_with(b"::")
            && !word.iter().any(|byte| b"\"#".contains(byte))
    };
    let (first, rest) = word(text)?;
    if is_tag(first) {
        return Some(rest);
    }
    word(rest).filter(|(second, _)| is_tag(second)).map(|(_, rest)| rest)
}

/// `1 TIME HOST APP PID ID DATA `
fn rfc_5424<'a>(text: &'a [u8], time: &mut Option<&'a [u8]>) -> Option<&'a [u8]> {
    let (stamp, mut rest) = word(text.strip_prefix(b"1 ")?)?;
    for _ in 0..4 {
        rest = word(rest)?.1;
    }
    let data = if rest.starts_with(b"[") { memchr::memmem::find(rest, b"] ")? } else { 0 };
    let rest = word(&rest[data..])?.1;
    *time = Some(stamp);
    Some(rest.strip_prefix("\u{feff}".as_bytes()).unwrap_or(rest))
}
