//! What large objects put on the backbone, and at what price.

use std::time::Instant;

use offramp_sim::report::bytes;
use offramp_sim::workload::Viewers;

use crate::meter;
use crate::support::lab::TestLab;
use crate::support::readers::Readers;
use crate::support::viewers::{Borders, simulated_saving, watch};

/// Of all the lab's proxies so far.
fn cpu_seconds(lab: &TestLab) -> f64 {
    let proxies = lab
        .processes()
        .iter()
        .filter(|process| lab.plan().nodes().any(|node| node == process.name));
    proxies.map(|process| meter::cpu(process.pid)).sum::<f64>() / 1e6
}

pub fn readers() {
    println!(
        "\n## One object of 200 MB\n\n| readers | threshold | busiest link | hits | origin requests | seconds | CPU, s |\n|---|---|---|---|---|---|---|"
    );
    for readers in [Readers::HundredRanges, Readers::Aria2c, Readers::Opening, Readers::Leavers] {
        for threshold in ["0", "2", "auto"] {
            let lab = TestLab::up(&[
                &format!("forwarding.threshold={threshold}"),
                "forwarding.router=adaptive",
            ]);
            let (idle, mut served, mut seconds) = (cpu_seconds(&lab), Vec::new(), 0.0);
            let on_backbone = lab.busiest_link(|| {
                let started = Instant::now();
                served = readers.read(&lab);
                seconds = started.elapsed().as_secs_f64();
            });
            let hits = served.iter().filter(|served| served.ends_with("hit")).count();
            let (asked, cpu) = (lab.log("origin-server").lines().count(), cpu_seconds(&lab) - idle);
            println!(
                "| {readers:?} | {threshold} | {} | {hits} | {asked} | {seconds:.2} | {cpu:.2} |",
                bytes(on_backbone)
            );
        }
    }
}

pub fn viewers() {
    println!(
        "\n## Viewers\n\n| borders | read | backbone bytes x hops | origin requests | by the origin's exit | mean, s | CPU, s |\n|---|---|---|---|---|---|---|"
    );
    let mut viewers = Viewers::default();
    viewers.requests = 600;
    let [ours, baseline, nginx] =
        [Borders::Default, Borders::NoHandoffs, Borders::Nginx].map(|borders| {
            let lab = borders.start();
            let figures = watch(&lab, viewers);
            let [read, backbone, exit] =
                [figures.read_bytes, figures.backbone_byte_hops, figures.origin_exit_bytes]
                    .map(bytes);
            let (asked, mean, cpu) =
                (figures.origin_requests, figures.mean_seconds, cpu_seconds(&lab));
            println!(
                "| {borders:?} | {read} | {backbone} | {asked} | {exit} | {mean:.3} | {cpu:.1} |"
            );
            figures.backbone_byte_hops as f64
        });
    let (measured, simulated) =
        (100.0 * (1.0 - ours / baseline), 100.0 * simulated_saving(viewers));
    println!(
        "\n{:.3} of nginx's bytes. Against threshold 0, {measured:.1}% are saved, and {simulated:.1}% in the simulator.",
        ours / nginx
    );
}
