//! A table and a plot of Offramp's costs beside the other servers'.

use crate::figures::{Figure, heading, plot, save};
use crate::servers::{Kind, Server};
use crate::turns::Cost;

pub struct Comparison {
    kinds: Vec<Kind>,
    /// Each kind's CPU time over Offramp's, or 0 if it took no part.
    ratios: Vec<(String, Vec<f64>)>,
}

impl Comparison {
    pub fn start(title: &str, kinds: &[Kind]) -> Self {
        let names = Vec::from_iter(kinds.iter().map(|kind| kind.name())).join(" | ");
        heading(
            &format!("{title}: CPU us for each request"),
            &format!("case | {names} | best peer / Offramp | p99, us: Offramp | best peer's"),
        );
        Self { kinds: kinds.into(), ratios: Vec::new() }
    }

    /// Prints a row. `step` stands for it in the plot.
    pub fn add(&mut self, label: &str, step: &str, servers: &[&Server], costs: &[Cost]) {
        let results = || servers.iter().map(|server| server.kind).zip(costs);
        let of = |wanted: Kind| results().find(|(kind, _)| *kind == wanted).map(|(_, cost)| cost);
        let best = |figure: fn(&Cost) -> &Figure| {
            let peers = results().filter(|(kind, _)| kind.is_peer());
            peers.map(|(_, cost)| figure(cost)).min_by(|a, b| a.median().total_cmp(&b.median()))
        };
        let own = of(Kind::Offramp);
        let over_own = |cpu: Option<&Figure>| Some(cpu?.median() / own?.cpu.median());
        let cpu: Vec<_> = self.kinds.iter().map(|kind| of(*kind).map(|cost| &cost.cpu)).collect();

        let mut cells: Vec<_> = cpu.iter().map(|cpu| cpu.map(Figure::to_string)).collect();
        cells.push(over_own(best(|cost| &cost.cpu)).map(|ratio| format!("{ratio:.2}")));
        cells.push(own.map(|cost| cost.p99.to_string()));
        cells.push(best(|cost| &cost.p99).map(Figure::to_string));
        let cells: Vec<&str> = cells.iter().map(|cell| cell.as_deref().unwrap_or("-")).collect();
        println!("| {label} | {} |", cells.join(" | "));

        let ratios = cpu.into_iter().map(|cpu| over_own(cpu).unwrap_or(0.0));
        self.ratios.push((step.into(), ratios.collect()));
    }

    pub fn draw(&self, name: &str, title: &str) {
        let names: Vec<&str> = self.kinds.iter().map(|kind| kind.name()).collect();
        save(name, &plot([title, "", "CPU time, over Offramp's"], &names, &self.ratios).bars());
    }
}
