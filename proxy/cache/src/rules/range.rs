//! `Range` and `Content-Range` (RFC 9110, 14).

use std::ops::Range;

use offramp_http::{Fields, Name, Request, fields};

use smallvec::SmallVec;

const MAX_RANGES: usize = 512;

pub type Ranges = SmallVec<[Range<u64>; 1]>;

/// The parts of a body of `len` bytes that a request asks for; none if it lies past the end.
/// `None` means the whole body: the field is absent, invalid, or asks for more than the whole.
pub fn requested(request: &Fields, len: u64) -> Option<Ranges> {
    let (unit, list) = str::from_utf8(request.get(Name::Range)?).ok()?.split_once('=')?;
    let specs: SmallVec<[&str; 1]> =
        list.split(',').map(str::trim).filter(|spec| !spec.is_empty()).collect();
    if !unit.eq_ignore_ascii_case("bytes") || !(1..=MAX_RANGES).contains(&specs.len()) || len == 0 {
        return None;
    }
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    let mut ranges = Ranges::new();
    for spec in specs {
        let range = match spec.split_once('-')? {
            ("", suffix) => len.saturating_sub(number(suffix)?)..len,
            (first, "") => number(first)?..len,
            (first, last) if number(first)? > number(last)? => return None,
            (first, last) => number(first)?..number(last)?.saturating_add(1).min(len),
        };
        ranges.extend((!range.is_empty()).then_some(range));
    }
    let total =
        ranges.iter().fold(0_u64, |total, range| total.saturating_add(range.end - range.start));
    (total <= len).then_some(ranges)
}

/// The first range of an object whose length is not known. An open one has no end.
/// `None` if it is counted from the end.
pub fn first_requested(request: &Fields) -> Option<(u64, Option<u64>)> {
    let first = request.get(Name::Range)?.split(|&byte| byte == b',').next()?;
    let mut only = Fields::default();
    only.append(Name::Range, first);
    let is_suffix = first.splitn(2, |&byte| byte == b'=').nth(1)?.trim_ascii().starts_with(b"-");
    let Range { start, end } = requested(&only, u64::MAX).filter(|_| !is_suffix)?.pop()?;
    Some((start, (end < u64::MAX).then_some(end)))
}

/// Whether a request's signature covers its `Range`, so that the origin refuses any other. Object stores
/// list the signed fields in a query parameter, and HTTP signatures (RFC 9421) in a field.
pub fn is_signed(request: &Request) -> bool {
    let has = |text: &[u8], word: &[u8]| {
        text.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word))
    };
    let in_query = || {
        let parameters = request.target[request.path().len()..].split(|&byte| byte == b'&');
        parameters.into_iter().any(|it| has(it, b"signedheaders=") && has(it, b"range"))
    };
    let in_field = |field: fields::Field<'_>| {
        (field.name == Name::Authorization
            || (field.name == Name::Other && has(field.spelling, b"signature")))
            && has(field.value, b"range")
    };
    request.fields.has(Name::Range) && (in_query() || request.fields.iter().any(in_field))
}

/// Asks for `range` alone.
pub fn ask_for(request: &mut Fields, range: Range<u64>) {
    let last = if range.end == u64::MAX { String::new() } else { (range.end - 1).to_string() };
    request.set(Name::Range, format!("bytes={}-{last}", range.start).as_bytes());
}

/// Makes a response's fields those of a 206 with this part.
pub fn deliver(response: &mut Fields, part: Range<u64>, len: u64) {
    response
        .set(Name::ContentRange, format!("bytes {}-{}/{len}", part.start, part.end - 1).as_bytes());
    response.set_number(Name::ContentLength, part.end - part.start);
}

/// The part that a 206 holds, and the length of the whole. `None` if its body may be something else: it has
/// another length, or a coding and no length, as when an origin compresses each 206 by itself.
pub fn delivered(response: &Fields) -> Option<(Range<u64>, u64)> {
    let text = str::from_utf8(response.get(Name::ContentRange)?).ok()?;
    let (part, len) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = part.split_once('-')?;
    let [first, last, len] = [first, last, len].map(|text| fields::decimal(text.as_bytes()));
    let part = (first? <= last? && last? < len?).then_some(first?..last?.saturating_add(1))?;
    let is_body = match response.get(Name::ContentLength) {
        Some(stated) => fields::decimal(stated) == Some(part.end - part.start),
        None => !response.has(Name::ContentEncoding),
    };
    is_body.then_some((part, len?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_of_ten_bytes() {
        let cases: [(&str, Option<&[(u64, u64)]>); 11] = [
            ("bytes=0-0", Some(&[(0, 1)])),
            ("Bytes=5-", Some(&[(5, 10)])),
            ("bytes=-3", Some(&[(7, 10)])),
            ("bytes=-30", Some(&[(0, 10)])),
            ("bytes=8-99999999999999999999999", Some(&[(8, 10)])),
            ("bytes=0-1, 20-30, 4-5", Some(&[(0, 2), (4, 6)])),
            ("bytes=10-,-0", Some(&[])),
            ("bytes=5-4", None),
            ("bytes=0-,0-", None),
            ("bytes=-", None),
            ("lines=1-2", None),
        ];
        for (field, expected) in cases {
            let ranges = requested(&fields::from_lines(&format!("range: {field}")), 10);
            let ranges = ranges.map(|ranges| {
                ranges.iter().map(|range| (range.start, range.end)).collect::<Vec<_>>()
            });
            assert_eq!(ranges.as_deref(), expected, "{field}");
        }
    }
}
