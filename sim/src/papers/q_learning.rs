//! Aburas and Gopinath: a grid of parent proxies whose loads wander, by levels, peer size and degree.

use offramp_policy::{Router, Tables};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{Finding, Results, array, array_settings, scaled};
use crate::engine::Engine;
use crate::report::plot::Plot;
use crate::workload::Workload;

#[derive(Clone, Copy)]
struct Grid {
    levels: usize,
    width: usize,
    degree: usize,
}

const GRID: Grid = Grid { levels: 4, width: 8, degree: 3 };
const WORKLOAD: Workload =
    Workload { requests: 200_000, domains: 5, sizes: (10_000.0, 0.0), ..Workload::WEB };

/// The mean load of the parents that requests passed.
fn mean_load(router: Router, grid: Grid, scale: f64) -> Result<f64, String> {
    let Grid { levels, width, degree } = grid;
    let (topology, mut random) = (array(levels * width)?, Pcg64Mcg::seed_from_u64(1));
    let mut settings = array_settings(router, Tables { caching: 100, ..Tables::default() });
    settings.rules.max_hops = 32;
    let mut engine = Engine::new(&topology, settings);
    for proxy in 0..levels * width {
        let above = (proxy / width + 1) * width;
        let parents = (0..degree).map(|step| above + (proxy + step) % width);
        let parents = Vec::from_iter(parents.filter(|parent| *parent < levels * width));
        engine.set_parents(proxy, &parents);
    }
    // Each parent, with its load and how many requests it has handled.
    let mut parents: Vec<(usize, u8, u64)> =
        (width..levels * width).map(|parent| (parent, random.random_range(0..=100), 0)).collect();
    let (mut total, mut visits) = (0, 0);
    for request in scaled(WORKLOAD, scale).generate(width) {
        parents.iter().for_each(|&(parent, load, _)| engine.set_load(parent, load));
        engine.request(&request);
        for (parent, load, handled) in &mut parents {
            if std::mem::replace(handled, engine.handled(*parent)) < *handled {
                (total, visits) = (total + u64::from(*load), visits + 1);
            }
            // A parent that is left alone must be able to recover, so all wander alike.
            if random.random_ratio(1, width as u32) {
                *load = load.saturating_add_signed(if random.random() { 1 } else { -1 }).min(100);
            }
        }
    }
    Ok(total as f64 / visits.max(1) as f64)
}

pub fn run(scale: f64) -> Results {
    let sweeps: [(&str, [usize; 4], fn(usize) -> Grid); 3] = [
        ("levels", [2, 4, 6, 8], |levels| Grid { levels, ..GRID }),
        ("peer size", [4, 8, 12, 16], |width| Grid { width, ..GRID }),
        ("degree", [1, 2, 4, 8], |degree| Grid { degree, ..GRID }),
    ];
    let mut findings = Vec::new();
    for (x, steps, grid) in sweeps {
        let line = |router: Router| -> Result<Vec<f64>, String> {
            steps.into_iter().map(|step| mean_load(router, grid(step), scale)).collect()
        };
        let series =
            [("q-learning", line(Router::QLearning)?), ("hashing", line(Router::Nearest)?)];
        let plot = Plot::new("Load of the parents passed", x, "%", steps, series);
        findings.push(Finding::of(x.replace(' ', "-"), &plot));
    }
    Ok(findings)
}
