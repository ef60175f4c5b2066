//! GraphML, as the Internet Topology Zoo has it.

use std::collections::HashMap;

use roxmltree::{Document, Node};

use super::Graph;

pub fn parse(text: &str) -> Result<Graph, String> {
    let document =
        Document::parse(text).map_err(|error| format!("this GraphML is malformed: {error}"))?;
    let all = |name: &'static str| {
        document.descendants().filter(move |element| element.tag_name().name() == name)
    };
    let keys: HashMap<_, _> = all("key")
        .filter_map(|key| Some((key.attribute("id")?, key.attribute("attr.name")?)))
        .collect();
    let value = |element: Node<'_, '_>, name: &str| {
        let is_named = |data: &Node<'_, '_>| {
            let key = data.attribute("key").and_then(|key| keys.get(key));
            key.is_some_and(|key| key.eq_ignore_ascii_case(name))
        };
        let in_child = || element.children().find(is_named)?.text();
        element.attribute(name).or_else(in_child).map(str::to_owned)
    };
    let mut graph = Graph::default();
    all("node").try_for_each(|node| graph.add_node(&|name| value(node, name)))?;
    all("edge").try_for_each(|edge| graph.add_edge(&|name| value(edge, name)))?;
    if graph.len() == 0 { Err("this is XML, but has no GraphML nodes".into()) } else { Ok(graph) }
}
