//! A short tour: one object's life at a border, a page over HTTP/2, and then the saving on a workload.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use offramp_policy::{Mode, Threshold};
use offramp_sim::report::{bytes, table, with_header};
use offramp_sim::trace::Feed;
use offramp_sim::workload::Workload;

use crate::client::{Delivery, Download, How};
use crate::replay::Replay;

use crate::{Lab, Options, report};

const PATH: &str = "/objects/20MB/demo";
const WORKLOAD: Workload = Workload { seed: 1, requests: 5000, objects: 1000, ..Workload::WEB };

pub fn run(options: &Options) -> Result<()> {
    let mut counted = options.clone();
    counted.settings.insert(0, "forwarding.threshold=2".into());
    let lab = Lab::up(&counted)?;
    one_object(&lab, options)?;
    one_page(&lab, options)?;
    drop(lab);
    println!(
        "\nNow {} requests for {} objects with Zipf popularity, through all borders:\n",
        WORKLOAD.requests, WORKLOAD.objects
    );
    let (modes, thresholds) = (&[Mode::Peers, Mode::Origin], &[Threshold::Auto]);
    let mut feed = WORKLOAD.generate(options.topology.borders().len());
    let requests = Feed::collect(&mut feed, usize::MAX)?;
    let runs = Replay {
        requests: &requests,
        feed: &feed,
        modes,
        thresholds,
        variants: &[Vec::new()],
        at_once: 8,
    }
    .run(options)?;
    println!("{}", report::runs(&runs));
    report::ensure_intact(&runs)
}

fn decision(delivery: &Delivery) -> &'static str {
    match delivery.how {
        How::Handoff => "handoff",
        How::Fetch => "fetch",
        How::Hit => "hit",
    }
}

fn one_object(lab: &Lab, options: &Options) -> Result<()> {
    lab.write_objects(options, [PATH])?;
    let plan = lab.plan();
    let hops = options.topology.hops(0, options.topology.origin());
    println!(
        "An ISP is up in {} network namespaces. A client asks the border `{}` four times for a 20 MB\n\
         object, whose origin `{}` is {hops} hops away. The threshold is 2.\n",
        plan.hosts.len(),
        plan.borders[0].name,
        plan.origin,
    );

    let mut rows = Vec::new();
    for number in 1..=4 {
        let (before, mut outcome) = (lab.backbone_bytes()?, None);
        lab.download_all(&[Download { border: 0, path: PATH.into() }], 1, |_, result| {
            outcome = Some(result)
        })?;
        let delivery = outcome.context("the request was not made")??;
        lab.settle()?;
        rows.push([
            ("request", number.to_string()),
            ("decision", decision(&delivery).into()),
            ("served by", delivery.served_by),
            ("body", format!("{} intact", bytes(delivery.bytes))),
            ("backbone bytes x hops", bytes(lab.backbone_bytes()? - before)),
        ]);
    }
    println!("{}", table(&with_header(rows), 4));
    Ok(())
}

fn one_page(lab: &Lab, options: &Options) -> Result<()> {
    let parts = [("page", "50KB", 1), ("cold photos", "2MB", 10), ("hot photos", "2MB", 10)];
    let paths = parts.map(|(name, size, count)| {
        let name = name.replace(' ', "-");
        Vec::from_iter((0..count).map(|number| format!("/objects/{size}/{name}-{number}")))
    });
    lab.write_objects(options, paths.iter().flatten())?;
    let hot = [&paths[0][..], &paths[2]].concat();
    for _ in 0..3 {
        lab.multiplex(0, async |connection| connection.get_all(&hot).await)?;
    }
    lab.settle()?;
    println!(
        "\nNow a page and its photos, on one HTTP/2 connection. The border has stored what is hot.\n"
    );

    let entry = &lab.plan().borders[0].name;
    let count = |key: &str| lab.node_status(entry)?[key].as_u64().context("no count in the status");
    let header = ["requests", "decision", "served by", "bodies", "moves", "backbone bytes x hops"];
    let mut rows = vec![header.map(String::from)];
    lab.multiplex(0, async |connection| {
        for ((name, ..), paths) in parts.iter().zip(&paths) {
            let (moves, before) = (count("moves")?, lab.backbone_bytes()?);
            let deliveries = connection.get_all(paths).await?;
            let each = |describe: fn(&Delivery) -> &str| {
                Vec::from_iter(BTreeSet::from_iter(deliveries.iter().map(describe))).join(", ")
            };
            rows.push([
                format!("{} {name}", paths.len()),
                each(|delivery| decision(delivery)),
                each(|delivery| &delivery.served_by),
                format!("{} intact", bytes(deliveries.iter().map(|delivery| delivery.bytes).sum())),
                (count("moves")? - moves).to_string(),
                bytes(lab.backbone_bytes()? - before),
            ]);
        }
        Ok(())
    })?;
    println!("{}", table(&rows, 4));
    Ok(())
}
