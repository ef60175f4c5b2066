//! Patterns for a URL's path, which no other spelling of that path gets round.

use std::collections::BTreeSet;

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
        let is_wrong = |it: &&String| !it.starts_with(['/', '*']) || it.contains('?');
        match patterns.iter().find(is_wrong) {
            Some(wrong) => Err(Error::custom(format!(
                "{wrong:?} is not a path such as \"/admin/\" or \"*.php\", with no query"
            ))),
            None => Ok(patterns.into()),
        }
    }
}

/// The number of the first pattern that matches. Origins differ in how they read a path, so any reading counts.
pub fn first_match(patterns: &Globs, path: &[u8]) -> Option<usize> {
    if patterns.is_empty() {
        return None;
    }
    if has_one_reading(path) {
        return patterns.first_match(path);
    }
    readings(path).filter_map(|reading| patterns.first_match(&reading)).min()
}

/// Each way in which some origin reads it.
pub fn readings(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let decoded = decode(path);
    if has_one_reading(&decoded) && path.starts_with(b"/") {
        return vec![decoded].into_iter();
    }
    // Some origins end the path at a `#`, and others take that for a letter.
    let before_mark = path.iter().position(|&byte| byte == b'#').map(|mark| &path[..mark]);
    let mut all = Vec::new();
    for path in [path].into_iter().chain(before_mark).chain(before_spaces(path)) {
        let (decoded, dotted) = (decode(path), decode_dots(path));
        all.extend(Style::all().map(|style| resolve(&decoded, style)));
        // Others resolve it before they decode it, and their file system may then do so again.
        let early = Style::all().flat_map(|style| [path, &dotted].map(|path| resolve(path, style)));
        for read in BTreeSet::from_iter(early).iter().map(|early| decode(early)) {
            all.extend([resolve(&read, Style::NGINX), resolve(&read, Style::LOOSE), read]);
        }
        all.push(decoded);
    }
    all.sort_unstable();
    all.dedup();
    all.into_iter()
}

/// Decoded, and with no empty or dot segments, as nginx's `$uri` is.
pub fn normal_path(path: &[u8]) -> Vec<u8> {
    resolve(&decode(path), Style::NGINX)
}

fn decode(path: &[u8]) -> Vec<u8> {
    percent_decode(path).collect()
}

/// To a URL parser, `%2e` is a dot while `%2f` is no slash.
fn decode_dots(mut path: &[u8]) -> Vec<u8> {
    let mut dotted = Vec::with_capacity(path.len());
    while let [byte, rest @ ..] = path {
        let (byte, rest) = match (byte, rest) {
            (b'%', [b'2', b'e' | b'E', rest @ ..]) => (b'.', rest),
            _ => (*byte, rest),
        };
        dotted.push(byte);
        path = rest;
    }
    dotted
}

/// Whether any origin finds a `..` segment in it.
pub fn climbs(path: &[u8]) -> bool {
    let decoded = decode(path);
    let mut segments = decoded.split(|byte| b"/\\".contains(byte));
    segments.any(|segment| segment.split(|byte| b";#".contains(byte)).next() == Some(b".."))
}

/// To an origin that reads its request line as Latin-1, these two bytes are white space.
fn before_spaces(path: &[u8]) -> Option<&[u8]> {
    let len = path.iter().rposition(|byte| !matches!(byte, 0x85 | 0xa0))? + 1;
    (len < path.len()).then(|| &path[..len])
}

pub fn has_one_reading(path: &[u8]) -> bool {
    path.starts_with(b"/")
        && before_spaces(path).is_none()
        && !path
            .windows(2)
            .any(|pair| matches!(pair, b"//" | b"/." | [_, b'%' | b';' | b'\\' | b'#']))
}

/// Where origins differ on a path's segments.
#[derive(Clone, Copy)]
struct Style {
    /// As on Windows.
    backslash_is_slash: bool,
    /// As in Java's servers.
    semicolon_ends_segment: bool,
    /// As in RFC 3986, where `..` can take an empty segment out.
    keeps_empty: bool,
}

impl Style {
    const NGINX: Self =
        Self { backslash_is_slash: false, semicolon_ends_segment: false, keeps_empty: false };
    const LOOSE: Self =
        Self { backslash_is_slash: true, semicolon_ends_segment: true, keeps_empty: false };

    fn all() -> impl Iterator<Item = Self> {
        (0..8_u8).map(|bits| Self {
            backslash_is_slash: bits & 1 != 0,
            semicolon_ends_segment: bits & 2 != 0,
            keeps_empty: bits & 4 != 0,
        })
    }
}

/// Takes out dot segments.
fn resolve(path: &[u8], style: Style) -> Vec<u8> {
    let (mut kept, mut is_folder): (Vec<&[u8]>, bool) = (Vec::new(), false);
    let is_slash = |&byte: &u8| byte == b'/' || (style.backslash_is_slash && byte == b'\\');
    let is_end = |&byte: &u8| style.semicolon_ends_segment && byte == b';';
    for segment in path.strip_prefix(b"/").unwrap_or(path).split(is_slash) {
        let segment = segment.split(is_end).next().unwrap_or_default();
        is_folder = matches!(segment, b"." | b"..") || (segment.is_empty() && !style.keeps_empty);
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
            "/x/../admin//../y",
            "/x/a%2Fb/../../admin/y",
            "/x/a%2Fb/%2E%2e/.%2e/%61dmin/y",
            "/;a%2Fb/admin/y",
            "/x;/a\\b/../../admin/y",
            "/x/..;/admin/a\\..\\..\\y",
        ];
        for patterns in [many.collect(), few].map(PathPatterns::from) {
            let matches = |path: &[u8]| first_match(&patterns.0, path).is_some();
            caught.iter().for_each(|path| assert!(matches(path.as_bytes()), "{path}"));
            assert!(matches(b"/x/y.php\x85\xa0"));
            ["/", "/administrator", "/x/admin/", "/x.php5", "/a/c"]
                .iter()
                .for_each(|path| assert!(!matches(path.as_bytes()), "{path}"));
        }
    }
}
