//! Kaiser, Tsui and Liu: hot spots against hashing, and proxies that leave and join.

use offramp_policy::{Router, Subject, Tables};

use super::{Finding, Results, Stretch, array, array_settings, scaled, series};
use crate::engine::Engine;
use crate::report::plot::Plot;
use crate::trace::Request;
use crate::workload::{Popularity, Workload};

const PROXIES: usize = 10;
const HOT_SPOTS: [usize; 5] = [1, 5, 10, 15, 20];
const RUNNING: [usize; 7] = [10, 6, 3, 1, 4, 7, 9];
const TABLES: Tables = Tables { single: 1, multiple: 1, caching: 500 };

pub fn run(scale: f64) -> Results {
    let topology = array(PROXIES)?;
    let hot_spots = |router: Router, by_server: bool| {
        let run = |hot: usize| {
            let popularity = Popularity::HotSpots(hot);
            let workload = Workload { popularity, ..scaled(Workload::HOT_SPOTS, scale) };
            let mut engine = Engine::new(&topology, array_settings(router, TABLES));
            if by_server {
                engine.route_by(|subject| Subject { object: subject.domain, ..subject });
            }
            Stretch::of(&mut engine, workload.generate(PROXIES))
        };
        HOT_SPOTS.map(run).into()
    };
    let runs = [
        ("soap".into(), hot_spots(Router::Soap, false)),
        ("hashing by server".into(), hot_spots(Router::Carp, true)),
        ("carp".into(), hot_spots(Router::Carp, false)),
    ];
    let plot = |title: &'static str, y: &'static str, figure: fn(&Stretch) -> f64| {
        Plot::new(title, "hot spots", y, HOT_SPOTS, series(&runs, figure))
    };

    let churn = |router: Router| {
        let each = scaled(Workload { requests: 200_000, ..Workload::HOT_SPOTS }, scale);
        let mut requests = Workload { requests: u64::MAX, ..each }.generate(PROXIES);
        let mut engine = Engine::new(&topology, array_settings(router, TABLES));
        let phase = |running: usize| {
            (0..PROXIES).for_each(|proxy| engine.set_up(proxy, proxy < running));
            let sent = |request: Request| Request {
                border: (request.client % running as u64) as u16,
                ..request
            };
            Stretch::of(&mut engine, requests.by_ref().take(each.requests as usize).map(sent))
        };
        (router.name().to_owned(), RUNNING.map(phase).into())
    };
    let series = series(&[Router::Soap, Router::Carp].map(churn), |stretch| stretch.latency_ms);
    let churn = Plot::new("Latency", "proxies running, phase by phase", "ms", RUNNING, series);
    Ok(vec![
        Finding::of("hit-rate", &plot("Hit rate", "%", |stretch| stretch.hit_rate)),
        Finding::of("latency", &plot("Latency", "ms", |stretch| stretch.latency_ms)),
        Finding::of("hops", &plot("Hops", "messages", |stretch| stretch.hops)),
        Finding::of("churn", &churn),
    ])
}
