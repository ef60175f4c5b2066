//! Which requests a stored response answers (RFC 9111, 4.1).

use http::header::{self, HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

use crate::http::fields;

/// The node writes these for each client, after the cache has been asked.
const PER_CLIENT: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

/// Whether a later request can match the response's `Vary`.
pub fn is_selectable(response: &HeaderMap) -> bool {
    fields::list(response, header::VARY).all(|name| {
        HeaderName::from_bytes(name)
            .is_ok_and(|name| name != "*" && !PER_CLIENT.contains(&name.as_str()))
    })
}

/// The request fields that a response's `Vary` names, with the values that they had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(Vec<(String, Option<Vec<u8>>)>);

/// A field's value, less the differences that mean nothing.
fn value(request: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    request.get(name)?;
    let mut members: Vec<Vec<u8>> = match name {
        // These are not lists, so space around a comma may matter.
        "cookie" | "authorization" | "user-agent" => {
            request.get_all(name).iter().map(|line| line.as_bytes().to_vec()).collect()
        }
        _ => fields::list(request, name).map(<[u8]>::to_vec).collect(),
    };
    if matches!(name, "accept-encoding" | "accept-language" | "accept-charset") {
        for member in &mut members {
            member.retain(|byte| !byte.is_ascii_whitespace());
            member.make_ascii_lowercase();
        }
        // Many origins take the first of equally weighted languages, so their order is kept.
        if name != "accept-language" {
            members.sort();
        }
    }
    Some(members.join(&b'\n'))
}

impl Selector {
    pub fn new(response: &HeaderMap, request: &HeaderMap) -> Self {
        let mut names: Vec<String> = fields::list(response, header::VARY)
            .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
            .collect();
        names.sort();
        names.dedup();
        Self(names.into_iter().map(|name| (name.clone(), value(request, &name))).collect())
    }

    /// The same fields, with another request's values.
    pub fn for_request(&self, request: &HeaderMap) -> Self {
        Self(self.0.iter().map(|(name, _)| (name.clone(), value(request, name))).collect())
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, stored)| value(request, name) == *stored)
    }

    pub fn has_same_fields(&self, other: &Self) -> bool {
        self.0.iter().map(|(name, _)| name).eq(other.0.iter().map(|(name, _)| name))
    }

    /// Different for any two selectors of the same fields. Stored files are named by it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let value =
            |(_, value): &(String, Option<Vec<u8>>)| value.clone().unwrap_or_else(|| vec![1]);
        self.0.iter().map(value).collect::<Vec<_>>().join(&0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_meaningless_differences_match() {
        let cases = [
            ("a", "a: 1, 2", "a: 1\na: 2", true),
            ("a", "a: 1, 2", "a: 2, 1", false),
            ("a", "a: ", "", false),
            ("Accept-Encoding", "accept-encoding: gzip, BR", "accept-encoding: br,gzip", true),
            ("accept-language", "accept-language: en, de", "accept-language: EN,De", true),
            ("accept-language", "accept-language: en, de", "accept-language: de, en", false),
            ("cookie", "cookie: a=1,2", "cookie: a=1, 2", false),
        ];
        for (vary, first, second, expected) in cases {
            let selector = Selector::new(
                &fields::from_lines(&format!("vary: {vary}")),
                &fields::from_lines(first),
            );
            assert_eq!(
                selector.matches(&fields::from_lines(second)),
                expected,
                "{first:?} {second:?}"
            );
        }
    }
}
