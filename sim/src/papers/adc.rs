//! Tsui, Kaiser and Liu: hit rate and hops against CARP through three phases, and table sizes.

use offramp_policy::{Router, Tables};

use super::{Finding, Results, Stretch, array, array_settings, scaled, series};
use crate::engine::Engine;
use crate::report::plot::Plot;
use crate::study::join;
use crate::workload::{Popularity, Workload};

const PROXIES: usize = 5;
const TABLES: Tables = Tables { single: 20_000, multiple: 20_000, caching: 10_000 };
const SIZES: [usize; 4] = [5_000, 10_000, 20_000, 30_000];

pub fn run(scale: f64) -> Results {
    let topology = array(PROXIES)?;
    let phases = |router: Router, tables: Tables, hot_share: f64| {
        let popularity = Popularity::HotSet(hot_share);
        let workload = Workload { popularity, ..scaled(Workload::POLYGRAPH, scale) };
        let mut engine = Engine::new(&topology, array_settings(router, tables));
        let mut requests = workload.generate(PROXIES);
        let top = (1.0 - Workload::FILL_SHARE) / 2.0;
        [Workload::FILL_SHARE, top, top].map(|share| {
            let count = (workload.requests as f64 * share) as usize;
            Stretch::of(&mut engine, requests.by_ref().take(count))
        })
    };
    let mut compared = Vec::new();
    for (number, hot_share) in [(1, 0.1), (2, 0.9)] {
        for router in [Router::Adc, Router::Carp] {
            let name = format!("{}, scenario {number}", router.name());
            compared.push((name, phases(router, TABLES, hot_share).into()));
        }
    }
    let resized: [(&str, fn(usize) -> Tables); 3] = [
        ("single table", |single| Tables { single, ..TABLES }),
        ("multiple table", |multiple| Tables { multiple, ..TABLES }),
        ("caching table", |caching| Tables { caching, ..TABLES }),
    ];
    let resized = std::thread::scope(|scope| {
        let workers = resized.map(|(name, tables)| {
            let last_phase = move |size| phases(Router::Adc, tables(size), 0.1)[2];
            scope.spawn(move || (name.to_owned(), SIZES.map(last_phase).into()))
        });
        workers.map(join)
    });
    let figures: [(&str, &str, &str, fn(&Stretch) -> f64); 2] = [
        ("hit-rate", "Hit rate", "%", |stretch| stretch.hit_rate),
        ("hops", "Hops", "messages", |stretch| stretch.hops),
    ];
    let findings = figures.map(|(name, title, y, figure)| {
        let steps = ["fill", "top1", "top2"];
        let by_phase = Plot::new(title, "phase", y, steps, series(&compared, figure));
        let by_size = Plot::new(title, "entries", y, SIZES, series(&resized, figure));
        [Finding::of(name, &by_phase), Finding::of(format!("tables-{name}"), &by_size)]
    });
    Ok(findings.into_iter().flatten().collect())
}
