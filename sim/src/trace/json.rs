//! JSON lines. The key of a nested value is its whole path, such as `request.uri`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::columns::{Mapping, Role, identify};
use super::fields::{Fields, Picker};

const MAX_DEPTH: usize = 4;
const MAX_KEYS: usize = 10_000;

pub struct Json {
    mappings: Vec<Mapping>,
    known: HashMap<String, Option<Role>>,
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(Text<'a>, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::with_capacity(16);
        while let Some(member) = map.next_entry()? {
            members.push(member);
        }
        Ok(members)
    }
}

impl Json {
    pub fn new(mappings: &[Mapping]) -> Self {
        Self { mappings: mappings.to_vec(), known: HashMap::new() }
    }

    /// The keys that it has met.
    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.known.keys().cloned().collect();
        names.sort();
        names
    }

    pub fn fields<'a>(&mut self, line: &'a str) -> Option<Fields<'a>> {
        let mut picker = Picker::default();
        self.read(line, "", 0, &mut picker)?;
        Some(picker.finish())
    }

    fn read<'a>(
        &mut self,
        object: &'a str,
        path: &str,
        depth: usize,
        picker: &mut Picker<'a>,
    ) -> Option<()> {
        let mut deserializer = serde_json::Deserializer::from_str(object);
        let members = deserializer.deserialize_map(Members).ok()?;
        // Or the second of two records on one line would go unseen.
        deserializer.end().ok()?;
        for (Text(key), value) in members {
            let key = if path.is_empty() { key } else { format!("{path}.{key}").into() };
            let value = value.get();
            if value.starts_with('{') {
                if depth < MAX_DEPTH {
                    self.read(value, &key, depth + 1, picker);
                }
            } else if let Some(role) = self.identify(&key) {
                picker.offer(role, scalar(value)?);
            }
        }
        Some(())
    }

    fn identify(&mut self, key: &str) -> Option<Role> {
        self.known.get(key).copied().unwrap_or_else(|| {
            let found = identify(key, &self.mappings);
            if self.known.len() < MAX_KEYS {
                self.known.insert(key.into(), found);
            }
            found
        })
    }
}

/// A value's text. A list, in which Caddy has a header's values, stands for its first.
fn scalar(mut value: &str) -> Option<Cow<'_, [u8]>> {
    if value.starts_with('[') {
        let list: Vec<&RawValue> = serde_json::from_str(value).ok()?;
        value = list.first().map_or("null", |first| first.get());
    }
    Some(match value.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
        Some(text) if text.contains('\\') => {
            serde_json::from_str::<String>(value).ok()?.into_bytes().into()
        }
        Some(text) => text.as_bytes().into(),
        None if value == "null" => b"-".into(),
        None => value.as_bytes().into(),
    })
}
