//! A network as a file has it, before any node has a role.

use std::collections::HashMap;

use serde::Deserialize;

use super::Roles;

const EARTH_RADIUS_KM: f64 = 6371.0;
const KM_PER_SECOND_IN_FIBRE: f64 = 200_000.0;

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub latitude: f64,
    pub longitude: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Line {
    /// One way.
    pub seconds: f64,
    pub bits_per_second: f64,
}

impl Line {
    /// For a link of which the file says nothing.
    pub const USUAL: Self = Self { seconds: 0.001, bits_per_second: 10e9 };
}

pub(super) struct Node {
    pub id: String,
    label: String,
    pub place: Option<Place>,
}

#[derive(Default)]
pub struct Graph {
    pub(super) nodes: Vec<Node>,
    pub(super) links: Vec<(usize, usize, Line)>,
    pub(super) roles: Roles,
    numbers: HashMap<String, usize>,
    /// How many nodes have each.
    labels: HashMap<String, usize>,
}

/// A node's or an edge's value for a key in lower case.
pub(super) type Attributes<'a> = &'a dyn Fn(&str) -> Option<String>;

fn number(attributes: Attributes<'_>, key: &str) -> Option<f64> {
    attributes(key)?.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

/// Letter case aside, and with `_` for a space.
pub(super) fn is_alike(a: &str, b: &str) -> bool {
    let plain = |name: &str| name.trim().to_lowercase().replace('_', " ");
    plain(a) == plain(b)
}

impl Graph {
    pub(super) fn from_toml(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct File {
            #[serde(default)]
            borders: Vec<String>,
            origin: Option<String>,
            links: Vec<[String; 2]>,
        }

        let File { borders, origin, links } = toml::from_str(text).map_err(|error| {
            let help = "a topology is GraphML, GML, or TOML with `links`";
            format!("{}\nhelp:  {help}", error.to_string().trim_end())
        })?;
        let mut graph = Self { roles: Roles { borders, origin }, ..Self::default() };
        for [a, b] in &links {
            if a == b {
                return Err(format!("a link joins `{a}` to itself"));
            }
            graph.join(a, b, Line::USUAL);
        }
        Ok(graph)
    }

    /// Links two nodes, which are added if they are new.
    pub(crate) fn join(&mut self, a: &str, b: &str, line: Line) {
        let [a, b] = [a, b].map(|name| {
            *self.numbers.entry(name.into()).or_insert_with(|| {
                *self.labels.entry(name.into()).or_default() += 1;
                self.nodes.push(Node { id: name.into(), label: name.into(), place: None });
                self.nodes.len() - 1
            })
        });
        self.links.push((a, b, line));
    }

    pub(super) fn add_node(&mut self, attributes: Attributes<'_>) -> Result<(), String> {
        let id = attributes("id").ok_or("a node has no id")?;
        if self.numbers.insert(id.clone(), self.nodes.len()).is_some() {
            return Err(format!("two nodes have the id `{id}`"));
        }
        let label = attributes("label").filter(|label| !label.trim().is_empty());
        let place = number(attributes, "latitude").zip(number(attributes, "longitude"));
        let place = place.map(|(latitude, longitude)| Place { latitude, longitude });
        let label = label.map_or_else(|| id.clone(), |label| label.trim().to_owned());
        *self.labels.entry(label.clone()).or_default() += 1;
        self.nodes.push(Node { label, id, place });
        Ok(())
    }

    pub(super) fn add_edge(&mut self, attributes: Attributes<'_>) -> Result<(), String> {
        let [a, b] = ["source", "target"].map(|end| {
            let id = attributes(end).ok_or_else(|| format!("an edge has no {end}"))?;
            let node = self.numbers.get(&id).copied();
            node.ok_or_else(|| format!("an edge leads to `{id}`, which is no node's id"))
        });
        let (a, b) = (a?, b?);
        let distance = self.nodes[a].place.zip(self.nodes[b].place).map(|(a, b)| kilometres(a, b));
        let speed = number(attributes, "linkspeedraw").filter(|speed| *speed > 0.0);
        let line = Line {
            seconds: distance.map_or(Line::USUAL.seconds, |km| km / KM_PER_SECOND_IN_FIBRE),
            bits_per_second: speed.unwrap_or(Line::USUAL.bits_per_second),
        };
        self.links.push((a, b, line));
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Its label, and its id too if another has the same.
    pub(super) fn name(&self, node: usize) -> String {
        let Node { id, label, .. } = &self.nodes[node];
        let is_shared = self.labels[label] > 1;
        if is_shared { format!("{label}#{id}") } else { label.clone() }
    }

    /// By its label, by `LABEL#ID`, or by its id.
    pub(super) fn find(&self, name: &str) -> Result<usize, String> {
        let name = name.trim();
        let tests: [&dyn Fn(&Node) -> bool; 3] =
            [&|node| node.label == name, &|node| is_alike(&node.label, name), &|node| {
                name.rsplit_once('#').map_or(node.id == name, |(label, id)| {
                    node.id == id && (label.is_empty() || is_alike(label, &node.label))
                })
            }];
        let mut found = tests.into_iter().map(|fits| {
            (0..self.len()).filter(|&node| fits(&self.nodes[node])).collect::<Vec<_>>()
        });
        match found.find(|nodes| !nodes.is_empty()).as_deref() {
            Some(&[node]) => Ok(node),
            Some(nodes) => {
                let names: Vec<_> = nodes.iter().map(|&node| self.name(node)).collect();
                let (count, names) = (names.len(), names.join(", "));
                Err(format!("{count} nodes are called `{name}`\nhelp:  say which: {names}"))
            }
            None => Err(format!("there is no node `{name}`\nhelp:  {}", self.listing())),
        }
    }

    pub(super) fn listing(&self) -> String {
        const MOST: usize = 60;
        let names: Vec<_> = (0..self.len().min(MOST)).map(|node| self.name(node)).collect();
        let more = self.len() - names.len();
        let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
        format!("the nodes are {}{rest}", names.join(", "))
    }
}

/// Along the great circle.
fn kilometres(a: Place, b: Place) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = a.latitude.to_radians().cos() * b.latitude.to_radians().cos();
    let chord =
        haversine(b.latitude - a.latitude) + narrowing * haversine(b.longitude - a.longitude);
    2.0 * EARTH_RADIUS_KM * chord.clamp(0.0, 1.0).sqrt().asin()
}
