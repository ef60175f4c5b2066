//! What moves cost a client with 40 ms to every exit and 10 ms on the backbone, beside threshold 0.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::BodyExt;
use offramp_netns::content::Content;
use support::lab::TestLab;

const HOT: &str = "/objects/500KB/hot";
const SMALL: &str = "/objects/1KB/hot";
const PAIRS: usize = 20;

fn lab(threshold: u32) -> TestLab {
    let lab =
        TestLab::up(&[&format!("forwarding.threshold={threshold}"), "forwarding.router=adaptive"]);
    for url in ["http", "https"]
        .into_iter()
        .flat_map(|scheme| [HOT, SMALL].map(|path| format!("{scheme}://203.0.113.10{path}")))
    {
        lab.shell(
            "customer",
            &format!("curl -sSf --cacert ca.pem -o /dev/null -H 'Host: lab.example' {url}"),
        );
    }
    lab
}

/// The mean time of a hot object and of a cold one, on one connection. The first pair is left out.
fn in_turn(lab: &TestLab, is_http2: bool) -> [f64; 2] {
    let paths = Vec::from_iter(
        (0..=PAIRS).flat_map(|pair| [HOT.into(), format!("/objects/500KB/{is_http2}-{pair}")]),
    );
    let times: Vec<Duration> = if is_http2 {
        let get_each = lab.multiplex(0, async |east| {
            let mut times = Vec::new();
            for path in &paths {
                times.push(east.get(path).await?.took);
            }
            Ok(times)
        });
        get_each.unwrap()
    } else {
        let mut client = lab.connect("east");
        let get = |path: &String| {
            let started = Instant::now();
            let response = client.get(path);
            let took = started.elapsed();
            response.intact(path);
            took
        };
        paths.iter().map(get).collect()
    };
    [2, 3].map(|first| {
        times[first..].iter().step_by(2).sum::<Duration>().as_secs_f64() * 1e3 / PAIRS as f64
    })
}

fn protocol(is_http2: bool) -> &'static str {
    if is_http2 { "HTTP/2" } else { "HTTP/1.1" }
}

fn turns() {
    let labs = [0, 2].map(lab);
    for lab in &labs {
        lab.delay("20ms", "5ms");
        lab.await_round_trip(10.0);
    }
    for is_http2 in [false, true] {
        let [unmoved, moved] = labs.each_ref().map(|lab| in_turn(lab, is_http2));
        let ratio = (moved[0] + moved[1]) / (unmoved[0] + unmoved[1]);
        println!(
            "{}, 500 KB hot and cold in turn, ms: threshold 0 {unmoved:.0?}, threshold 2 {moved:.0?}, ratio {ratio:.2}",
            protocol(is_http2)
        );
    }
}

/// The queue holds ten packets. The client's delay is all on the way up, since the wire would pass it by.
fn narrow() {
    for is_http2 in [false, true] {
        let [unmoved, moved] = [0, 2].map(|threshold| {
            let lab = lab(threshold);
            lab.fault("link client internet --delay 40ms --one-way");
            lab.delay_backbone("5ms");
            lab.await_round_trip(10.0);
            lab.shell(
                "internet",
                "tc qdisc add dev clients0 root tbf rate 10mbit burst 3100 limit 15140",
            );
            let times = in_turn(&lab, is_http2);
            let shown = lab.shell("internet", "tc -s -j qdisc show dev clients0 root");
            (serde_json::from_str::<serde_json::Value>(&shown).unwrap()[0]["drops"].take(), times)
        });
        println!(
            "{}, the same behind 10 Mbit/s: threshold 0 loses {} packets in {:.0?} ms, threshold 2 {} in {:.0?}",
            protocol(is_http2),
            unmoved.0,
            unmoved.1,
            moved.0,
            moved.1
        );
    }
}

/// The times of 1 KB, hot and cold, while 1 GB comes on the same connection.
fn beside_a_download(lab: &TestLab) -> [Vec<Duration>; 2] {
    const LARGE: &str = "/dynamic/1GB/a";
    let measure = lab.multiplex(0, async |east| {
        let mut body = east.send("GET", LARGE, Bytes::new()).await?.into_body();
        let download = tokio::spawn(async move {
            let mut checker = Content::at(LARGE).unwrap().checker();
            while let Some(frame) = body.frame().await {
                checker.push(frame.unwrap().data_ref().unwrap());
            }
            assert!(checker.is_intact());
        });
        tokio::time::sleep(Duration::from_secs(1)).await;
        let mut times = [Vec::new(), Vec::new()];
        while !download.is_finished() {
            times[0].push(east.get(SMALL).await?.took);
            times[1].push(east.get("/dynamic/1KB/cold").await?.took);
        }
        download.await?;
        Ok(times)
    });
    measure.unwrap()
}

fn small() {
    let [unmoved, moved] = [0, 2].map(|threshold| {
        let lab = lab(threshold);
        lab.delay("20ms", "5ms");
        // The client's link is the narrowest on either way, as it is outside a lab.
        lab.fault("link internet client --delay 20ms --rate 200mbit --one-way");
        let mut times = Default::default();
        let on_backbone = lab.busiest_link(|| times = beside_a_download(&lab));
        println!(
            "threshold {threshold}: {:.2}% of 1 GB on the backbone, {} moves",
            on_backbone as f64 / 1e7,
            lab.status("east")["moves"]
        );
        times.map(|mut times: Vec<Duration>| {
            times.sort();
            [50, 95].map(|percentile| times[times.len() * percentile / 100].as_millis())
        })
    });
    for (index, kind) in ["hot", "cold"].into_iter().enumerate() {
        println!(
            "1 KB, {kind}, beside it, ms at p50 and p95: threshold 0 {:?}, threshold 2 {:?}",
            unmoved[index], moved[index]
        );
    }
}

fn main() {
    let parts: [(&str, fn()); 3] = [("turns", turns), ("narrow", narrow), ("small", small)];
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    assert!(
        wanted.iter().all(|word| parts.iter().any(|(name, _)| name == word)),
        "the parts are turns, narrow and small"
    );
    for (name, run) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run();
        }
    }
}
