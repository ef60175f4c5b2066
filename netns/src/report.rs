//! What the lab's commands print.

use std::fmt::Write;

use anyhow::{Result, ensure};
use offramp_sim::report::{bytes, percent, table};
use serde_json::{Value, json};

use crate::client::HOST;
use crate::replay::Run;
use crate::{Dual, Lab, backbone_bytes};

pub fn runs(runs: &[Run]) -> String {
    let header = [
        "run",
        "router",
        "location",
        "hits",
        "fetches",
        "handoffs",
        "wrong",
        "hit rate",
        "hops",
        "mean ms",
        "p95 ms",
        "backbone bytes x hops",
        "saving",
    ];
    let row = |(index, run): (usize, &Run)| {
        [
            run.label(),
            run.router.clone(),
            run.location.clone(),
            run.hits.to_string(),
            run.fetches.to_string(),
            run.handoffs.to_string(),
            run.wrong.to_string(),
            percent(run.hit_rate),
            format!("{:.2}", run.hops),
            format!("{:.1}", run.mean_ms),
            format!("{:.1}", run.p95_ms),
            bytes(run.backbone_byte_hops),
            if index == 0 { "-".into() } else { percent(run.saving) },
        ]
    };
    let rows = runs.iter().enumerate().map(row);
    table(&Vec::from_iter([header.map(String::from)].into_iter().chain(rows)), 3)
}

/// What each run has asked of the origin and of the exits.
pub fn prices(runs: &[Run]) -> String {
    let header =
        ["run", "router", "location", "bytes by each exit", "origin requests"].map(String::from);
    let row = |run: &Run| {
        let exits = Vec::from_iter(
            run.exit_bytes.iter().map(|(node, sent)| format!("{node} {}", bytes(*sent))),
        );
        [
            run.label(),
            run.router.clone(),
            run.location.clone(),
            exits.join(", "),
            run.origin_requests.to_string(),
        ]
    };
    table(&Vec::from_iter([header].into_iter().chain(runs.iter().map(row))), 4)
}

pub fn ensure_intact(runs: &[Run]) -> Result<()> {
    let wrong: u64 = runs.iter().map(|run| run.wrong).sum();
    let examples: Vec<&str> =
        runs.iter().flat_map(|run| &run.wrong_examples).map(String::as_str).collect();
    ensure!(
        wrong == 0,
        "{wrong} requests failed or had a wrong body, among them:\n{}",
        examples.join("\n")
    );
    Ok(())
}

/// What `lab up` says.
pub fn welcome(lab: &Lab, path: &str) -> String {
    let plan = lab.plan();
    let mut rows = vec![["border", "IPv4", "IPv6", "its clients' host"].map(String::from)];
    let row = |name: &str, address: Dual, client: &str| {
        [name.into(), address.v4.to_string(), address.v6.to_string(), client.into()]
    };
    rows.extend(
        plan.borders.iter().map(|border| row(&border.name, border.service, &border.client_host)),
    );
    rows.push(row("(anycast)", Dual::ANYCAST, ""));
    let token = lab.folder().join(crate::nodes::TOKEN_FILE);
    let console = lab
        .console()
        .map(|url| format!("The console is at {url}, and its token in {}.\n\n", token.display()))
        .unwrap_or_default();
    let name =
        if lab.name() == "default" { String::new() } else { format!(" --name {}", lab.name()) };
    format!(
        "The lab `{}` is up. The origin and its agent are on `{}`; configs and logs are in {}.\n\n{}\n\n{console}\
         Try:\n  offramp lab exec{name} client -- curl -sD- -o/dev/null -H 'Host: {HOST}' http://{}{path}\n  \
         offramp lab status{name}\n  offramp lab down{name}",
        lab.name(),
        plan.origin,
        lab.folder().display(),
        table(&rows, 4),
        Dual::ANYCAST.v4,
    )
}

pub fn status_json(lab: &Lab) -> Result<Value> {
    let links = lab.link_bytes()?;
    let processes = lab.processes().iter().map(|process| {
        json!({ "name": process.name, "pid": process.pid, "running": process.is_running() })
    });
    Ok(json!({
        "name": lab.name(),
        "folder": lab.folder(),
        "keeper_pid": lab.keeper_pid(),
        "console": lab.console(),
        "hosts": lab.plan().hosts.iter().map(|host| &host.name).collect::<Vec<_>>(),
        "borders": lab.plan().borders,
        "processes": processes.collect::<Vec<_>>(),
        "nodes": lab.plan().nodes().filter_map(|node| lab.node_status(node).ok()).collect::<Vec<_>>(),
        "backbone_byte_hops": backbone_bytes(&links),
        "links": links,
    }))
}

pub fn status(lab: &Lab) -> Result<String> {
    let mut nodes = vec![
        ["node", "state", "hits", "fetches", "handed off", "taken over", "flows"].map(String::from),
    ];
    for node in lab.plan().nodes() {
        let status = lab.node_status(node).unwrap_or_default();
        let count = |value: &Value| value.as_u64().map_or("-".into(), |count| count.to_string());
        let [hits, fetches, given, taken] =
            ["hit", "fetch", "handoff", "for_entry"].map(|key| count(&status["requests"][key]));
        let state = if status.is_null() { "down" } else { "up" };
        nodes.push([
            node.into(),
            state.into(),
            hits,
            fetches,
            given,
            taken,
            count(&status["flows"]),
        ]);
    }
    let links = lab.link_bytes()?;
    let mut rows = vec![["link", "from", "to", "bytes sent", "bytes returned"].map(String::from)];
    rows.extend(links.iter().map(|link| {
        let kind = format!("{:?}", link.kind).to_lowercase();
        [kind, link.from.clone(), link.to.clone(), link.sent.to_string(), link.returned.to_string()]
    }));
    let mut text = format!("{}\n\n{}\n\n", table(&nodes, 2), table(&rows, 3));
    write!(text, "  backbone bytes x hops: {}", backbone_bytes(&links))?;
    Ok(text)
}
