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

pub fn is_credential(field: Field<'_>) -> bool {
    let has = |word: &&str| {
        let mut parts = field.spelling.windows(word.len());
        parts.any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
    };
    // Only the browser itself can set these, and `Sec-Fetch-User` names no user.
    let is_of_browser = || strip_start(field.spelling, b"sec-").is_some();
    match field.name {
        Name::Cookie | Name::Authorization => true,
        Name::Other | Name::OtherClaim => !is_of_browser() && WORDS.iter().any(has),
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
    fn keys_and_tokens_are_credentials_and_a_browsers_own_fields_are_not() {
        for name in ["Cookie", "X-API-Key", "apikey", "Private-Token", "X-Forwarded-User"] {
            assert!(is_credential(Field::new(name, b"1")), "{name}");
        }
        for name in ["User-Agent", "Sec-Fetch-User", "Accept-Language", "Referer", "X-Real-IP"] {
            assert!(!is_credential(Field::new(name, b"1")), "{name}");
        }
    }
}
