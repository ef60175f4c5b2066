//! One normal form of a URL, shared by the cache key, purges, preloads and signatures.

use std::borrow::Cow;
use std::fmt::Write;

use url::{Position, Url};

/// A URL that an operator has typed, as a browser would ask for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypedUrl {
    pub is_secure: bool,
    /// In lower-case ASCII, with no final dot and no default port.
    pub authority: String,
    /// The path and the query, with the escapes that a browser adds.
    pub target: String,
    /// The same as it was typed. Clients such as curl send that.
    pub target_as_typed: String,
}

impl TypedUrl {
    /// A fragment is dropped, as a browser drops it. The error says what is wrong with `text`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let wrong = || format!("{text:?} is not a URL such as \"http://www.example.com/a.css\"");
        // The parser would repair `http:/a` and drop a line break, and so name a URL that nobody meant.
        let (_, rest) = text.trim().split_once("://").ok_or_else(wrong)?;
        let url = Url::parse(text).map_err(|_| wrong())?;
        if !matches!(url.scheme(), "http" | "https")
            || rest.starts_with('/')
            || rest.contains(char::is_control)
            || !url[Position::BeforeUsername..Position::BeforeHost].is_empty()
        {
            return Err(wrong());
        }
        let host = url.host_str().ok_or_else(wrong)?.trim_end_matches('.');
        let rest = rest.split('#').next().unwrap_or_default();
        let typed = &rest[rest.find(['/', '?']).unwrap_or(rest.len())..];
        Ok(Self {
            is_secure: url.scheme() == "https",
            authority: format!("{host}{}", &url[Position::AfterHost..Position::AfterPort]),
            target: url[Position::BeforePath..Position::AfterQuery].into(),
            target_as_typed: format!("{}{typed}", if typed.starts_with('/') { "" } else { "/" }),
        })
    }
}

/// A target without its query.
#[inline]
pub fn path_of(target: &[u8]) -> &[u8] {
    &target[..memchr::memchr(b'?', target).unwrap_or(target.len())]
}

/// RFC 3986, 2.3.
pub(crate) fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// A delimiter means something else than its escape (RFC 3986, 2.2). Apostrophes and brackets are left
/// out, because some clients escape them and others do not.
fn is_delimiter(byte: u8) -> bool {
    matches!(byte, b'/' | b'?' | b'&' | b'=' | b':' | b'@' | b'!' | b'$' | b';' | b'('..=b',')
}

/// The byte that `text` begins with an escape of.
pub(crate) fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

/// A path and query in the form of RFC 3986, 6.2.2. Unreserved characters and delimiters stand as
/// they are, and every other byte is an escape in upper case. An escaped delimiter stays escaped.
pub fn normal_target(target: &[u8]) -> Cow<'_, str> {
    normal_form(target, b"", b"")
}

/// The normal form as a purge reads it. One client escapes the `@` of `logo@2x.png` and another does not,
/// so only the delimiters that part a URL are told from their escapes. To purge too much costs a fetch.
pub fn purged_form(target: &[u8]) -> Cow<'_, str> {
    normal_form(target, b"!$&()*+,:;=@", b"!$()*,:@")
}

/// `in_path` and `in_query` are the delimiters whose escapes are undone there.
fn normal_form<'a>(mut target: &'a [u8], in_path: &[u8], in_query: &[u8]) -> Cow<'a, str> {
    let is_plain = |byte: u8| is_unreserved(byte) || is_delimiter(byte);
    if target.iter().fold(true, |all, &byte| all & is_plain(byte)) {
        return String::from_utf8_lossy(target);
    }
    let mut normal = String::with_capacity(target.len() + 8);
    let mut undone = in_path;
    while let Some(&first) = target.first() {
        if first == b'?' {
            undone = in_query;
        }
        let (byte, len) = escaped(target).map_or((first, 1), |byte| (byte, 3));
        if is_unreserved(byte) || (len == 1 && is_delimiter(byte)) || undone.contains(&byte) {
            normal.push(byte.into());
        } else {
            // Writing to a string cannot fail.
            let _ = write!(normal, "%{byte:02X}");
        }
        target = &target[len..];
    }
    normal.into()
}

/// Only the letter case of escapes is settled. Origins decode `%c3` and `%C3` alike, while many tell
/// `/%61pp` from `/app`, or a raw byte from its escape.
pub fn with_upper_case_escapes(target: &[u8]) -> Cow<'_, [u8]> {
    let mut settled = Cow::Borrowed(target);
    for at in memchr::memchr_iter(b'%', target).filter(|at| escaped(&target[*at..]).is_some()) {
        if target[at..at + 3].iter().any(u8::is_ascii_lowercase) {
            settled.to_mut()[at..at + 3].make_ascii_uppercase();
        }
    }
    settled
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn spellings_of_one_target_have_one_normal_form() {
        for (normal, spellings) in [
            ("/caf%C3%A9.jpg", &["/café.jpg", "/caf%c3%a9.jpg", "/%63af%C3%a9%2Ejpg"][..]),
            ("/~a%20b?q=%5B%27%7C", &["/%7ea b?q=['|"]),
            ("/100%25", &["/100%"]),
            ("/a%2Fb?c%3Dd=%26", &["/a%2fb?c%3dd=%26"]),
        ] {
            for spelling in spellings {
                assert_eq!(normal_target(spelling.as_bytes()), normal);
            }
        }
        assert_eq!(purged_form(b"/g%2b%2B%40%2F?a%3D%2c%26"), "/g++@%2F?a%3D,%26");
        assert_eq!(normal_target(b"/caf\xe9"), "/caf%E9");
        assert_eq!(&*with_upper_case_escapes(b"/%c3%a9%7e%zzab%a"), b"/%C3%A9%7E%zzab%a");
    }

    #[test]
    fn typed_url_is_read_as_a_browser_reads_it() {
        let url = TypedUrl::parse(" HTTPS://Bücher.Example.:443/x/../a é?q=é#top ").unwrap();
        assert_eq!((url.is_secure, &*url.authority), (true, "xn--bcher-kva.example"));
        assert_eq!(url.target, "/a%20%C3%A9?q=%C3%A9");
        assert_eq!(url.target_as_typed, "/x/../a é?q=é");
        let url = TypedUrl::parse("http://[::1]:8080?a").unwrap();
        assert_eq!((&*url.authority, &*url.target), ("[::1]:8080", "/?a"));
        for wrong in ["/a", "a.test/b", "ftp://a/", "http:///a", "http://u:p@a/", "http://a/b\nc"] {
            assert!(TypedUrl::parse(wrong).is_err(), "{wrong:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn normal_form_is_final_and_decodes_to_the_same_bytes(target in "[%%%/?a-f0-9A-Fé '~]{0,24}") {
            let decoded = |text: &str| Vec::from_iter(percent_encoding::percent_decode_str(text));
            let normal = normal_target(target.as_bytes());
            prop_assert_eq!(&normal_target(normal.as_bytes()), &normal);
            prop_assert_eq!(decoded(&normal), decoded(&target));
        }
    }
}
