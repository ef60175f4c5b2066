//! A backbone: its nodes and links, and which nodes are borders and the origin.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use petgraph::algo::dijkstra;
use petgraph::graph::{NodeIndex, UnGraph};
use serde::Deserialize;

const BUILT_IN: &str = include_str!("topology.toml");

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TopologyError(String);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    borders: Vec<String>,
    origin: String,
    links: Vec<[String; 2]>,
}

/// Nodes are numbered borders first, then the origin, then the routers. All can reach each other.
#[derive(Clone, Debug)]
pub struct Topology {
    names: Vec<String>,
    borders: usize,
    links: Vec<(usize, usize)>,
    /// `hops[a][b]`, by the shortest path.
    hops: Vec<Vec<u32>>,
}

impl Topology {
    pub fn built_in() -> Result<Self, TopologyError> {
        Self::parse(BUILT_IN)
    }

    pub fn load(path: &Path) -> Result<Self, TopologyError> {
        let named =
            |error: &dyn std::fmt::Display| TopologyError(format!("{}: {error}", path.display()));
        let bytes = std::fs::read(path).map_err(|error| named(&error))?;
        // A byte-order mark picks the encoding.
        Self::parse(&encoding_rs::UTF_8.decode(&bytes).0).map_err(|error| named(&error))
    }

    pub fn parse(text: &str) -> Result<Self, TopologyError> {
        let fail = |message: String| Err(TopologyError(message));
        let file: File = toml::from_str(text)
            .map_err(|error| TopologyError(error.to_string().trim_end().into()))?;
        if file.borders.is_empty() {
            return fail("`borders` is empty".into());
        }
        let mut names: Vec<String> = Vec::new();
        for name in file.borders.iter().chain([&file.origin]) {
            if names.contains(name) {
                return fail(format!("`{name}` is named twice among the borders and the origin"));
            }
            if !file.links.iter().flatten().any(|linked| linked == name) {
                return fail(format!("`{name}` is on no link"));
            }
            names.push(name.clone());
        }
        let mut number = |name: &String| {
            names.iter().position(|known| known == name).unwrap_or_else(|| {
                names.push(name.clone());
                names.len() - 1
            })
        };
        // A doubled link adds no path.
        let (mut links, mut seen) = (Vec::new(), BTreeSet::new());
        for [a, b] in &file.links {
            if a == b {
                return fail(format!("a link joins `{a}` to itself"));
            }
            let (a, b) = (number(a), number(b));
            links.extend(seen.insert((a.min(b), a.max(b))).then_some((a, b)));
        }

        let graph = UnGraph::<(), (), usize>::from_edges(&links);
        let mut hops = Vec::new();
        for (from, name) in names.iter().enumerate() {
            let reached: HashMap<_, u32> =
                dijkstra(&graph, NodeIndex::new(from), None, |_| 1).into_iter().collect();
            let distance = |to: usize| {
                let unreachable =
                    || TopologyError(format!("no path leads from `{name}` to `{}`", names[to]));
                reached.get(&NodeIndex::new(to)).copied().ok_or_else(unreachable)
            };
            hops.push((0..names.len()).map(distance).collect::<Result<_, _>>()?);
        }
        Ok(Self { names, borders: file.borders.len(), links, hops })
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn borders(&self) -> std::ops::Range<usize> {
        0..self.borders
    }

    pub fn origin(&self) -> usize {
        self.borders
    }

    pub fn links(&self) -> &[(usize, usize)] {
        &self.links
    }

    pub fn hops(&self, from: usize, to: usize) -> u32 {
        self.hops[from][to]
    }

    /// The first link of a shortest path, as an index into [`Self::links`].
    pub fn first_link(&self, from: usize, to: usize) -> Option<usize> {
        let leads_on =
            |here: usize, next: usize| here == from && self.hops(next, to) < self.hops(from, to);
        self.links.iter().position(|&(a, b)| leads_on(a, b) || leads_on(b, a))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(borders: &str, links: &str) -> Result<Topology, TopologyError> {
        Topology::parse(&format!("borders = {borders}\norigin = 'o'\nlinks = {links}"))
    }

    #[test]
    fn paths_are_shortest() {
        let links = "[['a','r'], ['r','b'], ['b','r'], ['b','o'], ['r','s'], ['s','o']]";
        let topology = parse("['a', 'b']", links).unwrap();
        assert_eq!(topology.links().len(), 5);
        assert_eq!([topology.hops(0, 1), topology.hops(0, 2), topology.hops(1, 2)], [2, 3, 1]);
        assert_eq!(
            [topology.first_link(1, 0), topology.first_link(1, 2), topology.first_link(1, 1)],
            [Some(1), Some(2), None]
        );
    }

    #[test]
    fn errors_name_the_node() {
        let cases = [
            ("['a', 'a']", "[['a','o']]", "`a` is named twice"),
            ("['a', 'b']", "[['a','o']]", "`b` is on no link"),
            ("['a']", "[['a','x'], ['y','o']]", "no path leads from `a` to `o`"),
            ("['a']", "[['a','o'], ['a','a']]", "joins `a` to itself"),
        ];
        for (borders, links, expected) in cases {
            assert!(
                parse(borders, links).unwrap_err().to_string().contains(expected),
                "{expected}"
            );
        }
    }
}
