//! Which requests a stored response answers (RFC 9111, 4.1).

use offramp_http::{Fields, Name, fields};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::codings::Codings;

/// The node writes these for each client, after the cache has been asked.
const PER_CLIENT: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

/// Whether a later request can match the response's `Vary`.
pub fn is_selectable(response: &Fields) -> bool {
    let mut names = response.list(Name::Vary);
    names.all(|name| fields::is_token(name) && name != b"*" && !fields::is_among(name, &PER_CLIENT))
}

/// The request fields that a response's `Vary` names, with the values that they had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(Vec<(String, Option<Vec<u8>>)>);

pub type Value = SmallVec<[u8; 128]>;

/// Stands for a field that is absent, and parts the values of two. No value has either byte.
const ABSENT: u8 = 1;
const SEPARATOR: u8 = 0;

/// How a request's `Accept-Encoding` is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// As the [`Codings`] that it comes to.
    Reduced,
    /// For a response in another coding, and for what the first release has stored.
    Literal,
}

impl Reading {
    pub const ALL: [Self; 2] = [Self::Reduced, Self::Literal];
}

/// Appends a field's value, less the differences that mean nothing. False if it is absent.
fn write_value(out: &mut Value, request: &Fields, name: &str, reading: Reading) -> bool {
    fn plain(member: &[u8]) -> impl Iterator<Item = u8> {
        member.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase)
    }
    // These are not lists, so space around a comma may matter.
    let is_list = !matches!(name, "cookie" | "authorization" | "user-agent");
    let (mut members, mut is_present) = (SmallVec::<[&[u8]; 8]>::new(), false);
    let is_reduced = reading == Reading::Reduced && name == "accept-encoding";
    if let Some(codings) = is_reduced.then(|| Codings::of(request)).flatten() {
        is_present = true;
        codings.names().for_each(|coding| members.push(coding));
    } else if let Some(cookie) = name.strip_prefix("cookie=") {
        members.extend(request.cookies(cookie));
        is_present = !members.is_empty();
    } else {
        for line in request.all_spelled(name.as_bytes()) {
            is_present = true;
            if is_list { members.extend(fields::members(line)) } else { members.push(line) }
        }
    }
    // Many origins take the first of equally weighted languages, so their order is kept.
    if matches!(name, "accept-encoding" | "accept-charset") {
        members.sort_unstable_by(|one, other| plain(one).cmp(plain(other)));
    }
    let is_caseless = matches!(name, "accept-encoding" | "accept-charset" | "accept-language");
    for (index, member) in members.into_iter().enumerate() {
        if index > 0 {
            out.push(b'\n');
        }
        if is_caseless { out.extend(plain(member)) } else { out.extend_from_slice(member) }
    }
    is_present
}

fn owned_value(request: &Fields, name: &str, reading: Reading) -> Option<Vec<u8>> {
    let mut value = Value::new();
    write_value(&mut value, request, name, reading).then(|| value.into_vec())
}

impl Selector {
    /// `key` has more names, of fields or as `cookie=NAME`.
    pub fn new(response: &Fields, request: &Fields, key: &[String]) -> Self {
        let lower = |name| String::from_utf8_lossy(name).to_ascii_lowercase();
        let mut names = Vec::from_iter(response.list(Name::Vary).map(lower));
        names.extend_from_slice(key);
        names.sort();
        names.dedup();
        let is_shared = Codings::of(request).is_some_and(|codings| codings.cover(response));
        let reading = if is_shared { Reading::Reduced } else { Reading::Literal };
        Self::of(&names, request, reading)
    }

    fn of<'a>(
        names: impl IntoIterator<Item = &'a String>,
        request: &Fields,
        reading: Reading,
    ) -> Self {
        let select = |name: &String| (name.clone(), owned_value(request, name, reading));
        Self(names.into_iter().map(select).collect())
    }

    /// The same fields, with another request's values.
    pub fn for_request(&self, request: &Fields) -> Self {
        Self::of(self.0.iter().map(|(name, _)| name), request, Reading::Reduced)
    }

    pub fn matches(&self, request: &Fields) -> bool {
        self.0.iter().all(|(name, stored)| {
            Reading::ALL.into_iter().any(|reading| {
                let mut value = Value::new();
                write_value(&mut value, request, name, reading).then_some(&value[..])
                    == stored.as_deref()
            })
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_all(&self, names: &[String]) -> bool {
        names.iter().all(|name| self.0.iter().any(|(own, _)| own == name))
    }

    /// Whether `other` tells apart all the requests that this does.
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().all(|(name, _)| other.has_all(std::slice::from_ref(name)))
    }

    pub fn has_same_fields(&self, other: &Self) -> bool {
        self.0.iter().map(|(name, _)| name).eq(other.0.iter().map(|(name, _)| name))
    }

    /// Different for any two selectors of the same fields. Stored files are named by it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let values = self.0.iter().map(|(_, value)| value.as_deref().unwrap_or(&[ABSENT]));
        Vec::from_iter(values).join(&SEPARATOR)
    }

    /// The bytes of a selector of these fields for `request`, which a hit need not build.
    pub fn bytes_for(&self, request: &Fields, reading: Reading) -> Value {
        let mut bytes = Value::new();
        for (name, _) in &self.0 {
            if !write_value(&mut bytes, request, name, reading) {
                bytes.push(ABSENT);
            }
            bytes.push(SEPARATOR);
        }
        bytes.pop();
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codings_that_come_to_the_same_match_if_the_response_suits_them_all() {
        let cases = [
            ("gzip", "gzip, deflate", Some("X-GZIP;q=0.5, identity, sdch"), true),
            ("gzip", "gzip", Some("gzip, br;q=0"), true),
            ("gzip", "gzip", Some("gzip, br"), false),
            ("gzip", "gzip", Some("gzip;q=0.000"), false),
            ("deflate", "gzip, deflate", Some("gzip"), false),
            ("deflate", "gzip, deflate", Some("deflate,gzip"), true),
            ("dcb", "br, dcb", Some("br"), false),
            ("", "identity", None, true),
            ("", "gzip", Some("gzip, identity;q=0"), false),
            ("", "gzip", Some("gzip, *;q=0"), false),
        ];
        let request = |codings: &str| fields::from_lines(&format!("accept-encoding: {codings}"));
        for (coding, first, second, expected) in cases {
            let response = format!("vary: accept-encoding\ncontent-encoding: {coding}");
            let selector = Selector::new(&fields::from_lines(&response), &request(first), &[]);
            assert!(selector.matches(&request(first)));
            let found = selector.matches(&second.map(request).unwrap_or_default());
            assert_eq!(found, expected, "{coding} for {first}, then {second:?}");
        }
    }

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
                &[],
            );
            assert_eq!(
                selector.matches(&fields::from_lines(second)),
                expected,
                "{first:?} {second:?}"
            );
            let second = fields::from_lines(second);
            assert_eq!(
                selector.bytes_for(&second, Reading::Reduced)[..],
                selector.for_request(&second).to_bytes()
            );
        }
    }
}
