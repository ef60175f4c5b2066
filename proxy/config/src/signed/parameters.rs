//! Takes a parameter out of a URL.

/// RFC 9246, 2.
pub const TOKEN: &str = "URISigningPackage";

/// Removes it wherever it stands, in the query or after a `;` in the path. Returns the first value.
pub fn take_parameter(url: &mut Vec<u8>, name: &str) -> Option<Vec<u8>> {
    let (mut kept, mut first, mut is_in_query) = (Vec::new(), None, false);
    let mut rest = &url[..];
    // The query's `?` goes to the first parameter that stays.
    let mut owes_mark = false;
    while let Some((&mark, after)) = rest.split_first() {
        let begins_one = if is_in_query { mark == b'&' } else { matches!(mark, b';' | b'?') };
        let begins_query = !is_in_query && mark == b'?';
        is_in_query |= begins_query;
        let named = after
            .split_at_checked(name.len())
            .filter(|(found, _)| begins_one && found.eq_ignore_ascii_case(name.as_bytes()));
        match named.and_then(|(_, after)| after.strip_prefix(b"=")) {
            Some(after) => {
                let ends: &[u8] = if is_in_query { b"&#" } else { b";/?#" };
                let len = after.iter().take_while(|byte| !ends.contains(byte)).count();
                first.get_or_insert_with(|| after[..len].to_vec());
                rest = &after[len..];
                owes_mark |= begins_query;
                // A token for the root is a segment of its own: `/;t=1/a` stands for `/a`.
                if kept == b"/" && rest.starts_with(b"/") {
                    kept.clear();
                }
            }
            None => {
                kept.push(if std::mem::take(&mut owes_mark) && mark == b'&' { b'?' } else { mark });
                rest = after;
            }
        }
    }
    *url = kept;
    first
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameter_goes_from_any_place_and_nothing_else_changes() {
        let cases = [
            ("/a?t=1", "/a", Some("1")),
            ("/a?t=1&b=2", "/a?b=2", Some("1")),
            ("/a?b=2&T=1&c&t=3", "/a?b=2&c", Some("1")),
            ("/a?t=1&t=2&b", "/a?b", Some("1")),
            ("/a;t=1/b;c?d", "/a/b;c?d", Some("1")),
            ("/;t=1/a", "/a", Some("1")),
            ("/a;t=1?t=2", "/a", Some("1")),
            ("/a&t=1?at=2&tt=3&b=?t=4&t", "/a&t=1?at=2&tt=3&b=?t=4&t", None),
        ];
        for (url, left, value) in cases {
            let mut bytes = url.as_bytes().to_vec();
            assert_eq!(
                take_parameter(&mut bytes, "t").as_deref(),
                value.map(str::as_bytes),
                "{url}"
            );
            assert_eq!(String::from_utf8(bytes).unwrap(), left);
        }
    }
}
