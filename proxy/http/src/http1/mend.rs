//! Reads a response's head that breaks the grammar, as long as its length is in no doubt.

use http::StatusCode;

use crate::fields::{self, Field};
use crate::{Fields, Name};

pub const MALFORMED: &str = "its answer is not valid HTTP/1.1";
pub const AMBIGUOUS: &str = "the length of its answer is ambiguous";

pub struct Parsed {
    pub len: usize,
    pub status: StatusCode,
    /// It is not HTTP/1.0.
    pub is_current: bool,
    pub fields: Fields,
}

/// `None` if the head's end has not come.
pub fn parse(wire: &[u8]) -> Result<Option<Parsed>, &'static str> {
    let text = wire.trim_ascii_start();
    if !text.iter().zip(b"HTTP/").all(|(byte, expected)| byte.eq_ignore_ascii_case(expected)) {
        return Err(MALFORMED);
    }
    let mut lines =
        text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"));
    let Some(first) = lines.next() else { return Ok(None) };
    let (is_current, status) = status_line(first).ok_or(MALFORMED)?;
    let mut len = wire.len() - text.len() + first.len();
    let mut unfolded: Vec<Vec<u8>> = Vec::new();
    for line in lines {
        len += line.len();
        if line.iter().all(|byte| matches!(byte, b'\r' | b'\n')) {
            let mut fields = Fields::default();
            unfolded.iter().try_for_each(|line| add(&mut fields, line))?;
            return Ok(Some(Parsed { len, status, is_current, fields }));
        }
        match unfolded.last_mut().filter(|_| matches!(line[0], b' ' | b'\t')) {
            Some(_) if is_about_length(line) => return Err(AMBIGUOUS),
            // RFC 9112, 5.2.
            Some(last) => last.extend([b" ", line.trim_ascii()].concat()),
            None => unfolded.push(line.trim_ascii().to_vec()),
        }
    }
    Ok(None)
}

fn status_line(line: &[u8]) -> Option<(bool, StatusCode)> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_current = match words.next()?.get(5..)? {
        b"1.0" => false,
        // A script may repeat the version that it was asked in, further back.
        [b'1', b'.', b'1'..=b'9'] | b"2" | b"2.0" => true,
        _ => return None,
    };
    // IIS has statuses such as 403.1.
    let code = words.next()?;
    let digits = code.iter().take_while(|byte| byte.is_ascii_digit()).count();
    Some((is_current, StatusCode::from_bytes(&code[..digits]).ok()?))
}

/// Whether the letters of `line` start with those of one of `names`.
fn resembles(line: &[u8], names: &[&str]) -> bool {
    let letters: Vec<u8> =
        line.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase).collect();
    names.iter().any(|name| letters.starts_with(name.as_bytes()))
}

fn is_about_length(line: &[u8]) -> bool {
    resembles(line, &["contentlength", "transferencoding"])
}

/// A line that no client could take is left out.
pub(super) fn add(fields: &mut Fields, line: &[u8]) -> Result<(), &'static str> {
    let colon = line.iter().position(|&byte| byte == b':');
    let parts = colon.map(|colon| (line[..colon].trim_ascii(), &line[colon + 1..]));
    match parts.filter(|(spelling, _)| fields::is_token(spelling)) {
        Some((spelling, value)) => {
            // RFC 9110, 5.5.
            let blank = |&byte: &u8| if byte.is_ascii_control() { b' ' } else { byte };
            let value: Vec<u8> = value.iter().map(blank).collect();
            fields.push(Field { name: Name::of(spelling), spelling, value: value.trim_ascii() });
        }
        None if is_about_length(line) => return Err(AMBIGUOUS),
        // It may have been what keeps the response from other clients.
        None if resembles(line, &["cachecontrol", "setcookie", "vary"]) => {
            fields.append(Name::CacheControl, b"private");
        }
        None => {}
    }
    Ok(())
}
