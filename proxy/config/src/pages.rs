//! The templates of the error pages that a node answers with itself. A page goes out as the bytes
//! that were saved, and only its placeholders change.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;

use encoding_rs::{Encoding, UTF_8};
use http::StatusCode;
use memchr::memmem;

use crate::Problem;
use crate::text::{self, encode};

const BUILT_IN: &str = "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
    <meta name=\"viewport\" content=\"width=device-width\">\n<title>{{status}} {{reason}}</title>\n\
    <h1>{{status}} {{reason}}</h1>\n<p>{{message}}</p>\n</html>\n";
const PLACEHOLDERS: [&str; 5] = ["status", "reason", "message", "node", "url"];

/// An operator's pages, by file name without `.html`: `404`, `5xx` or `default`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pages(BTreeMap<String, Template>);

#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    bytes: Vec<u8>,
    /// `None` if it is not Unicode. Only the page's own `<meta charset>` can then say what it is.
    encoding: Option<&'static Encoding>,
    /// Where each stands in `bytes`, in order.
    placeholders: Vec<(Range<usize>, &'static str)>,
}

impl Pages {
    pub fn load(folder: &Path) -> Result<Self, Problem> {
        let mut pages = BTreeMap::new();
        for file in fs::read_dir(folder).map_err(|error| Problem::unreadable(folder, error))? {
            let file = file.map_err(|error| Problem::unreadable(folder, error))?;
            let (path, name) = (file.path(), file.file_name().to_string_lossy().to_lowercase());
            // macOS leaves a binary `._404.html` beside each file that it copies.
            if let Some(name) = name.strip_suffix(".html").filter(|name| !name.starts_with('.')) {
                let bytes = fs::read(&path).map_err(|error| Problem::unreadable(&path, error))?;
                text::check_is_text(path.display(), &text::decode(&bytes).text)?;
                pages.insert(name.to_owned(), Template::new(bytes));
            }
        }
        Ok(Self(pages))
    }

    pub fn template(&self, status: StatusCode) -> &Template {
        static OURS: LazyLock<Template> = LazyLock::new(|| Template::new(BUILT_IN.into()));
        let names =
            [status.as_str().to_owned(), format!("{}xx", status.as_u16() / 100), "default".into()];
        names.iter().find_map(|name| self.0.get(name)).unwrap_or(&OURS)
    }
}

impl Template {
    fn new(bytes: Vec<u8>) -> Self {
        let decoded = text::decode(&bytes);
        // ISO-2022-JP is ASCII with escapes, so it passes for UTF-8.
        let is_other = decoded.has_errors || decoded.text.contains('\x1b');
        let encoding = Some(decoded.encoding).filter(|encoding| *encoding != UTF_8 || !is_other);
        let mut placeholders = Vec::new();
        for name in PLACEHOLDERS {
            let written = encode(encoding, &format!("{{{{{name}}}}}"));
            let found = memmem::find_iter(&bytes, &written);
            placeholders.extend(found.map(|at| (at..at + written.len(), name)));
        }
        placeholders.sort_by_key(|(place, _)| place.start);
        Self { bytes, encoding, placeholders }
    }

    pub fn content_type(&self) -> &'static str {
        match self.encoding {
            Some(encoding) if encoding == UTF_8 => "text/html; charset=utf-8",
            // The page's byte-order mark says which of the two it is (RFC 2781, 3.3).
            Some(_) => "text/html; charset=utf-16",
            None => "text/html",
        }
    }

    /// Each value is escaped for HTML, and a placeholder in a value stays as it is.
    pub fn fill<'a>(&self, value_of: impl Fn(&str) -> &'a str) -> Vec<u8> {
        let (mut page, mut copied) = (Vec::with_capacity(self.bytes.len()), 0);
        for (place, name) in &self.placeholders {
            page.extend(self.bytes.get(copied..place.start).unwrap_or_default());
            page.extend(encode(self.encoding, &self.escape(value_of(name))));
            copied = place.end;
        }
        page.extend(&self.bytes[copied..]);
        page
    }

    fn escape(&self, text: &str) -> String {
        let mut escaped = String::with_capacity(text.len());
        for letter in text.chars() {
            match letter {
                '&' => escaped.push_str("&amp;"),
                '<' => escaped.push_str("&lt;"),
                '>' => escaped.push_str("&gt;"),
                '"' => escaped.push_str("&quot;"),
                '\'' => escaped.push_str("&#39;"),
                _ if letter.is_ascii() || self.encoding.is_some() => escaped.push(letter),
                // A character reference is ASCII, which every code page has.
                _ => escaped.push_str(&format!("&#{};", u32::from(letter))),
            }
        }
        escaped
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::tests::as_saved;

    fn filled(template: &Template) -> Vec<u8> {
        template.fill(|name| if name == "url" { "é<{{status}}" } else { "502" })
    }

    #[test]
    fn unicode_page_keeps_its_mark_its_encoding_and_its_line_ends() {
        let saved = as_saved("Désolé\n{{url}}{{status}} {{{status}}} {{other}}\n");
        let expected = as_saved("Désolé\né&lt;{{status}}502 {502} {{other}}\n");
        for (saved, expected) in saved.into_iter().zip(expected) {
            let charset = if saved.contains(&0) { "utf-16" } else { "utf-8" };
            let template = Template::new(saved);
            assert_eq!(filled(&template), expected);
            assert_eq!(template.content_type(), format!("text/html; charset={charset}"));
        }
    }

    #[test]
    fn page_in_a_code_page_gets_ascii_values_and_no_charset() {
        for text in [&b"D\xe9sol\xe9 "[..], b"\x1b$B$9\x1b(B "] {
            let template = Template::new([text, b"{{url}}"].concat());
            assert_eq!(filled(&template), [text, b"&#233;&lt;{{status}}"].concat());
            assert_eq!(template.content_type(), "text/html");
        }
    }
}
