//! Takes a page through its runs, each in a new lab.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use offramp_policy::Threshold;
use offramp_sim::study::saving;

use super::browser::{self, Browser};
use super::meter::Usage;
use super::{Page, Run, Variant, warm};
use crate::faults::Impairment;
use crate::plan::INTERNET;
use crate::{Border, Lab, LinkKind, Options};

#[derive(Clone, Copy, Debug, Default)]
pub struct Replay {
    /// `None` leaves it to the nodes' configs.
    pub threshold: Option<Threshold>,
    /// Between the client and every exit.
    pub client_rtt: Duration,
    /// Between the entry and every other node.
    pub backbone_rtt: Duration,
}

impl Replay {
    /// One run for each of [`Variant::ALL`].
    pub fn run(&self, page: &Page, options: &Options) -> Result<Vec<Run>> {
        ensure!(options.root.is_none(), "a replay makes its own files, so it takes no --root");
        let chromium = browser::find()?;
        let mut runs: Vec<Run> = Vec::new();
        for variant in Variant::ALL {
            let label = format!("{}, {variant}", page.name);
            let mut run = self.pass(page, options, variant, &chromium, &label).context(label)?;
            run.saving = runs
                .first()
                .map(|baseline| saving(run.backbone_byte_hops, baseline.backbone_byte_hops));
            runs.push(run);
        }
        Ok(runs)
    }

    fn pass(
        &self,
        page: &Page,
        options: &Options,
        variant: Variant,
        chromium: &Path,
        label: &str,
    ) -> Result<Run> {
        let mut lab = Lab::wire(options)?;
        let entry = lab.plan().borders.first().context("the lab has no border")?.clone();
        lab.write_objects(options, page.objects.iter().map(|object| &object.path))?;
        lab.start_origin(options)?;
        // A node would take up to ten seconds to notice a delay that came after its start.
        self.delay_links(&mut lab, &entry, &options.binary)?;
        lab.start_nodes(&self.configure(options, variant, &lab))?;
        warm::store(&lab, &entry, &page.hot_objects())?;
        lab.settle()?;

        let browser = Browser::open(&mut lab, chromium, &entry, page)?;
        let before = Usage::take(&lab, &entry.name, &options.origin)?;
        let outcomes = browser.load(&mut lab, page, label)?;
        lab.settle()?;
        let usage = Usage::take(&lab, &entry.name, &options.origin)?.since(&before);
        Run::new(variant, page, &entry.name, &outcomes, &usage)
    }

    fn configure(&self, options: &Options, variant: Variant, lab: &Lab) -> Options {
        let mut options = options.clone();
        let settings = &mut options.settings;
        settings
            .extend(self.threshold.map(|threshold| format!("forwarding.threshold={threshold}")));
        // Set node by node, these win over any that the user has given.
        for node in lab.plan().nodes() {
            settings.push(format!("{node}:tls.http2={}", variant != Variant::Http1));
            if variant == Variant::Baseline {
                settings.push(format!("{node}:forwarding.threshold={}", Threshold::NEVER));
            }
        }
        options
    }

    fn delay_links(&self, lab: &mut Lab, entry: &Border, binary: &Path) -> Result<()> {
        let mut delayed = vec![([entry.client_host.clone(), INTERNET.to_owned()], self.client_rtt)];
        for link in &lab.plan().links {
            let hosts = link.ends.clone().map(|end| end.host);
            if link.kind == LinkKind::Backbone && hosts.contains(&entry.name) {
                delayed.push((hosts, self.backbone_rtt));
            }
        }
        for ([a, b], rtt) in delayed.iter().filter(|(_, rtt)| !rtt.is_zero()) {
            let impairment = Impairment { delay: *rtt / 2, ..Impairment::default() };
            lab.impair(binary, a, b, &impairment)?;
            lab.impair(binary, b, a, &impairment)?;
        }
        Ok(())
    }
}
