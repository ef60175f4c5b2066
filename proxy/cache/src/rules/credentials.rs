//! The fields of a request that an origin may tell its users apart by, and those of a response that it may
//! make for one user.

use offramp_http::Name;
use offramp_http::fields::{Field, strip_start};

/// APIs name their own fields, such as `X-Api-Key` and `Private-Token`, but nearly always with one of these.
const WORDS: [&str; 15] = [
    "account",
    "auth",
    "cert",
    "credential",
    "email",
    "jwt",
    "key",
    "login",
    "password",
    "secret",
    "session",
    "signature",
    "tenant",
    "token",
    "user",
];

/// For each first letter of those, a bit for each second one.
const PAIRS: [u32; 32] = {
    const fn marked(mut pairs: [u32; 32], words: &[&str]) -> [u32; 32] {
        let [word, rest @ ..] = words else { return pairs };
        pairs[word.as_bytes()[0] as usize % 32] |= 1 << (word.as_bytes()[1] % 32);
        marked(pairs, rest)
    }
    marked([0; 32], &WORDS)
};

fn has_word(name: &[u8]) -> bool {
    name.windows(2).enumerate().any(|(at, pair)| {
        PAIRS[usize::from(pair[0] % 32)] >> (pair[1] % 32) & 1 == 1
            && WORDS.iter().any(|word| strip_start(&name[at..], word.as_bytes()).is_some())
    })
}

pub fn is_credential(field: Field<'_>) -> bool {
    // Only the browser itself can set these, and `Sec-Fetch-User` names no user.
    let is_of_browser = || strip_start(field.spelling, b"sec-").is_some();
    match field.name {
        Name::Cookie | Name::Authorization => true,
        Name::Other | Name::OtherClaim => !is_of_browser() && has_word(field.spelling),
        _ => false,
    }
}

/// Whether a response's field describes or protects its body, and so holds for anybody who gets that body.
/// Any other may be one user's, as a CSRF token is.
pub fn goes_with_body(field: &Field<'_>) -> bool {
    const STARTS: [&str; 17] = [
        "accept-ranges",
        "access-control-",
        "cache-",
        "cdn-cache-control",
        "content-",
        "cross-origin-",
        "etag",
        "expires",
        "last-modified",
        "permissions-policy",
        "referrer-policy",
        "strict-transport-security",
        "surrogate-",
        "vary",
        "x-content-type-options",
        "x-frame-options",
        "x-robots-tag",
    ];
    let starts_with = |start: &&str| strip_start(field.spelling, start.as_bytes()).is_some();
    field.name != Name::ContentLocation && STARTS.iter().any(starts_with)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_word_counts_anywhere_in_a_name_and_in_any_case() {
        for word in WORDS {
            for name in [word.into(), format!("X-My{}", word.to_uppercase()), format!("{word}_2")] {
                assert!(is_credential(Field::new(&name, b"1")), "{name}");
            }
            assert!(!is_credential(Field::new(&word[..word.len() - 1], b"1")), "{word}");
        }
    }

    #[test]
    fn keys_and_tokens_are_credentials_and_a_browsers_own_fields_are_not() {
        for name in ["Cookie", "X-API-Key", "apikey", "Private-Token", "X-Forwarded-User"] {
            assert!(is_credential(Field::new(name, b"1")), "{name}");
        }
        for name in ["User-Agent", "Sec-Fetch-User", "Accept-Language", "Referer", "X-Real-IP"] {
            assert!(!is_credential(Field::new(name, b"1")), "{name}");
        }
    }
}
