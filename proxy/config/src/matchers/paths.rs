//! Patterns for a URL's path, which no other spelling of that path gets round.

use percent_encoding::{percent_decode, percent_decode_str};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::Globs;
use crate::values;

/// Each is a prefix or, if it has a `*`, a pattern for the whole path.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathPatterns(pub(crate) Globs);

impl From<Vec<String>> for PathPatterns {
    fn from(patterns: Vec<String>) -> Self {
        let whole = |pattern: &String| {
            percent_decode_str(pattern).chain((!pattern.contains('*')).then_some(b'*')).collect()
        };
        Self(Globs::new(patterns.iter().map(whole).collect()))
    }
}

impl<'de> Deserialize<'de> for PathPatterns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let patterns: Vec<String> = values::list(deserializer)?;
        match patterns
            .iter()
            .find(|pattern| !pattern.starts_with(['/', '*']) || pattern.contains('?'))
        {
            Some(wrong) => Err(Error::custom(format!(
                "{wrong:?} is not a path such as \"/admin/\" or \"*.php\", with no query"
            ))),
            None => Ok(patterns.into()),
        }
    }
}

impl PathPatterns {
    /// Origins differ in how they read a path, so it counts if any reading of it matches.
    pub fn matches(&self, path: &str) -> bool {
        self.matches_bytes(path.as_bytes())
    }

    /// The same, for a path that need not be UTF-8.
    pub fn matches_bytes(&self, path: &[u8]) -> bool {
        first_match(&self.0, path).is_some()
    }
}

/// The number of the first pattern that any reading of `path` matches.
pub fn first_match(patterns: &Globs, path: &[u8]) -> Option<usize> {
    if patterns.is_empty() {
        return None;
    }
    if has_one_reading(path) {
        return patterns.first_match(path);
    }
    // Some origins end the path at a `#`, and others take that for a letter.
    let before_mark = path.iter().position(|&byte| byte == b'#').map(|mark| &path[..mark]);
    let readings =
        [path].into_iter().chain(before_mark).chain(before_spaces(path)).flat_map(|path| {
            let decoded: Vec<u8> = percent_decode(path).collect();
            [resolve(&decoded, false), resolve(&decoded, true), decoded]
        });
    readings.filter_map(|reading| patterns.first_match(&reading)).min()
}

/// To an origin that reads its request line as Latin-1, these two bytes are white space.
fn before_spaces(path: &[u8]) -> Option<&[u8]> {
    let len = path.iter().rposition(|byte| !matches!(byte, 0x85 | 0xa0))? + 1;
    (len < path.len()).then(|| &path[..len])
}

fn has_one_reading(path: &[u8]) -> bool {
    path.starts_with(b"/")
        && before_spaces(path).is_none()
        && !path
            .windows(2)
            .any(|pair| matches!(pair, b"//" | b"/." | [_, b'%' | b';' | b'\\' | b'#']))
}

/// Takes out empty and dot segments. With `loosely`, it does so as Windows and Java servers do:
/// a backslash is a slash, and a segment ends at its `;`.
fn resolve(path: &[u8], loosely: bool) -> Vec<u8> {
    let (mut kept, mut is_folder): (Vec<&[u8]>, bool) = (Vec::new(), false);
    for segment in path.split(|&byte| byte == b'/' || (loosely && byte == b'\\')) {
        let segment = segment.split(|&byte| loosely && byte == b';').next().unwrap_or_default();
        is_folder = matches!(segment, b"" | b"." | b"..");
        match segment {
            b".." => drop(kept.pop()),
            _ if is_folder => {}
            _ => kept.push(segment),
        }
    }
    kept.extend(is_folder.then_some(&b""[..]));
    [&b"/"[..], &kept.join(&b'/')].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_path_slips_past() {
        let few = vec!["/admin/".to_owned(), "*.php".into(), "/a/*/c*".into()];
        let many = few.iter().cloned().chain((0..100).map(|number| format!("/other/{number}/")));
        let caught = [
            "/admin/x",
            "//admin/",
            "/%61dmin/x",
            "/x/../admin/.",
            "/x/%2e%2e/admin/",
            "/admin%2fx",
            "/x/..;/admin/",
            "/admin;a/x",
            "/admin\\x",
            "/admin/../x",
            "/x/y.php",
            "/x/y.php#z",
            "/x#/../admin/",
            "/a/b/c",
        ];
        for patterns in [many.collect(), few].map(PathPatterns::from) {
            caught.iter().for_each(|path| assert!(patterns.matches(path), "{path}"));
            assert!(patterns.matches_bytes(b"/x/y.php\x85\xa0"));
            ["/", "/administrator", "/x/admin/", "/x.php5", "/a/c"]
                .iter()
                .for_each(|path| assert!(!patterns.matches(path), "{path}"));
        }
    }
}
