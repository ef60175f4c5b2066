//! Which requests a stored response answers (RFC 9111, 4.1).

use offramp_http::{Fields, Name};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use offramp_http::fields;

/// The node writes these for each client, after the cache has been asked.
const PER_CLIENT: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

/// Whether a later request can match the response's `Vary`.
pub fn is_selectable(response: &Fields) -> bool {
    response.list(Name::Vary).all(|name| {
        let is_per_client =
            PER_CLIENT.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()));
        fields::is_token(name) && name != b"*" && !is_per_client
    })
}

/// The request fields that a response's `Vary` names, with the values that they had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(Vec<(String, Option<Vec<u8>>)>);

pub type Value = SmallVec<[u8; 128]>;

/// Stands for a field that is absent, and parts the values of two. No value has either byte.
const ABSENT: u8 = 1;
const SEPARATOR: u8 = 0;

/// Appends a field's value, less the differences that mean nothing. False if it is absent.
fn write_value(out: &mut Value, request: &Fields, name: &str) -> bool {
    fn plain(member: &[u8]) -> impl Iterator<Item = u8> {
        member.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase)
    }
    // These are not lists, so space around a comma may matter.
    let is_list = !matches!(name, "cookie" | "authorization" | "user-agent");
    let (mut members, mut is_present) = (SmallVec::<[&[u8]; 8]>::new(), false);
    for line in request.all_spelled(name.as_bytes()) {
        is_present = true;
        if is_list { members.extend(fields::members(line)) } else { members.push(line) }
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

fn owned_value(request: &Fields, name: &str) -> Option<Vec<u8>> {
    let mut value = Value::new();
    write_value(&mut value, request, name).then(|| value.into_vec())
}

impl Selector {
    pub fn new(response: &Fields, request: &Fields) -> Self {
        let mut names: Vec<String> = response
            .list(Name::Vary)
            .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
            .collect();
        names.sort();
        names.dedup();
        Self(names.into_iter().map(|name| (name.clone(), owned_value(request, &name))).collect())
    }

    /// The same fields, with another request's values.
    pub fn for_request(&self, request: &Fields) -> Self {
        Self(self.0.iter().map(|(name, _)| (name.clone(), owned_value(request, name))).collect())
    }

    pub fn matches(&self, request: &Fields) -> bool {
        self.0.iter().all(|(name, stored)| {
            let mut value = Value::new();
            write_value(&mut value, request, name).then_some(&value[..]) == stored.as_deref()
        })
    }

    pub fn has_same_fields(&self, other: &Self) -> bool {
        self.0.iter().map(|(name, _)| name).eq(other.0.iter().map(|(name, _)| name))
    }

    /// Different for any two selectors of the same fields. Stored files are named by it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let values = self.0.iter().map(|(_, value)| value.as_deref().unwrap_or(&[ABSENT]));
        Vec::from_iter(values).join(&SEPARATOR)
    }

    /// The bytes of [`Self::for_request`], which a hit need not build.
    pub fn bytes_for(&self, request: &Fields) -> Value {
        let mut bytes = Value::new();
        for (name, _) in &self.0 {
            if !write_value(&mut bytes, request, name) {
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
            let second = fields::from_lines(second);
            assert_eq!(selector.bytes_for(&second)[..], selector.for_request(&second).to_bytes());
        }
    }
}
