//! Which of a config's values the API hides, and from whom.

use serde_json::Value;

/// Shown in place of a secret.
pub const HIDDEN: &str = "(hidden)";

/// A field with one of these words in its name is hidden from the admin token too.
const CREDENTIAL_WORDS: [&str; 5] = ["auth", "cookie", "key", "secret", "token"];

/// Replaces whatever is secret in the value of a dotted key. Any value that a site sends to its origin
/// may be what the origin admits it by, so the read-only token sees none.
pub fn hide(key: &str, value: &mut Value, is_read_only: bool) {
    let name = key.rsplit('.').next().unwrap_or(key);
    let edit = key.split_once(".request_headers.").map(|(_, edit)| edit.to_ascii_lowercase());
    let is_secret = match edit.as_deref() {
        Some("remove") => false,
        Some(edit) => is_read_only || CREDENTIAL_WORDS.iter().any(|word| edit.contains(word)),
        None => is_read_only && (matches!(name, "add_prefix" | "health_path") || has_table(value)),
    };
    match value {
        Value::Null => {}
        _ if is_secret => *value = HIDDEN.into(),
        Value::String(url) if name == "directory" => *url = without_credentials(url),
        _ => {}
    }
}

/// The parser takes a list of values in place of a table, and no key then says what they are.
fn has_table(value: &Value) -> bool {
    value.is_object() || value.as_array().is_some_and(|items| items.iter().any(has_table))
}

/// Hides a URL's user, password and query.
fn without_credentials(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return HIDDEN.into() };
    let (user, rest) = match rest.rsplit_once('@') {
        // The `@` may be in the query, or the `?` in the password.
        Some((before, _)) if before.contains(['?', '#']) => return format!("{scheme}://{HIDDEN}"),
        Some((_, rest)) => (format!("{HIDDEN}@"), rest),
        None => (String::new(), rest),
    };
    match rest.split_once(['?', '#']) {
        Some((address, _)) => format!("{scheme}://{user}{address}?{HIDDEN}"),
        None => format!("{scheme}://{user}{rest}"),
    }
}

/// A value that was read from the API and sent back must not replace the secret that it stands for.
pub fn refuse_placeholder(key: &str, value: &Value) -> Result<(), String> {
    if value.to_string().contains(HIDDEN) {
        return Err(format!(
            "the value for `{key}` has \"{HIDDEN}\" in it, which is shown in place of a secret; give the real value, or leave the key out"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn shown(key: &str, mut value: Value, is_read_only: bool) -> Value {
        hide(key, &mut value, is_read_only);
        value
    }

    #[test]
    fn credentials_in_a_url_are_hidden_from_everyone() {
        for (url, expected) in [
            ("redis://h:1/2", "redis://h:1/2"),
            ("redis://me:p@ss@h:1/2", "redis://(hidden)@h:1/2"),
            ("redis://me:pa?ss@h:1", "redis://(hidden)"),
            ("unix:///run/redis?pass=a@b", "unix://(hidden)"),
            ("https://ca.test/dir?token=a", "https://ca.test/dir?(hidden)"),
            ("unix:/run/redis?pass=a", "(hidden)"),
        ] {
            assert_eq!(shown("cluster.directory", url.into(), false), expected);
            assert_eq!(shown("acme.directory", expected.into(), true), expected);
        }
    }

    #[test]
    fn admin_sees_plain_fields_and_the_read_only_token_only_their_names() {
        for (key, expected) in [
            ("site.0.request_headers.set.Authorization", [HIDDEN, HIDDEN]),
            ("site.0.request_headers.set.Host", ["a", HIDDEN]),
            ("site.0.route.1.request_headers.add.remove", ["a", HIDDEN]),
            ("site.0.request_headers.remove", ["a", "a"]),
            ("site.0.response_headers.set.Server", ["a", "a"]),
        ] {
            assert_eq!(
                [false, true].map(|viewer| shown(key, "a".into(), viewer)),
                expected,
                "{key}"
            );
        }
        assert_eq!(shown("site.0.request_headers.set.A", Value::Null, true), Value::Null);
        assert_eq!(shown("site.0.route", json!([["/", [{ "A": "a" }]]]), true), HIDDEN);
    }
}
