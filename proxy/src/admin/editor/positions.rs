//! Carries a change from the node that was asked to its peers. Sites, routes and rules are addressed by
//! position and revisions by number, and both differ from node to node.

use std::collections::{BTreeSet, HashMap};

use offramp_config::HostPattern;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::document::{self, Change, position};

/// The lists of tables that have no names.
const LISTS: [&str; 3] = ["site", "route", "rule"];

/// What stands at the positions that a change names, in the config of the node that was asked.
#[derive(Serialize, Deserialize)]
pub struct Positions {
    /// By a key such as `site.0.route.2`: the table's label.
    labels: HashMap<String, String>,
    /// By a key such as `site.0.route`. A position from here on adds a table.
    lengths: HashMap<String, usize>,
}

/// A change in this node's own positions.
#[derive(Default)]
pub struct Translated {
    pub changes: Map<String, Value>,
    /// The tables that this node lacks. Their keys are left out of `changes`.
    pub missing: BTreeSet<String>,
    /// The same for the sites that the change adds, if this node takes none.
    pub not_added: BTreeSet<String>,
}

/// Identifies a rollback by what it changes.
#[derive(Serialize, Deserialize)]
pub struct Effect {
    whole: String,
    without_sites: String,
}

fn tables<'a>(parent: &'a Value, list: &str) -> &'a [Value] {
    parent[list].as_array().map_or(&[], Vec::as_slice)
}

/// What makes a table the same one on another node: a site's hosts, or the requests that a route or a
/// rule matches. Tables that match the same requests are numbered.
fn labels(parent: &Value, list: &str) -> Vec<String> {
    let words = |value: &Value, settle: fn(&str) -> String| {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let words = items.iter().filter_map(Value::as_str).map(|word| settle(word.trim()));
        Vec::from_iter(BTreeSet::from_iter(words))
    };
    let host = |host: &str| host.parse().map_or(host.into(), |host: HostPattern| host.to_string());
    let mut seen = HashMap::<String, usize>::new();
    let label = |table: &Value| {
        let label = match list {
            "site" if table["hosts"].is_null() => r#"site for ["*"]"#.into(),
            "site" => format!("site for {:?}", words(&table["hosts"], host)),
            _ => {
                let matched = [
                    words(&table["methods"], str::to_ascii_uppercase),
                    words(&table["paths"], str::to_owned),
                    words(&table["scheme"], str::to_owned),
                ];
                format!("{list} for {:?}", matched.concat())
            }
        };
        let count = seen.entry(label.clone()).or_default();
        *count += 1;
        if *count == 1 { label } else { format!("{label}, number {count}") }
    };
    tables(parent, list).iter().map(label).collect()
}

/// Splits `site.0.origin` into the list, the position and the rest.
fn split(key: &str) -> Option<(&str, usize, &str)> {
    let (list, rest) = key.split_once('.').filter(|(list, _)| LISTS.contains(list))?;
    let (index, rest) = rest.split_once('.').unwrap_or((rest, ""));
    Some((list, position(index)?, rest))
}

impl Positions {
    pub fn of(text: &str, changes: &Map<String, Value>) -> Self {
        let settings = document::settings(text);
        let mut positions = Self { labels: HashMap::new(), lengths: HashMap::new() };
        changes.iter().for_each(|(key, value)| positions.note(&settings, "", key, value));
        positions
    }

    /// `key` is below the table `parent`, whose own key and a dot are in `above`.
    fn note(&mut self, parent: &Value, above: &str, key: &str, value: &Value) {
        let Some((list, index, rest)) = split(key) else { return };
        self.lengths.insert(format!("{above}{list}"), tables(parent, list).len());
        let Some(table) = tables(parent, list).get(index) else { return };
        let place = format!("{above}{list}.{index}");
        let below = format!("{place}.");
        self.labels.entry(place).or_insert_with(|| labels(parent, list).swap_remove(index));
        match value.as_object().filter(|_| rest.is_empty()) {
            Some(members) => {
                members.iter().for_each(|(key, value)| self.note(table, &below, key, value))
            }
            None => self.note(table, &below, rest, value),
        }
    }

    /// `text` is this node's config.
    pub fn translate(
        &self,
        text: &str,
        changes: &Map<String, Value>,
        takes_new_sites: bool,
    ) -> Translated {
        let settings = document::settings(text);
        let mut translated = Translated::default();
        for (key, value) in changes {
            let new_site = split(key).filter(|(list, index, _)| {
                self.lengths.get(*list).is_some_and(|length| index >= length)
            });
            match new_site {
                Some((_, index, _)) if !takes_new_sites => {
                    translated.not_added.insert(format!("site.{index}"));
                }
                _ => {
                    let own = self.find(&settings, "", key, value, &mut translated.missing);
                    translated.changes.extend(own);
                }
            }
        }
        translated
    }

    /// `above` is in the positions of the node that was asked, and `parent` is this node's own table.
    fn find(
        &self,
        parent: &Value,
        above: &str,
        key: &str,
        value: &Value,
        missing: &mut BTreeSet<String>,
    ) -> Option<(String, Value)> {
        let Some((list, index, rest)) = split(key) else {
            return Some((key.into(), value.clone()));
        };
        let (own, place) = (tables(parent, list), format!("{above}{list}.{index}"));
        let key_at = |index: usize, rest: &str| match rest {
            "" => format!("{list}.{index}"),
            rest => format!("{list}.{index}.{rest}"),
        };
        let Some(label) = self.labels.get(&place) else {
            // A new table goes to the end of this node's list, however long that is.
            let length = self.lengths.get(&format!("{above}{list}")).copied().unwrap_or(0);
            let index = own.len().saturating_add(index.saturating_sub(length));
            return Some((key_at(index, rest), value.clone()));
        };
        let Some(index) = labels(parent, list).iter().position(|own| own == label) else {
            let site = self.labels.get(above.trim_end_matches('.'));
            missing.insert(site.map_or(label.clone(), |site| format!("{label} in its {site}")));
            return None;
        };
        let below = format!("{place}.");
        let mut find =
            |key: &str, value: &Value| self.find(&own[index], &below, key, value, missing);
        match value.as_object().filter(|_| rest.is_empty()) {
            Some(members) => {
                let members = members.iter().filter_map(|(key, value)| find(key, value));
                Some((key_at(index, ""), Value::Object(members.collect())))
            }
            None => find(rest, value).map(|(rest, value)| (key_at(index, &rest), value)),
        }
    }
}

impl Effect {
    /// That of going from one config to another.
    pub fn between(old: &str, new: &str) -> Self {
        let [old, new] = [old, new].map(|text| by_label(document::settings(text)));
        let mut changes = document::compare(&old, &new);
        let whole = digest(&changes);
        changes.retain(|change| !change.key.starts_with("site."));
        Self { whole, without_sites: digest(&changes) }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.whole == other.whole
    }

    /// Whether this is `other` with its changes to sites left out.
    pub fn is_rest_of(&self, other: &Self) -> bool {
        self.whole == other.without_sites
    }
}

fn digest(changes: &[Change]) -> String {
    let hash = Sha256::digest(serde_json::to_vec(changes).unwrap_or_default());
    hash.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Puts labels in place of positions. The order of routes and rules has a meaning, so it becomes a value.
fn by_label(mut parent: Value) -> Value {
    for list in LISTS {
        let labels = labels(&parent, list);
        let Some(Value::Array(tables)) = parent.get_mut(list).map(Value::take) else { continue };
        let mut labelled =
            Map::from_iter(labels.iter().cloned().zip(tables.into_iter().map(by_label)));
        if list != "site" {
            labelled.insert("order".into(), labels.into());
        }
        parent[list] = labelled.into();
    }
    parent
}
