//! Text as people save it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// UTF-16 with no byte-order mark shows by the zero beside each ASCII character.
pub fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// What is neither marked nor UTF-8 is taken for Latin-1, in its Windows form.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding =
        Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(|| unmarked_utf16(bytes));
    match (encoding, str::from_utf8(bytes)) {
        (None, Ok(text)) => text.into(),
        (encoding, _) => encoding.unwrap_or(WINDOWS_1252).decode(bytes).0,
    }
}
