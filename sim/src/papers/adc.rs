//! Tsui, Kaiser and Liu: hit rate and hops against CARP through three phases, and table sizes.

use offramp_policy::{Router, Tables};

use super::{Finding, Results, Stretch, array, array_settings, labels, scaled, series};
use crate::engine::Engine;
use crate::report::plot::Plot;
use crate::workload::{Popularity, Workload};

const PROXIES: usize = 5;
const TABLES: Tables = Tables { single: 20_000, multiple: 20_000, caching: 10_000 };
const SIZES: [usize; 4] = [5_000, 10_000, 20_000, 30_000];

pub fn run(scale: f64) -> Results {
    let topology = array(PROXIES)?;
    let phases = |router: Router, tables: Tables, hot_share: f64| {
        let workload = Workload {
            popularity: Popularity::HotSet(hot_share),
            ..scaled(Workload::POLYGRAPH, scale)
        };
        let (mut engine, mut requests) =
            (Engine::new(&topology, array_settings(router, tables)), workload.generate(PROXIES));
        let top = (1.0 - Workload::FILL_SHARE) / 2.0;
        [Workload::FILL_SHARE, top, top].map(|share| {
            Stretch::of(
                &mut engine,
                requests.by_ref().take((workload.requests as f64 * share) as usize),
            )
        })
    };
    let scenarios = [(1, 0.1), (2, 0.9)]
        .into_iter()
        .flat_map(|scenario| [Router::Adc, Router::Carp].map(|router| (router, scenario)));
    let compared: Vec<_> = scenarios
        .map(|(router, (number, hot_share))| {
            (
                format!("{}, scenario {number}", router.name()),
                phases(router, TABLES, hot_share).into(),
            )
        })
        .collect();
    let resized: [(&str, fn(usize) -> Tables); 3] = [
        ("single table", |single| Tables { single, ..TABLES }),
        ("multiple table", |multiple| Tables { multiple, ..TABLES }),
        ("caching table", |caching| Tables { caching, ..TABLES }),
    ];
    let resized: Vec<_> = std::thread::scope(|scope| {
        let workers = resized.map(|(name, tables)| {
            scope.spawn(move || {
                (
                    name.to_owned(),
                    SIZES.map(|size| phases(Router::Adc, tables(size), 0.1)[2]).into(),
                )
            })
        });
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    let figures: [(&str, &str, &str, fn(&Stretch) -> f64); 2] = [
        ("hit-rate", "Hit rate", "%", |stretch| stretch.hit_rate),
        ("hops", "Hops", "messages", |stretch| stretch.hops),
    ];
    let findings = figures.map(|(name, title, y, figure)| {
        [
            Finding::of(
                name,
                &Plot {
                    title,
                    x: "phase",
                    y,
                    steps: labels(["fill", "top1", "top2"]),
                    series: series(&compared, figure),
                },
            ),
            Finding::of(
                format!("tables-{name}"),
                &Plot {
                    title,
                    x: "entries",
                    y,
                    steps: labels(SIZES),
                    series: series(&resized, figure),
                },
            ),
        ]
    });
    Ok(findings.into_iter().flatten().collect())
}
