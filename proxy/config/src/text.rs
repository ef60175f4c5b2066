//! Turns the files that operators write into text: lists, keys, certificates and error pages.

use std::borrow::Cow;
use std::fmt::Display;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::Problem;

/// LF, CR, and the line ends of Unicode. A comment that ran past one would swallow the next entry.
const LINE_ENDS: [char; 5] = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];

pub(crate) struct Decoded<'a> {
    /// Without its byte-order mark. Each byte that could not be read is U+FFFD.
    pub text: Cow<'a, str>,
    pub encoding: &'static Encoding,
    pub has_errors: bool,
}

/// Reads UTF-8, or what a byte-order mark says.
pub(crate) fn decode(bytes: &[u8]) -> Decoded<'_> {
    let (text, encoding, has_errors) = UTF_8.decode(bytes);
    Decoded { text, encoding, has_errors }
}

/// Writes UTF-16, for which `encoding_rs` has no encoder, or else UTF-8.
pub(crate) fn encode(encoding: Option<&Encoding>, text: &str) -> Vec<u8> {
    let units = text.encode_utf16();
    match encoding {
        Some(encoding) if encoding == UTF_16LE => units.flat_map(u16::to_le_bytes).collect(),
        Some(encoding) if encoding == UTF_16BE => units.flat_map(u16::to_be_bytes).collect(),
        _ => text.into(),
    }
}

/// A NUL is in no text, and beside every letter of UTF-16 that is read as UTF-8.
pub(crate) fn check_is_text(name: impl Display, text: &str) -> Result<(), Problem> {
    if text.contains('\0') {
        let cause = format!("{name} is not text, or is UTF-16 with no byte-order mark");
        return Err(Problem::new(cause).help("save it as UTF-8"));
    }
    Ok(())
}

/// Files that are joined by `cat` have byte-order marks in the middle.
fn trim(line: &str) -> &str {
    line.trim_matches(|letter: char| letter.is_whitespace() || "\u{feff}\u{200b}".contains(letter))
}

/// Each line that is neither blank nor a comment, with its number, and with no space at its ends.
pub(crate) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let all = text.split("\r\n").flat_map(|part| part.split(LINE_ENDS)).map(trim);
    (1..).zip(all).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// The part of a line before a `#` that follows a space. Any other `#` may belong to a URL or a secret.
pub fn before_comment(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(at, _)| &line[..at]);
    marks.find(|before| before.ends_with(char::is_whitespace)).unwrap_or(line)
}

/// A file with entries on its lines.
pub struct List {
    name: String,
    text: String,
}

impl List {
    pub fn read(file: &Path) -> Result<Self, Problem> {
        let bytes = std::fs::read(file).map_err(|error| Problem::unreadable(file, error))?;
        Self::of(file.display(), &bytes)
    }

    /// Errors call it `name`.
    pub fn of(name: impl Display, bytes: &[u8]) -> Result<Self, Problem> {
        let text = decode(bytes).text.into_owned();
        check_is_text(&name, &text)?;
        Ok(Self { name: name.to_string(), text })
    }

    /// What `uncommented` leaves of each line, with the line's number. A comment may be in any
    /// encoding, but an entry that could not be read is an error.
    pub fn entries(&self, uncommented: fn(&str) -> &str) -> Result<Vec<(usize, &str)>, Problem> {
        let entries = lines(&self.text).map(|(number, line)| (number, trim(uncommented(line))));
        let entries = Vec::from_iter(entries.filter(|(_, entry)| !entry.is_empty()));
        match entries.iter().find(|(_, entry)| entry.contains(char::REPLACEMENT_CHARACTER)) {
            Some((number, _)) => {
                Err(self.problem(*number, "this is not UTF-8 text").help("save the file as UTF-8"))
            }
            None => Ok(entries),
        }
    }

    pub fn problem(&self, line: usize, cause: impl Display) -> Problem {
        Problem::new(format!("{}, line {line}: {cause}", self.name))
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The same text in each encoding that has a mark, and with each kind of line end.
    pub fn as_saved(text: &str) -> Vec<Vec<u8>> {
        let encoded = |end: &str| {
            let plain = text.replace('\n', end);
            let marked = format!("\u{feff}{plain}");
            [
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                marked.into_bytes(),
                plain.into_bytes(),
            ]
        };
        ["\n", "\r\n", "\r", "\u{2028}"].into_iter().flat_map(encoded).collect()
    }

    #[test]
    fn entries_and_their_line_numbers_are_the_same_however_the_file_is_saved() {
        for bytes in as_saved("# Amélie\n\n \tone#1\u{a0}\n\u{feff}# joined\ntwo é\t# second") {
            let list = List::of("list", &bytes).unwrap();
            assert_eq!(list.entries(before_comment).unwrap(), [(3, "one#1"), (5, "two é")]);
        }
    }

    #[test]
    fn only_a_comment_may_be_in_another_encoding() {
        let list = List::of("list", b"# Am\xe9lie\none # \xe9\n").unwrap();
        assert_eq!(list.entries(before_comment).unwrap(), [(2, "one")]);
        let problem =
            List::of("list", b"one\n\xe9\n").unwrap().entries(before_comment).unwrap_err();
        assert_eq!(problem.cause, "list, line 2: this is not UTF-8 text");
        let unmarked = List::of("list", b"#\0 \0a\0").err().unwrap();
        assert!(unmarked.cause.contains("UTF-16 with no byte-order mark"), "{unmarked}");
    }
}
