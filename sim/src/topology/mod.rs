//! A backbone: its nodes and links, and which nodes are borders and the origin.

mod gml;
mod graph;
mod graphml;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use petgraph::algo::dijkstra;
use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::visit::EdgeRef;

pub use graph::{Graph, Line, Place};

use crate::text;

const BUILT_IN: &str = include_str!("built-in.toml");

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TopologyError(String);

/// The borders and the origin, by name. They take the place of those that a file names.
#[derive(Clone, Debug, Default)]
pub struct Roles {
    pub borders: Vec<String>,
    pub origin: Option<String>,
}

/// Nodes are numbered borders first, then the origin, then the routers. All can reach each other.
#[derive(Clone, Debug)]
pub struct Topology {
    names: Vec<String>,
    /// As the file has them.
    ids: Vec<String>,
    places: Vec<Option<Place>>,
    borders: usize,
    links: Vec<(usize, usize)>,
    lines: Vec<Line>,
    /// The links between nodes with no place have been given a delay.
    has_all_delays: bool,
    /// Its nodes and links have our numbers.
    graph: UnGraph<(), (), usize>,
    /// From every node to that one, by the shortest path. Only a few are ever asked for.
    hops_to: Vec<OnceLock<Vec<u32>>>,
}

fn network(nodes: usize, links: impl Iterator<Item = (usize, usize)>) -> UnGraph<(), (), usize> {
    let mut network = UnGraph::default();
    (0..nodes).for_each(|_| _ = network.add_node(()));
    network.extend_with_edges(links);
    network
}

/// The hops to each node that can be reached.
fn distances(network: &UnGraph<(), (), usize>, from: usize) -> HashMap<usize, u32> {
    let hops = dijkstra(network, NodeIndex::new(from), None, |_| 1);
    hops.into_iter().map(|(to, hops)| (to.index(), hops)).collect()
}

impl Topology {
    pub fn built_in() -> Result<Self, TopologyError> {
        Self::load(None, &Roles::default())
    }

    /// Reads GraphML, GML or TOML, whatever the file is called. With no file it is the built-in one.
    pub fn load(path: Option<&Path>, roles: &Roles) -> Result<Self, TopologyError> {
        let Some(path) = path else { return Self::parse(BUILT_IN, roles) };
        let named =
            |error: &dyn std::fmt::Display| TopologyError(format!("{}: {error}", path.display()));
        let bytes = std::fs::read(path).map_err(|error| named(&error))?;
        Self::parse(&text::decode(&bytes), roles).map_err(|error| named(&error))
    }

    pub fn parse(text: &str, roles: &Roles) -> Result<Self, TopologyError> {
        let graph = match text.trim_start() {
            text if text.starts_with('<') => graphml::parse(text),
            text if gml::is_gml(text) => gml::parse(text),
            _ => Graph::from_toml(text),
        };
        graph.and_then(|graph| Self::new(&graph, roles)).map_err(TopologyError)
    }

    /// Routers that no border can reach are left out.
    pub(crate) fn new(graph: &Graph, roles: &Roles) -> Result<Self, String> {
        let borders = if roles.borders.is_empty() { &graph.roles.borders } else { &roles.borders };
        let Some(origin) =
            roles.origin.as_ref().or(graph.roles.origin.as_ref()).filter(|_| !borders.is_empty())
        else {
            return Err(format!(
                "name the borders and the origin\nhelp:  give --borders A,B,C and the origin's node; {}",
                graph.listing()
            ));
        };
        let mut order = Vec::new();
        for name in borders.iter().chain([origin]) {
            let node = graph.find(name)?;
            if order.contains(&node) {
                return Err(format!("`{name}` is named twice among the borders and the origin"));
            }
            order.push(node);
        }
        let whole = network(graph.len(), graph.links.iter().map(|&(a, b, _)| (a, b)));
        let reached = distances(&whole, order[0]);
        if let Some(&apart) = order.iter().find(|node| !reached.contains_key(node)) {
            let (first, apart) = (graph.name(order[0]), graph.name(apart));
            return Err(format!("no path leads from `{first}` to `{apart}`"));
        }
        let routers: Vec<_> = (0..graph.len())
            .filter(|node| reached.contains_key(node) && !order.contains(node))
            .collect();
        order.extend(routers);
        let numbers: HashMap<usize, usize> = order.iter().copied().zip(0..).collect();
        // A doubled link adds no path.
        let mut seen = BTreeSet::new();
        let links = graph.links.iter().filter_map(|&(a, b, line)| {
            let (a, b) = (*numbers.get(&a)?, *numbers.get(&b)?);
            (a != b && seen.insert((a.min(b), a.max(b)))).then_some(((a, b), line))
        });
        let (links, lines): (Vec<_>, _) = links.unzip();
        Ok(Self {
            names: order.iter().map(|&node| graph.name(node)).collect(),
            ids: order.iter().map(|&node| graph.nodes[node].id.clone()).collect(),
            places: order.iter().map(|&node| graph.nodes[node].place).collect(),
            borders: borders.len(),
            graph: network(order.len(), links.iter().copied()),
            links,
            lines,
            has_all_delays: false,
            hops_to: vec![OnceLock::new(); order.len()],
        })
    }

    /// No two are the same.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn places(&self) -> &[Option<Place>] {
        &self.places
    }

    pub fn borders(&self) -> std::ops::Range<usize> {
        0..self.borders
    }

    /// The border that a log calls `name`.
    pub fn border(&self, name: &str) -> Option<usize> {
        let exact = self.borders().find(|&border| self.names[border] == name);
        let alike = || self.borders().find(|&border| graph::is_alike(&self.names[border], name));
        let id = name.trim_start_matches('#');
        exact.or_else(alike).or_else(|| self.borders().find(|&border| self.ids[border] == id))
    }

    pub fn origin(&self) -> usize {
        self.borders
    }

    pub fn links(&self) -> &[(usize, usize)] {
        &self.links
    }

    pub fn line(&self, link: usize) -> Line {
        self.lines[link]
    }

    fn has_length(&self, link: usize) -> bool {
        let (a, b) = self.links[link];
        self.places[a].is_some() && self.places[b].is_some()
    }

    /// Gives this delay, one way, to every link whose length is unknown.
    pub fn set_link_delay(&mut self, delay: Duration) {
        self.has_all_delays = true;
        for link in 0..self.links.len() {
            if !self.has_length(link) {
                self.lines[link].seconds = delay.as_secs_f64();
            }
        }
    }

    /// What a node would measure. A link whose delay is only assumed adds nothing.
    pub fn known_round_trip(&self, from: usize, to: usize) -> Duration {
        let links = self.path(from, to).chain(self.path(to, from));
        let known = links.filter(|link| self.has_all_delays || self.has_length(*link));
        Duration::try_from_secs_f64(known.map(|link| self.lines[link].seconds).sum())
            .unwrap_or_default()
    }

    pub fn hops(&self, from: usize, to: usize) -> u32 {
        let all = self.hops_to[to].get_or_init(|| {
            let hops = distances(&self.graph, to);
            (0..self.names.len()).map(|node| hops[&node]).collect()
        });
        all[from]
    }

    /// The nodes that a link joins it to.
    pub(crate) fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.graph.neighbors(NodeIndex::new(node)).map(NodeIndex::index)
    }

    /// The first link of a shortest path, as an index into [`Self::links`].
    pub fn first_link(&self, from: usize, to: usize) -> Option<usize> {
        let links = self.graph.edges(NodeIndex::new(from));
        let onward =
            links.filter(|link| self.hops(link.target().index(), to) < self.hops(from, to));
        onward.map(|link| link.id().index()).min()
    }

    /// The links of a shortest path.
    pub fn path(&self, mut from: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let link = self.first_link(from, to)?;
            from = self.links[link].0 + self.links[link].1 - from;
            Some(link)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(borders: &str, links: &str) -> Result<Topology, TopologyError> {
        Topology::parse(
            &format!("borders = {borders}\norigin = 'o'\nlinks = {links}"),
            &Roles::default(),
        )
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
    fn large_ring_has_distances_only_to_the_nodes_that_are_asked_for() {
        let links: Vec<_> =
            (0..5000).map(|node| format!("['{node}','{}']", (node + 1) % 5000)).collect();
        let topology =
            parse("['10', '4000']", &format!("[['0','o'],{}]", links.join(","))).unwrap();
        assert_eq!([topology.path(0, 1).count(), topology.path(1, 2).count()], [1010, 1001]);
        assert_eq!(topology.hops_to.iter().filter(|hops| hops.get().is_some()).count(), 2);
    }

    const GML: &str = r#"Creator "a tool"
graph [ # Two nodes are called Oslo, and one is on no link.
  node [ id 0 label "S&amp;M Row" Latitude 0 Longitude 0 ] node [ id 1 label "Oslo" Latitude 0.0 Longitude 9 ]
  node [ id 2 label "Oslo" graphics [ x 1 ] ] node [ id 3 label "Isle" ]
  edge [ source 0 target 1 LinkSpeedRaw 1e9 ] edge [ source 1 target 0 ] edge [ source 2 target 1 ] ]"#;
    const GRAPHML: &str = r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key attr.name="label" for="node" id="l"/><key attr.name="Latitude" id="y"/><key attr.name="Longitude" id="x"/>
<key attr.name="LinkSpeedRaw" id="s"/><graph><data key="l">Net</data>
<node id="0"><data key="l">S&amp;M Row</data><data key="y">0</data><data key="x">0</data></node>
<node id="1"><data key="l">Oslo</data><data key="y">0</data><data key="x">9</data></node>
<node id="2"><data key="l">Oslo</data></node><node id="3"><data key="l">Isle</data></node>
<edge source="0" target="1"><data key="s">1e9</data></edge><edge source="1" target="0"/><edge source="2" target="1"/>
</graph></graphml>"#;

    #[test]
    fn zoo_files_give_names_distances_and_clear_errors() {
        for text in [GML, GRAPHML] {
            let parse = |origin: &str| {
                Topology::parse(
                    text,
                    &Roles { borders: vec!["s&m row".into()], origin: Some(origin.into()) },
                )
            };
            let topology = parse("2").unwrap();
            assert_eq!(topology.names(), ["S&M Row", "Oslo#2", "Oslo#1"]);
            assert_eq!(topology.path(0, 1).collect::<Vec<_>>(), [0, 1]);
            // 9 degrees of the equator are 1,001 km.
            assert_eq!(
                ((topology.line(0).seconds * 1e4).round(), topology.line(0).bits_per_second),
                (50.0, 1e9)
            );
            for (origin, expected) in
                [("Oslo", "Oslo#1, Oslo#2"), ("Isle", "no path"), ("Rome", "no node `Rome`")]
            {
                assert!(parse(origin).unwrap_err().to_string().contains(expected), "{origin}");
            }
            assert!(
                Topology::parse(&text[..text.len() - 9], &Roles::default())
                    .unwrap_err()
                    .to_string()
                    .contains("ML")
            );
        }
    }

    #[test]
    fn errors_name_the_node() {
        let cases = [
            ("['a', 'a']", "[['a','o']]", "`a` is named twice"),
            ("['a', 'b']", "[['a','o']]", "there is no node `b`"),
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
