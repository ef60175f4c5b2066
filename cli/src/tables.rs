//! JSON as text for people: an object as a list of its members, and a list of objects as a table.

use serde_json::Value;

use crate::terminal;

/// These columns come first.
const LEADING: [&str; 14] = [
    "site",
    "route",
    "name",
    "url",
    "node",
    "key",
    "revision",
    "time",
    "who",
    "peer",
    "service",
    "ok",
    "milliseconds",
    "step",
];

pub fn show(value: &Value) -> String {
    let Some(members) = value.as_object() else { return block(value) };
    let width = members.keys().map(String::len).max().unwrap_or(0).max(16);
    let line = |(name, value): (&String, &Value)| {
        let (name, indent) = (terminal::line(name), format!("\n{:width$} ", ""));
        format!("{name:width$} {}", block(value).replace('\n', &indent))
    };
    members.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn block(value: &Value) -> String {
    let Some(rows) = value.as_array().filter(|rows| rows.first().is_some_and(Value::is_object))
    else {
        // An error has its help on a second line.
        return value.as_str().map_or_else(|| inline(value), terminal::lines);
    };
    let mut columns: Vec<&String> =
        rows.iter().filter_map(Value::as_object).flat_map(|row| row.keys()).collect();
    columns.sort_by_key(|name| {
        (LEADING.iter().position(|leading| leading == name).unwrap_or(usize::MAX), *name)
    });
    columns.dedup();
    let cells =
        rows.iter().map(|row| Vec::from_iter(columns.iter().map(|name| inline(&row[name]))));
    let header = Vec::from_iter(columns.iter().map(|name| terminal::line(name)));
    let lines = Vec::from_iter([header].into_iter().chain(cells));
    let table = offramp_sim::report::table(&lines, columns.len());
    Vec::from_iter(table.lines().map(|line| line.strip_prefix("  ").unwrap_or(line))).join("\n")
}

fn inline(value: &Value) -> String {
    let parts: Vec<String> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![terminal::line(text)],
        Value::Number(number) if number.is_f64() => {
            vec![((number.as_f64().unwrap_or(0.0) * 1e3).round() / 1e3).to_string()]
        }
        Value::Array(items) => items.iter().map(inline).collect(),
        Value::Object(change) if change.contains_key("to") => {
            let [key, from, to] = ["key", "from", "to"].map(|name| inline(&value[name]));
            vec![format!("{key}: {from} -> {to}")]
        }
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| format!("{} {}", terminal::line(name), inline(value)))
            .collect(),
        other => vec![other.to_string()],
    };
    if parts.is_empty() { "-".into() } else { parts.join(", ") }
}
