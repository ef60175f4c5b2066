//! What the lab's commands print.

use anyhow::{Result, ensure};
use offramp_sim::report::{bytes, percent, table, with_header};
use serde_json::{Value, json};

use crate::client::HOST;
use crate::replay::Run;
use crate::{Dual, Lab, backbone_bytes};

pub fn runs(runs: &[Run]) -> String {
    let rows = runs.iter().enumerate().map(|(index, run)| {
        [
            ("run", run.label()),
            ("router", run.router.clone()),
            ("location", run.location.clone()),
            ("hits", run.hits.to_string()),
            ("fetches", run.fetches.to_string()),
            ("handoffs", run.handoffs.to_string()),
            ("wrong", run.wrong.to_string()),
            ("hit rate", percent(run.hit_rate)),
            ("hops", format!("{:.2}", run.hops)),
            ("mean ms", format!("{:.1}", run.mean_ms)),
            ("p95 ms", format!("{:.1}", run.p95_ms)),
            ("backbone bytes x hops", bytes(run.backbone_byte_hops)),
            ("saving", if index == 0 { "-".into() } else { percent(run.saving) }),
        ]
    });
    table(&with_header(rows), 3)
}

/// What each run has asked of the origin and of the exits.
pub fn prices(runs: &[Run]) -> String {
    let rows = runs.iter().map(|run| {
        let exits = run.exit_bytes.iter().map(|(node, sent)| format!("{node} {}", bytes(*sent)));
        [
            ("run", run.label()),
            ("router", run.router.clone()),
            ("location", run.location.clone()),
            ("bytes by each exit", Vec::from_iter(exits).join(", ")),
            ("origin requests", run.origin_requests.to_string()),
        ]
    });
    table(&with_header(rows), 4)
}

pub fn ensure_intact(runs: &[Run]) -> Result<()> {
    let wrong: u64 = runs.iter().map(|run| run.wrong).sum();
    let examples = runs.iter().flat_map(|run| &run.wrong_examples).map(String::as_str);
    let examples = Vec::from_iter(examples).join("\n");
    ensure!(wrong == 0, "{wrong} requests failed or had a wrong body, among them:\n{examples}");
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
    let nodes = with_header(lab.plan().nodes().map(|node| {
        let status = lab.node_status(node).unwrap_or_default();
        let count = |value: &Value| value.as_u64().map_or("-".into(), |count| count.to_string());
        [
            ("node", node.into()),
            ("state", if status.is_null() { "down" } else { "up" }.into()),
            ("hits", count(&status["requests"]["hit"])),
            ("fetches", count(&status["requests"]["fetch"])),
            ("handed off", count(&status["requests"]["handoff"])),
            ("taken over", count(&status["requests"]["for_entry"])),
            ("flows", count(&status["flows"])),
        ]
    }));
    let links = lab.link_bytes()?;
    let mut rows = vec![["link", "from", "to", "bytes sent", "bytes returned"].map(String::from)];
    rows.extend(links.iter().map(|link| {
        let kind = format!("{:?}", link.kind).to_lowercase();
        [kind, link.from.clone(), link.to.clone(), link.sent.to_string(), link.returned.to_string()]
    }));
    let tables = format!("{}\n\n{}", table(&nodes, 2), table(&rows, 3));
    Ok(format!("{tables}\n\n  backbone bytes x hops: {}", backbone_bytes(&links)))
}
