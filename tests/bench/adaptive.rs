//! Download times by `adaptive` and by `nearest`, while the nearest target ails.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use offramp_netns::client::Download;
use support::ailments::{AILMENTS, Ailment, OBJECT, lab_with_two_holders};

const REQUESTS: usize = 200;

/// The 95th percentile in milliseconds, and how many were served by another node than `north`.
fn measure(router: &str, ailment: &Ailment) -> (f64, usize) {
    let lab = lab_with_two_holders(router);
    let cure = (ailment.inflict)(&lab);
    let mut deliveries = Vec::new();
    let downloads = vec![Download { border: 0, path: OBJECT.into() }; REQUESTS];
    lab.download_all(&downloads, 1, |_, result| deliveries.push(result.unwrap())).unwrap();
    cure(&lab);
    deliveries.sort_by_key(|delivery| delivery.took);
    let moved = deliveries.iter().filter(|delivery| delivery.served_by != "north").count();
    (deliveries[REQUESTS * 95 / 100 - 1].took.as_secs_f64() * 1e3, moved)
}

fn main() {
    for ailment in &AILMENTS {
        let ((nearest, _), (adaptive, moved)) =
            (measure("nearest", ailment), measure("adaptive", ailment));
        let ratio = adaptive / nearest;
        println!(
            "{}: {moved} of {REQUESTS} moved; p95 {adaptive:.1} ms against {nearest:.1} ms, ratio {ratio:.2}",
            ailment.name
        );
    }
}
