//! `offramp sim`, `offramp tune` and `offramp papers`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::Args;
use offramp_policy::{Costs, Extent, Mode, Router, Rules, Threshold, WaitPrice};
use offramp_sim::engine::Settings;
use offramp_sim::progress::Progress;
use offramp_sim::study::Study;
use offramp_sim::trace::{Feed, Keys, Logs};
use offramp_sim::{papers, report};

use crate::inputs::{Backbone, Generated, Reading, tell_of};
use crate::keys::Keying;
use crate::print;
use crate::values::{amount, period, share, time};

#[derive(Args)]
pub struct Sim {
    #[command(flatten)]
    inputs: Inputs,
    /// peers or origin
    #[arg(long, default_value = Mode::default().name())]
    mode: Mode,
    /// Hand off while an object's miss count is at most this
    #[arg(long, value_name = "N|auto", default_value_t)]
    threshold: Threshold,
    /// adaptive, nearest, carp, soap, adc or q-learning
    #[arg(long, value_name = "NAME", default_value = Router::default().name())]
    router: Router,
}

#[derive(Args)]
pub struct Tune {
    #[command(flatten)]
    inputs: Inputs,
    /// The modes to try
    #[arg(long, value_delimiter = ',', default_value = "peers,origin")]
    mode: Vec<Mode>,
    /// The thresholds to try
    #[arg(
        long,
        value_name = "N|auto",
        value_delimiter = ',',
        default_value = "1,2,5,10,20,50,auto"
    )]
    threshold: Vec<Threshold>,
    /// The routers to try
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        default_value = "adaptive,nearest,carp,soap,adc,q-learning"
    )]
    router: Vec<Router>,
}

#[derive(Args)]
struct Inputs {
    /// Access logs: plain, gzip or zstd. `-` is standard input, and BORDER=FILE one border's log
    #[arg(long, value_name = "FILE", num_args = 1.., required_unless_present = "workload")]
    trace: Vec<PathBuf>,
    /// Generate requests instead: web, viewers, easywww, hot-spots, polygraph-1 or polygraph-2
    #[arg(long, value_name = "NAME", conflicts_with = "trace")]
    workload: Option<Generated>,
    /// How many to generate
    #[arg(long, value_name = "N", requires = "workload", conflicts_with = "trace", value_parser = clap::value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// For the workload, and the routers that draw lots
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    keying: Keying,
    #[command(flatten)]
    backbone: Backbone,
    /// The origin's node
    #[arg(long, value_name = "NODE")]
    origin: Option<String>,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    outputs: Outputs,
}

#[derive(Args)]
#[command(next_help_heading = "Model")]
struct Model {
    /// All copies and counts go this often, such as 7d [default: never]
    #[arg(long, value_name = "TIME", value_parser = period)]
    ttl: Option<Duration>,
    /// What a fetch costs on each link, beyond the body
    #[arg(long, value_name = "N", default_value_t = Costs::default().request_bytes, value_parser = amount)]
    request_bytes: f64,
    /// What a handoff costs on each link, beyond acknowledgements
    #[arg(long, value_name = "N", default_value_t = Costs::default().control_bytes, value_parser = amount)]
    control_bytes: f64,
    /// The acknowledgements of a handoff, as a share of the body
    #[arg(long, value_name = "F", default_value_t = Costs::default().ack_ratios[0], value_parser = share)]
    ack_ratio: f64,
    /// Longer objects are stored in slices of this length; with 0, only whole
    #[arg(long, value_name = "SIZE", default_value_t = ByteSize::b(Extent::DEFAULT_SLICE))]
    slice: ByteSize,
    /// At each border and at the agent, such as 10GiB [default: unbounded]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<ByteSize>,
    /// The share of clients that are the ISP's own, and never handed off
    #[arg(long, value_name = "F", default_value_t = 0.0, value_parser = share)]
    on_net_share: f64,
    /// How often borders learn what the others hold [default: at once]
    #[arg(long, value_name = "TIME", value_parser = time)]
    summary_delay: Option<Duration>,
    /// Smaller responses are fetched [default: 4KiB]
    #[arg(long, value_name = "SIZE")]
    min_size: Option<ByteSize>,
    /// The count past which `auto` fetches
    #[arg(long, value_name = "N", default_value_t = Rules::default().max_handoffs)]
    max_handoffs: u32,
    /// The wait that `auto` accepts for each megabyte off the backbone [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    wait_per_mb: Option<Duration>,
    /// One way, for each link whose length is unknown [default: 1ms, which `auto` does not weigh]
    #[arg(long, value_name = "TIME", value_parser = time)]
    link_delay: Option<Duration>,
    /// What each request takes at each node
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = time)]
    service_time: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
struct Outputs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print every run as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Write a web page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write each URL's requests and bytes
    #[arg(long, value_name = "FILE.csv")]
    objects: Option<PathBuf>,
}

impl Sim {
    pub fn execute(self) -> Result<()> {
        self.inputs.study(&[self.mode], &[self.threshold], &[self.router], false)
    }
}

impl Tune {
    pub fn execute(self) -> Result<()> {
        self.inputs.study(&self.mode, &self.threshold, &self.router, true)
    }
}

impl Model {
    fn wait_price(&self) -> WaitPrice {
        self.wait_per_mb.map(WaitPrice).unwrap_or_default()
    }

    fn settings(&self, seed: u64) -> Settings {
        Settings {
            rules: Rules {
                min_size: self.min_size.map_or(Rules::default().min_size, |size| size.as_u64()),
                max_handoffs: self.max_handoffs,
                ..Rules::default()
            },
            costs: Costs::flat(self.request_bytes, self.control_bytes, self.ack_ratio),
            wait_price: Some(self.wait_price()),
            slice: self.slice.as_u64(),
            has_shield: true,
            ttl: self.ttl,
            cache_size: self.cache_size.map(|size| size.as_u64()),
            on_net_share: self.on_net_share,
            summary_delay: self.summary_delay.filter(|delay| !delay.is_zero()),
            service_time: self.service_time,
            seed,
        }
    }
}

impl Inputs {
    fn study(
        &self,
        modes: &[Mode],
        thresholds: &[Threshold],
        routers: &[Router],
        is_sweep: bool,
    ) -> Result<()> {
        let (mut topology, options, outputs) =
            (self.backbone.load(self.origin.clone())?, self.reading.options(), &self.outputs);
        if let Some(delay) = self.model.link_delay {
            topology.set_link_delay(delay);
        }
        for file in outputs.report.iter().chain(&outputs.objects) {
            self.ensure_writable(file)?;
        }
        let key = self.keying.key();
        let mut feed: Box<dyn Feed> = match self.workload {
            Some(workload) => workload.feed(self.seed, self.requests, topology.borders().len()),
            None => {
                let keys = Keys { key: &key, stores_queries: self.keying.stores_queries() };
                Box::new(Logs::open(&self.trace, &topology, &options, keys)?)
            }
        };
        let (common, mut settings) = (self.model.settings(self.seed), Vec::new());
        for (&mode, &router) in
            modes.iter().flat_map(|mode| routers.iter().map(move |router| (mode, router)))
        {
            settings.extend(thresholds.iter().map(|&threshold| Settings {
                rules: Rules { mode, router, threshold, ..common.rules },
                ..common
            }));
        }
        let mut progress = Progress::new("simulating");
        let study = Study::run(&mut *feed, &topology, common, &settings, |requests, share| {
            progress.show(requests, share)
        })?;
        drop(progress);
        match study.warning() {
            Some(warning) if outputs.json || outputs.csv => eprintln!("warning: {warning}"),
            Some(warning) => print(format_args!("Warning: {warning}.\n")),
            None => {}
        }
        tell_of(&*feed);

        let best = match is_sweep {
            true => study.recommended(self.model.wait_price(), &topology),
            false => study.runs.first().context("there is nothing to simulate")?,
        };
        let mut section = report::section(best, self.model.min_size.map(|size| size.as_u64()));
        if let Some(wait) = self.model.wait_per_mb {
            section += &format!("\n[wait]\nper_mb = \"{}\"\n", humantime::format_duration(wait));
        }
        if let Some(file) = &outputs.report {
            let page = study.html(best, &section, &topology, &*feed);
            fs::write(file, page).with_context(|| could_not_write(file))?;
        }
        if let Some(file) = &outputs.objects {
            let written = File::create(file).map_err(Into::into);
            written
                .and_then(|output| report::objects_csv(study.objects(&*feed), output))
                .with_context(|| could_not_write(file))?;
        }
        if outputs.csv {
            let mut text = Vec::new();
            study.runs_csv(&mut text)?;
            print(String::from_utf8(text)?.trim_end());
        } else if outputs.json {
            let mut shown = study.json(best, &*feed);
            if is_sweep {
                (shown["runs"], shown["config"]) = (serde_json::json!(study.runs), section.into());
            }
            print(format_args!("{shown:#}"));
        } else {
            print(if is_sweep { study.sweep(best, &section) } else { study.summary(best) });
        }
        Ok(())
    }

    /// So that a long run does not end in vain, and no input is written over.
    fn ensure_writable(&self, file: &Path) -> Result<()> {
        let folder =
            file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let name = file.display();
        ensure!(folder.is_dir(), "cannot write {name}: there is no folder {}", folder.display());
        let bare = self.trace.iter().filter_map(|trace| Some(trace.to_str()?.split_once('=')?.1));
        let named = self.trace.iter().chain(&self.backbone.topology).map(PathBuf::as_path);
        let mut inputs = named.chain(bare.map(Path::new));
        let is_input = file.canonicalize().is_ok_and(|file| {
            inputs.any(|input| input.canonicalize().is_ok_and(|input| input == file))
        });
        ensure!(!is_input, "{name} is an input, and would be written over");
        Ok(())
    }
}

fn could_not_write(file: &Path) -> String {
    format!("could not write {}", file.display())
}

#[derive(Args)]
pub struct Papers {
    /// Only these
    #[arg(value_parser = papers::EXPERIMENTS.map(|(name, _)| name))]
    experiments: Vec<String>,
    /// Write the plots here, as SVG
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// The share of each experiment's requests to run
    #[arg(long, value_name = "F", default_value_t = 1.0, value_parser = share)]
    scale: f64,
}

impl Papers {
    pub fn execute(self) -> Result<()> {
        ensure!(self.scale >= 1e-6, "--scale must be 0.000001 or more");
        self.plots.iter().try_for_each(|folder| {
            fs::create_dir_all(folder).with_context(|| folder.display().to_string())
        })?;
        let is_wanted = |name: &str| {
            self.experiments.is_empty() || self.experiments.iter().any(|wanted| wanted == name)
        };
        for (paper, run) in papers::EXPERIMENTS.into_iter().filter(|(name, _)| is_wanted(name)) {
            eprintln!("running {paper}");
            for finding in run(self.scale).map_err(|error| anyhow!(error))? {
                if let Some(folder) = &self.plots {
                    let file = folder.join(format!("{paper}-{}.svg", finding.name));
                    fs::write(&file, &finding.svg).with_context(|| could_not_write(&file))?;
                }
                print(format_args!("<!-- {paper}-{} -->\n{}", finding.name, finding.markdown));
            }
        }
        Ok(())
    }
}
