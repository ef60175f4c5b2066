//! 1 MB by handoff and by fetch, side by side, over 40 ms of round trip and 2% of loss each way.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use offramp_netns::client::{Download, How};
use support::lab::TestLab;

fn main() {
    let each: usize = std::env::args().find_map(|count| count.parse().ok()).unwrap_or(1000);
    let lab = TestLab::up(&[
        "forwarding.threshold=1000000",
        "site.rule=[{ paths = '*/fetch', threshold = 0 }]",
    ]);
    lab.fault("link client internet --delay 20ms --loss 2%");
    let download = |number: usize| Download {
        border: 0,
        path: ["/dynamic/1MB/handoff", "/dynamic/1MB/fetch"][number % 2].into(),
    };
    let mut deliveries = Vec::new();
    lab.download_all(&Vec::from_iter((0..2 * each).map(download)), 16, |_, result| {
        deliveries.push(result.unwrap())
    })
    .unwrap();
    deliveries.sort_by_key(|delivery| delivery.took);
    let [handoffs, fetches] = [How::Handoff, How::Fetch]
        .map(|how| Vec::from_iter(deliveries.iter().filter(|delivery| delivery.how == how)));
    assert_eq!([handoffs.len(), fetches.len()], [each; 2]);
    for percentile in [50, 90, 99] {
        let [handoff, fetch] = [&handoffs, &fetches]
            .map(|deliveries| deliveries[each * percentile / 100 - 1].took.as_secs_f64());
        println!(
            "p{percentile}: handoff {handoff:.3} s, fetch {fetch:.3} s, ratio {:.2}",
            handoff / fetch
        );
    }
}
