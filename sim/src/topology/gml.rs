//! GML: keys, each with a number, a quoted string, or a list of further keys in brackets.

use super::Graph;

type Entries<'a> = Vec<(&'a str, &'a str)>;

fn tokens(mut text: &str) -> impl Iterator<Item = &str> {
    let next = move || {
        text = text.trim_start();
        let len = match text.as_bytes().first()? {
            b'[' | b']' => Some(1),
            b'#' => text.find(['\n', '\r']),
            b'"' => text[1..].find('"').map(|end| end + 2),
            _ => text.find(|next: char| next.is_whitespace() || "[]".contains(next)),
        };
        let token;
        (token, text) = text.split_at(len.unwrap_or(text.len()));
        Some(token)
    };
    std::iter::from_fn(next).filter(|token| !token.starts_with('#'))
}

pub fn is_gml(text: &str) -> bool {
    let pairs = tokens(text).zip(tokens(text).skip(1));
    pairs.take(20).any(|(key, value)| key.eq_ignore_ascii_case("graph") && value == "[")
}

pub fn parse(text: &str) -> Result<Graph, String> {
    let (mut nodes, mut edges) = (Vec::new(), Vec::new());
    let (mut tokens, mut open) = (tokens(text), Vec::<(&str, Entries<'_>)>::new());
    while let Some(key) = tokens.next() {
        if key == "]" {
            let (kind, entries) =
                open.pop().ok_or("this GML closes a list that it has not opened")?;
            match open.len() {
                1 if kind.eq_ignore_ascii_case("node") => nodes.push(entries),
                1 if kind.eq_ignore_ascii_case("edge") => edges.push(entries),
                _ => {}
            }
            continue;
        }
        match tokens.next() {
            Some("[") => open.push((key, Vec::new())),
            None | Some("]") => return Err(format!("this GML has no value for `{key}`")),
            Some(value) => {
                open.last_mut().into_iter().for_each(|(_, entries)| entries.push((key, value)))
            }
        }
    }
    if let Some((key, _)) = open.last() {
        return Err(format!("this GML ends inside a `{key}`"));
    }
    let value = |entries: &Entries<'_>, name: &str| {
        let (_, value) = entries.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(unescape(value.trim_matches('"')))
    };
    let mut graph = Graph::default();
    nodes.iter().try_for_each(|node| graph.add_node(&|name| value(node, name)))?;
    edges.iter().try_for_each(|edge| graph.add_edge(&|name| value(edge, name)))?;
    Ok(graph)
}

/// GML writes `&`, `"` and all beyond ASCII as XML does. Any other `&` stands for itself.
fn unescape(text: &str) -> String {
    let element = format!("<a>{text}</a>");
    let parsed = roxmltree::Document::parse(&element).ok();
    parsed.as_ref().and_then(|parsed| parsed.root_element().text()).unwrap_or(text).to_owned()
}
