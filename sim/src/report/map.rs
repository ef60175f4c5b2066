//! A map of the backbone, with each link as wide as its load.

use std::fmt::Write;

use super::bytes;
use super::html::escape;
use crate::engine::LinkLoad;
use crate::topology::Topology;

const SIZE: [f64; 2] = [640.0, 380.0];
const MARGIN: f64 = 40.0;
/// In a larger backbone, a node is placed by its neighbours and a few landmarks, and not by all nodes.
const SMALL: usize = 300;
const LANDMARKS: usize = 16;

/// Nodes with coordinates stay there. The others settle where distances best match their hops.
fn layout(topology: &Topology) -> Vec<[f64; 2]> {
    let (places, count) = (topology.places(), topology.names().len());
    let fixed = |node: usize| places[node].map(|place| [place.longitude, -place.latitude * 1.3]);
    let distance = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).hypot(a[1] - b[1]);
    let length = |&(a, b): &(usize, usize)| Some(distance(fixed(a)?, fixed(b)?));
    let lengths = Vec::from_iter(topology.links().iter().filter_map(length));
    let hop = match lengths.len() {
        0 => 1.0,
        count => (lengths.iter().sum::<f64>() / count as f64).max(0.01),
    };
    let mut points: Vec<_> = (0..count)
        .map(|node| fixed(node).unwrap_or_else(|| (node as f64 * 2.4).sin_cos().into()))
        .collect();
    for node in (0..200).flat_map(|_| 0..count).filter(|node| places[*node].is_none()) {
        let (mut sum, mut weights) = ([0.0; 2], 0.0);
        let step = if count <= SMALL { 1 } else { count / LANDMARKS };
        let landmarks = (0..count).step_by(step).map(|other| (other, topology.hops(node, other)));
        let neighbours =
            topology.neighbours(node).filter(|other| other % step != 0).map(|other| (other, 1));
        for (other, hops) in landmarks.chain(neighbours).filter(|(other, _)| *other != node) {
            let hops = f64::from(hops);
            let (here, there) = (points[node], points[other]);
            let weight = hops.powi(if lengths.is_empty() { -2 } else { -6 });
            let stretch = hop * hops / distance(here, there).max(1e-9);
            for axis in 0..2 {
                sum[axis] += weight * (there[axis] + stretch * (here[axis] - there[axis]));
            }
            weights += weight;
        }
        points[node] = sum.map(|sum| sum / weights);
    }
    let bounds = [0, 1].map(|axis| {
        let values = points.iter().map(|point| point[axis]);
        (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max))
    });
    let room =
        |axis: usize| (SIZE[axis] - 2.0 * MARGIN) / (bounds[axis].1 - bounds[axis].0).max(1e-9);
    let scale = room(0).min(room(1));
    let fit = |point: &[f64; 2], axis: usize| {
        SIZE[axis] / 2.0 + scale * (point[axis] - bounds[axis].0.midpoint(bounds[axis].1))
    };
    points.iter().map(|point| [fit(point, 0), fit(point, 1)]).collect()
}

/// One map for each of `loads`, all to one scale.
pub fn maps<const N: usize>(topology: &Topology, loads: [(&str, &[LinkLoad]); N]) -> [String; N] {
    let points = layout(topology);
    let all = loads.iter().flat_map(|(_, links)| *links);
    let most = all.map(|link| link.bytes).fold(1, u64::max) as f64;
    loads.map(|(title, links)| {
        let [width, height] = SIZE;
        let mut svg = format!("<svg viewBox='0 0 {width} {height}' role='img' aria-label='{title}' font-size='13'><text x='8' y='20' font-size='17'>{title}</text>");
        for (&(a, b), link) in topology.links().iter().zip(links) {
            let ([x1, y1], [x2, y2]) = (points[a], points[b]);
            let (colour, stroke) = if link.bytes == 0 { ("#d4d4d4", 0.7) } else { ("#d55e00", 0.7 + 13.0 * link.bytes as f64 / most) };
            let tip = escape(&format!("{} - {}: {}", link.from, link.to, bytes(link.bytes)));
            let _ = write!(svg, "<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' stroke='{colour}' stroke-width='{stroke:.1}' stroke-linecap='round'><title>{tip}</title></path>");
        }
        for (node, (name, [x, y])) in topology.names().iter().map(|name| escape(name)).zip(&points).enumerate().rev() {
            let (colour, radius) = [("#0072b2", 6), ("#009e73", 7), ("#777", 2)][(node.cmp(&topology.origin()) as isize + 1) as usize];
            let _ = write!(svg, "<circle cx='{x:.1}' cy='{y:.1}' r='{radius}' fill='{colour}'><title>{name}</title></circle>");
            if node <= topology.origin() {
                let _ = write!(svg, "<text x='{x:.1}' y='{:.1}' text-anchor='middle' stroke='#fff' stroke-width='3' paint-order='stroke'>{name}</text>", y - 11.0);
            }
        }
        svg + "</svg>"
    })
}
