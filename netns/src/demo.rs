//! A short tour: one object's life at a border, then the saving on a workload.

use anyhow::{Context, Result};
use offramp_policy::{Mode, Threshold};
use offramp_sim::report::{bytes, table};
use offramp_sim::workload::Workload;

use crate::client::{Download, How};
use crate::origin::Origin;
use crate::replay::Replay;

use crate::{Lab, Options, content, report};

const PATH: &str = "/objects/20MB/demo";
const WORKLOAD: Workload = Workload { seed: 1, requests: 5000, objects: 1000, ..Workload::WEB };

pub fn run(options: &Options) -> Result<()> {
    one_object(options)?;
    println!(
        "\nNow {} requests for {} objects with Zipf popularity, through all borders:\n",
        WORKLOAD.requests, WORKLOAD.objects
    );
    let (modes, thresholds) = (&[Mode::Peers, Mode::Origin], &[Threshold::Auto]);
    let mut feed = WORKLOAD.generate(options.topology.borders().len());
    let requests = Vec::from_iter(&mut feed);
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

fn one_object(options: &Options) -> Result<()> {
    let mut options = options.clone();
    options.settings.insert(0, "forwarding.threshold=2".into());
    let lab = Lab::up(&options)?;
    if options.origin != Origin::BuiltIn {
        content::write_file(&lab.default_root(), PATH)?;
    }
    let plan = lab.plan();
    let hops = options.topology.hops(0, options.topology.origin());
    println!(
        "An ISP is up in {} network namespaces. A client asks the border `{}` four times for a 20 MB\n\
         object, whose origin `{}` is {hops} hops away. The threshold is 2.\n",
        plan.hosts.len(),
        plan.borders[0].name,
        plan.origin,
    );

    let mut rows = vec![
        ["request", "decision", "served by", "body", "backbone bytes x hops"].map(String::from),
    ];
    for number in 1..=4 {
        let (before, mut outcome) = (lab.backbone_bytes()?, None);
        lab.download_all(&[Download { border: 0, path: PATH.into() }], 1, |_, result| {
            outcome = Some(result)
        })?;
        let delivery = outcome.context("the request was not made")??;
        lab.settle()?;
        let how = match delivery.how {
            How::Handoff => "handoff",
            How::Fetch => "fetch",
            How::Hit => "hit",
        };
        let body = format!("{} intact", bytes(delivery.bytes));
        rows.push([
            number.to_string(),
            how.into(),
            delivery.served_by,
            body,
            bytes(lab.backbone_bytes()? - before),
        ]);
    }
    println!("{}", table(&rows, 4));
    Ok(())
}
