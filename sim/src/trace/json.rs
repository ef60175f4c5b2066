//! JSON lines. The key of a nested value is its whole path, such as `request.uri`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::columns::{ByColumn, Column, Fields, Mapping, identify};

const MAX_DEPTH: usize = 4;
const MAX_KEYS: usize = 10_000;

pub struct Json {
    mappings: Vec<Mapping>,
    known: HashMap<String, Option<(Column, usize)>>,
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
        let mut fields = Fields::default();
        self.read(line, "", 0, &mut fields, &mut ByColumn::default()).map(|()| fields)
    }

    fn read<'a>(
        &mut self,
        object: &'a str,
        path: &str,
        depth: usize,
        fields: &mut Fields<'a>,
        ranks: &mut ByColumn<usize>,
    ) -> Option<()> {
        for (Text(key), value) in
            serde_json::Deserializer::from_str(object).deserialize_map(Members).ok()?
        {
            let (key, value) =
                (if path.is_empty() { key } else { format!("{path}.{key}").into() }, value.get());
            if value.starts_with('{') {
                (depth < MAX_DEPTH).then(|| self.read(value, &key, depth + 1, fields, ranks));
            } else if let Some((column, rank)) = self.identify(&key)
                && ranks[column].is_none_or(|best| rank < best)
            {
                ranks[column] = Some(rank);
                fields[column] =
                    Some(match value.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
                        Some(text) if text.contains('\\') => {
                            serde_json::from_str::<String>(value).ok()?.into_bytes().into()
                        }
                        Some(text) => text.as_bytes().into(),
                        None if value == "null" => b"-".into(),
                        None => value.as_bytes().into(),
                    });
            }
        }
        Some(())
    }

    fn identify(&mut self, key: &str) -> Option<(Column, usize)> {
        self.known.get(key).copied().unwrap_or_else(|| {
            let found = identify(key, &self.mappings);
            if self.known.len() < MAX_KEYS {
                self.known.insert(key.into(), found);
            }
            found
        })
    }
}
