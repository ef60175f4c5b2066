//! The bytes on each link, from the kernel's own counters.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{Lab, LinkKind};

/// Whole frames, headers included, since the lab came up.
#[derive(Clone, Debug, Serialize)]
pub struct LinkBytes {
    pub kind: LinkKind,
    pub from: String,
    pub to: String,
    pub sent: u64,
    /// From `to` to `from`.
    pub returned: u64,
}

/// Bytes x hops: a byte counts once on each backbone link that it crosses.
pub fn backbone_bytes(links: &[LinkBytes]) -> u64 {
    let backbone = links.iter().filter(|link| link.kind == LinkKind::Backbone);
    backbone.map(|link| link.sent + link.returned).sum()
}

impl Lab {
    pub fn link_bytes(&self) -> Result<Vec<LinkBytes>> {
        let mut tables: HashMap<&str, String> = HashMap::new();
        let mut links = Vec::new();
        for link in &self.plan().links {
            let [near, far] = &link.ends;
            if !tables.contains_key(near.host.as_str()) {
                let read = || fs::read_to_string("/proc/thread-self/net/dev");
                tables.insert(&near.host, self.namespace(&near.host)?.run(read)??);
            }
            let (from, to) = (near.host.clone(), far.host.clone());
            let (returned, sent) = received_and_sent(&tables[from.as_str()], &near.interface)
                .with_context(|| format!("{from} has lost its interface {}", near.interface))?;
            links.push(LinkBytes { kind: link.kind, from, to, sent, returned });
        }
        Ok(links)
    }

    /// What each node has sent to the Internet.
    pub fn exit_bytes(&self) -> Result<BTreeMap<String, u64>> {
        let mut sent = BTreeMap::new();
        for link in self.link_bytes()?.into_iter().filter(|link| link.kind == LinkKind::Exit) {
            *sent.entry(link.to).or_default() += link.returned;
        }
        Ok(sent)
    }

    pub fn backbone_bytes(&self) -> Result<u64> {
        Ok(backbone_bytes(&self.link_bytes()?))
    }
}

fn received_and_sent(table: &str, interface: &str) -> Option<(u64, u64)> {
    let mut lines = table.lines().map(str::trim_start);
    let line = lines.find_map(|line| line.strip_prefix(interface)?.strip_prefix(':'))?;
    let mut columns = line.split_whitespace();
    Some((columns.next()?.parse().ok()?, columns.nth(7)?.parse().ok()?))
}
