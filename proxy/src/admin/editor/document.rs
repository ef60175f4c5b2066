//! A config as a document: changed key by key with its comments kept, compared, and shown.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use toml_edit::{ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value};

use super::secrets;

const DEFAULTS: &str = include_str!("defaults.toml");

/// Its fields are public as JSON. A value that is absent is null.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    pub from: Json,
    pub to: Json,
}

impl Change {
    pub fn hide_secrets(&mut self, is_read_only: bool) {
        secrets::hide(&self.key, &mut self.from, is_read_only);
        secrets::hide(&self.key, &mut self.to, is_read_only);
    }
}

/// Each key is dotted, as `forwarding.threshold`, `peer.west.hops` or `site.0.origin`. Null removes it.
/// A position means the table that stood there before the change.
pub fn with_changes(text: &str, changes: &Map<String, Json>) -> Result<String, String> {
    let mut document: DocumentMut =
        text.parse().map_err(|error: toml_edit::TomlError| error.to_string())?;
    changes.iter().try_for_each(|(key, value)| secrets::refuse_placeholder(key, value))?;
    for (key, value) in in_safe_order(changes) {
        set(document.as_item_mut(), key, value)
            .ok_or_else(|| format!("there is no place for the key `{key}`"))?;
    }
    Ok(document.to_string())
}

/// The number that a part of a key stands for, if it is written as the API writes it.
pub(super) fn position(part: &str) -> Option<usize> {
    part.parse().ok().filter(|index: &usize| index.to_string() == part)
}

/// Removing a table moves those behind it. So removals come last, and the last position goes first.
fn in_safe_order(changes: &Map<String, Json>) -> Vec<(&String, &Json)> {
    let parts =
        |key: &str| Vec::from_iter(key.split('.').map(|part| (position(part), part.to_owned())));
    let (mut removals, mut others): (Vec<_>, Vec<_>) = changes.iter().partition(|(key, value)| {
        value.is_null() && key.rsplit('.').next().and_then(position).is_some()
    });
    others.sort_by_cached_key(|(key, _)| parts(key));
    removals.sort_by_cached_key(|(key, _)| Reverse(parts(key)));
    [others, removals].concat()
}

fn set(item: &mut Item, key: &str, value: &Json) -> Option<()> {
    if item.is_array() {
        *item =
            Item::ArrayOfTables(std::mem::take(item).into_array_of_tables().unwrap_or_default());
    }
    if let Some(tables) = item.as_array_of_tables_mut() {
        return set_among(tables, key, value);
    }
    let is_root = item.as_table().is_some_and(|table| table.contains_key("node"));
    let table = item.as_table_like_mut()?;
    if let Some((name, rest)) = key.split_once('.') {
        let is_list = matches!(name, "peer" | "site" | "rule" | "route");
        let empty = if is_list {
            Item::ArrayOfTables(ArrayOfTables::new())
        } else if is_root {
            Item::Table(Table::new())
        } else {
            InlineTable::new().into()
        };
        return set(table.entry(name).or_insert(empty), rest, value);
    }
    match (to_toml(value), table.get_mut(key).and_then(Item::as_value_mut)) {
        (None, _) => drop(table.remove(key)),
        (Some(mut new), Some(old)) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        (Some(new), None) => drop(table.insert(key, new.into())),
    }
    Some(())
}

/// A table is named by its `name`, which may have dots in it, or by its place.
fn set_among(tables: &mut ArrayOfTables, key: &str, value: &Json) -> Option<()> {
    let label = |(index, table): (usize, &Table)| {
        (table.get("name").and_then(Item::as_str).map_or(index.to_string(), str::to_owned), index)
    };
    let rest_after = |label: &str| {
        let rest = key.strip_prefix(label)?;
        rest.strip_prefix('.').or(rest.is_empty().then_some(""))
    };
    let labels = tables.iter().enumerate().map(label);
    let fitting = labels.filter(|(label, _)| rest_after(label).is_some());
    let (rest, index) = match fitting.max_by_key(|(label, _)| label.len()) {
        Some((label, index)) => (rest_after(&label)?, index),
        None if value.is_object() => {
            let name = key.parse::<usize>().is_err().then_some(("name", key));
            tables.push(name.into_iter().collect());
            ("", tables.len() - 1)
        }
        None => return None,
    };
    if rest.is_empty() && value.is_null() {
        tables.remove(index);
        return Some(());
    }
    let mut table = Item::Table(std::mem::take(tables.get_mut(index)?));
    match rest {
        "" => in_safe_order(value.as_object()?)
            .into_iter()
            .try_for_each(|(key, value)| set(&mut table, key, value))?,
        rest => set(&mut table, rest, value)?,
    }
    *tables.get_mut(index)? = table.into_table().ok()?;
    Some(())
}

fn to_toml(value: &Json) -> Option<Value> {
    Some(match value {
        Json::Null => return None,
        Json::Bool(flag) => (*flag).into(),
        Json::Number(number) => {
            number.as_i64().map(Value::from).or(number.as_f64().map(Value::from))?
        }
        Json::String(text) => text.into(),
        Json::Array(items) => Value::Array(items.iter().filter_map(to_toml).collect()),
        Json::Object(members) => Value::InlineTable(
            members.iter().filter_map(|(key, value)| Some((key, to_toml(value)?))).collect(),
        ),
    })
}

/// The file's values over the defaults, with their secrets.
pub(super) fn settings(text: &str) -> Json {
    let [mut settings, written] =
        [DEFAULTS, text].map(|text| toml::from_str(text).unwrap_or_default());
    merge(&mut settings, written);
    settings
}

/// The same by dotted key, as that token may see them.
pub fn shown(text: &str, is_read_only: bool) -> BTreeMap<String, Json> {
    let mut values = flatten(&settings(text));
    values.iter_mut().for_each(|(key, value)| secrets::hide(key, value, is_read_only));
    values
}

fn merge(under: &mut Json, over: Json) {
    match (under, over) {
        (Json::Object(under), Json::Object(over)) => over
            .into_iter()
            .for_each(|(key, value)| merge(under.entry(key).or_insert(Json::Null), value)),
        (under, over) => *under = over,
    }
}

/// Every value by its dotted key.
fn flatten(settings: &Json) -> BTreeMap<String, Json> {
    let mut values = BTreeMap::new();
    for (key, value) in settings.as_object().into_iter().flatten() {
        flatten_into(&mut values, key.clone(), value);
    }
    values
}

fn flatten_into(values: &mut BTreeMap<String, Json>, key: String, value: &Json) {
    match value {
        Json::Object(members) => {
            for (name, member) in members {
                flatten_into(values, format!("{key}.{name}"), member);
            }
        }
        Json::Array(tables) if tables.first().is_some_and(Json::is_object) => {
            for (index, table) in tables.iter().enumerate() {
                let name = table["name"].as_str().filter(|_| key == "peer");
                let label = name.map_or(index.to_string(), str::to_owned);
                flatten_into(values, format!("{key}.{label}"), table);
            }
        }
        value => drop(values.insert(key, value.clone())),
    }
}

/// Compares two results of [`settings`]. The changes have their secrets.
pub(super) fn compare(old: &Json, new: &Json) -> Vec<Change> {
    let [old, new] = [old, new].map(flatten);
    let change = |key: &String| {
        let [from, to] = [&old, &new].map(|values| values.get(key).cloned().unwrap_or_default());
        (from != to).then(|| Change { key: key.clone(), from, to })
    };
    old.keys().chain(new.keys()).collect::<BTreeSet<_>>().into_iter().filter_map(change).collect()
}

/// As the admin token may see them. A secret that has changed is listed, with both values hidden.
pub fn differences(old: &str, new: &str) -> Vec<Change> {
    let mut changes = compare(&settings(old), &settings(new));
    changes.iter_mut().for_each(|change| change.hide_secrets(false));
    changes
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use offramp_config::Config;

    #[test]
    fn defaults_are_the_real_ones() {
        let [bare, full]: [Config; 2] =
            ["", DEFAULTS].map(|text| toml::from_str(&format!("node.name = 'a'\n{text}")).unwrap());
        assert_eq!(bare, full);
    }

    #[test]
    fn changes_keep_comments_and_reach_peers_and_sites() {
        let old = "[node]\nname = 'a'\n\n# Why.\n[forwarding]\nthreshold = 2 # low\n\n[[peer]]\nname = 'w.1'\n\n[[peer]]\nname = 'x'\n\n[[site]]\n";
        let changes = json!({
            "forwarding.threshold": "auto", "forwarding.tables.single": 5, "cache.memory": "1GiB", "peer.w.1.hops": 3,
            "peer.x": null, "peer.y": { "address": "10.0.0.1:1" }, "site.0.hosts": ["*"],
        });
        let new = with_changes(old, changes.as_object().unwrap()).unwrap();
        assert!(new.contains("# Why.\n[forwarding]\nthreshold = \"auto\" # low\n"), "{new}");
        let keys: Vec<_> = differences(old, &new).into_iter().map(|change| change.key).collect();
        let expected = "cache.memory forwarding.tables.single forwarding.threshold peer.w.1.hops peer.x.name peer.y.address peer.y.name site.0.hosts";
        assert_eq!(keys.join(" "), expected);
        assert!(with_changes(old, json!({ "peer.z.hops": 1 }).as_object().unwrap()).is_err());
    }
}
