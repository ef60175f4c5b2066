//! What `offramp lab pages` prints.

use offramp_sim::report::{bytes, percent, table, with_header};
use serde_json::{Value, json};

use super::{Page, Run, Sent};

pub fn json(page: &Page, runs: &[Run]) -> Value {
    json!({
        "file": page.name,
        "requests": page.requests().len(),
        "skipped": page.skipped.iter().map(|skipped| skipped.entries).sum::<usize>(),
        "skipped_by_reason": page.skipped,
        "hosts": page.hosts().len(),
        "objects": page.objects.len(),
        "hot_objects": page.hot_objects().len(),
        "hot_bytes": page.hot_bytes(),
        "cold_bytes": page.cold_bytes(),
        "last_start_ms": page.last_start().as_secs_f64() * 1e3,
        "runs": runs,
    })
}

pub fn text(page: &Page, runs: &[Run]) -> String {
    format!("{}\n\n{}\n\n{}\n\n{}", summary(page), costs(runs), waits(runs), senders(runs))
}

/// One line on what will be loaded.
pub fn summary(page: &Page) -> String {
    format!(
        "{}: {} requests to {} hosts in {:.1} s; {} of {} objects are hot; {} hot, {} cold",
        page.name,
        page.requests().len(),
        page.hosts().len(),
        page.last_start().as_secs_f64(),
        page.hot_objects().len(),
        page.objects.len(),
        bytes(page.hot_bytes()),
        bytes(page.cold_bytes()),
    )
}

fn costs(runs: &[Run]) -> String {
    let share = |share: Option<f64>| share.map_or("-".into(), percent);
    let rows = runs.iter().map(|run| {
        [
            ("run", run.run.to_string()),
            ("backbone bytes x hops", bytes(run.backbone_byte_hops)),
            ("saving", share(run.saving)),
            ("busiest link", bytes(run.busiest_link_bytes)),
            ("of cold bytes", share(run.busiest_link_share_of_cold)),
            ("hot bytes from entry", share(run.entry_share_of_hot)),
            ("moves", run.moves.to_string()),
            ("carried", bytes(run.carried_bytes)),
            ("origin requests", run.origin_requests.to_string()),
        ]
    });
    table(&with_header(rows), 1)
}

fn waits(runs: &[Run]) -> String {
    let rows = runs.iter().map(|run| {
        [
            ("run", run.run.to_string()),
            ("protocol", run.protocol.into()),
            ("connections", run.connections.to_string()),
            ("mean wait ms", format!("{:.1}", run.mean_wait_ms)),
            ("p95 wait ms", format!("{:.1}", run.p95_wait_ms)),
            ("max late ms", format!("{:.0}", run.max_late_ms)),
            ("nodes' CPU ms", format!("{:.0}", run.cpu_ms)),
        ]
    });
    table(&with_header(rows), 2)
}

/// Only the nodes that sent a response.
fn senders(runs: &[Run]) -> String {
    let header = ["run", "sender", "hits", "fetches", "handoffs", "exit bytes", "CPU ms"];
    let cell = |sent: Sent| match sent.responses {
        0 => "-".into(),
        responses => format!("{responses} ({})", bytes(sent.bytes)),
    };
    let mut rows = vec![header.map(String::from)];
    for run in runs {
        for node in &run.nodes {
            if node.hit.responses + node.fetch.responses + node.handoff.responses > 0 {
                rows.push([
                    run.run.to_string(),
                    node.name.clone(),
                    cell(node.hit),
                    cell(node.fetch),
                    cell(node.handoff),
                    bytes(node.exit_bytes),
                    format!("{:.0}", node.cpu_ms),
                ]);
            }
        }
    }
    table(&rows, 2)
}
