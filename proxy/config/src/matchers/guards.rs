//! Path patterns that guard files. They match every spelling that some ordinary origin takes for the same
//! file, although another origin may have a different file there.

use smallvec::SmallVec;

use super::paths::{has_one_reading, readings};
use super::{Globs, PathPatterns};

type Path = SmallVec<[u8; 128]>;

#[derive(Clone, Debug, Default)]
pub struct Guards(Globs);

/// Express, IIS and macOS ignore letter case, and the last two also outside ASCII.
pub fn fold_case(text: &[u8]) -> Path {
    let mut folded = Path::new();
    if text.is_ascii() {
        folded.extend_from_slice(text);
        folded.make_ascii_lowercase();
        return folded;
    }
    for chunk in text.utf8_chunks() {
        for letter in
            chunk.valid().chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
        {
            folded.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(chunk.invalid());
    }
    folded
}

/// Windows ignores dots and spaces at the end of a name, and `name::$DATA` is that file too.
/// `None` if it makes no difference. `path` ends with a slash.
fn as_on_windows(path: &[u8]) -> Option<Path> {
    if !path.windows(2).any(|pair| matches!(pair, [b'.' | b' ', b'/'] | [b':', _])) {
        return None;
    }
    let mut plain = Path::new();
    for segment in path.split(|&byte| byte == b'/') {
        let name = segment.split(|&byte| byte == b':').next().unwrap_or_default();
        let len = name.iter().rposition(|byte| !b". ".contains(byte)).map_or(0, |last| last + 1);
        plain.extend_from_slice(&name[..len]);
        plain.push(b'/');
    }
    plain.pop();
    Some(plain)
}

impl Guards {
    /// A path is matched with a slash after it. So `/admin/` guards `/admin`, as Express needs, and
    /// `*.php` guards `/a.php/more`, as PHP needs.
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let widen = |pattern: &[u8]| {
            let end: &[u8] = if pattern.ends_with(b"*") { b"" } else { b"/*" };
            [&fold_case(pattern.strip_suffix(b"/").unwrap_or(pattern))[..], end].concat()
        };
        Self(Globs::new(patterns.into_iter().map(widen).collect()))
    }

    pub fn of(paths: &PathPatterns) -> Self {
        Self::new(paths.0.patterns().iter().map(Vec::as_slice))
    }

    #[inline]
    pub fn matches(&self, path: &[u8]) -> bool {
        !self.0.is_empty() && self.first_match(path, |_| true).is_some()
    }

    /// The first pattern whose number `counts`, of those that any reading of `path` matches.
    pub fn first_match(&self, path: &[u8], counts: impl Fn(usize) -> bool) -> Option<usize> {
        if has_one_reading(path) {
            return self.first_for_reading(path, counts);
        }
        readings(path).filter_map(|reading| self.first_for_reading(&reading, &counts)).min()
    }

    /// The same, for a path that has been decoded and resolved.
    pub fn first_for_reading(
        &self,
        reading: &[u8],
        counts: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        if self.0.is_empty() {
            return None;
        }
        let mut path = fold_case(reading);
        path.push(b'/');
        let on_windows =
            as_on_windows(&path).and_then(|path| self.0.first_match_among(&path, &counts));
        self.0.first_match_among(&path, &counts).into_iter().chain(on_windows).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_guarded_file_matches_and_no_other_file_does() {
        let paths = ["/Admin/", "*.php", "/bücher/"].map(String::from);
        let guards = Guards::of(&Vec::from(paths).into());
        for path in [
            "/admin/users",
            "/ADMIN/users",
            "/admin",
            "/x/../%41dmin/users",
            "/admin./users",
            "/admin%20/users",
            "/admin::$INDEX_ALLOCATION/users",
            "/a.PHP",
            "/a.php/",
            "/a.php/more",
            "/a.php::$DATA",
            "/B%C3%9CCHER/a",
        ] {
            assert!(guards.matches(path.as_bytes()), "{path}");
        }
        for path in ["/", "/administrator", "/x/admin/", "/a.phps", "/bucher/"] {
            assert!(!guards.matches(path.as_bytes()), "{path}");
        }
    }
}
