//! `offramp lab`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use offramp_netns::origin;
use offramp_netns::replay::Replay;
use offramp_netns::{Lab, Options, demo, faults, keeper, report};
use offramp_policy::{Mode, Router, Threshold};
use offramp_sim::trace::{Feed, Keys, Logs};
use serde_json::json;

use crate::fault::Fault;
use crate::inputs::{Reading, tell_of};
use crate::lab_setup::Setup;
use crate::pages::Pages;
use crate::print;

const LOCATIONS: [&str; 3] = ["summary", "icp", "directory"];

#[derive(Args)]
pub struct Arguments {
    /// The lab's name, so that several can run at once
    #[arg(long, global = true, env = "OFFRAMP_LAB", default_value = "default")]
    name: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build the lab, and leave it running
    Up {
        #[command(flatten)]
        setup: Setup,
        /// Who may be given a connection
        #[arg(long, value_parser = ["origin", "peers", "off"])]
        mode: Option<String>,
        /// Hand off while an object's miss count is at most this
        #[arg(long, value_name = "N|auto")]
        threshold: Option<Threshold>,
        /// adaptive, nearest, carp, soap, adc or q-learning
        #[arg(long, value_name = "NAME")]
        router: Option<Router>,
        /// How copies are found; `directory` starts redis-server
        #[arg(long, value_parser = LOCATIONS)]
        location: Option<String>,
        /// The folder that nginx or the command serves [default: a few samples]
        #[arg(long, value_name = "DIR")]
        root: Option<PathBuf>,
        /// Have the borders announce the anycast address through BIRD
        #[arg(long)]
        bird: bool,
    },
    /// Run a command on one of the lab's hosts
    Exec {
        /// `client`, `client-BORDER`, `customer`, `internet`, or any backbone node
        host: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Show what each node has done, and the bytes on each link
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Break something: a link, a host, a node or a client
    #[command(subcommand)]
    Fault(Fault),
    /// End the lab and everything in it
    Down {
        /// End every lab on this machine
        #[arg(long)]
        all: bool,
    },
    /// Send an access log through a lab of its own, and compare the backbone with threshold 0
    Replay(ReplayArguments),
    /// Load recorded pages in Chromium, over HTTP/2 and HTTP/1.1, and compare with threshold 0
    Pages(Pages),
    /// Show a handoff, and the saving on a seeded workload
    Demo(Setup),
    #[command(hide = true)]
    Keeper { hosts: usize },
    #[command(hide = true)]
    Origin,
    #[command(hide = true)]
    Wire { orders: String },
}

#[derive(Args)]
struct ReplayArguments {
    /// Access logs, as for `offramp sim --trace`
    #[arg(required = true)]
    log: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    setup: Setup,
    /// The modes to compare with threshold 0
    #[arg(long, value_delimiter = ',', default_value = "peers,origin")]
    mode: Vec<Mode>,
    /// The thresholds to compare with 0, such as 2,10,auto
    #[arg(long, value_name = "N|auto", value_delimiter = ',', default_value = "10")]
    threshold: Vec<Threshold>,
    /// The routers to compare, such as adaptive,nearest,carp,soap,adc,q-learning
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    router: Vec<Router>,
    /// The ways of finding copies to compare, with each router that uses one
    #[arg(long, value_parser = LOCATIONS, value_delimiter = ',')]
    location: Vec<String>,
    /// How many requests are under way at once
    #[arg(long, value_name = "N", default_value = "8")]
    concurrency: NonZeroUsize,
    /// Replay only the first N requests
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn execute(self) -> Result<ExitCode> {
        let Self { name, command } = self;
        // These labs last for one command, and must not meet one that is up.
        let passing = |purpose: &str| format!("{purpose}-{}", std::process::id());
        match command {
            Command::Up { setup, mode, threshold, router, location, root, bird } => {
                let mut options = Options { root, ..setup.options(name)? };
                let settings = &mut options.settings;
                settings.extend(mode.map(|mode| format!("forwarding.mode={mode}")));
                settings.extend(threshold.map(|value| format!("forwarding.threshold={value}")));
                settings.extend(variant(router, location.as_ref()));
                let mut lab = Lab::up(&options)?;
                if bird {
                    lab.start_bird(&options.binary)?;
                }
                let path = if options.root.is_some() { "/" } else { "/objects/20MB/sample" };
                let welcome = report::welcome(&lab, path);
                lab.detach()?;
                print(welcome);
            }
            Command::Exec { host, command } => {
                let (program, args) = command.split_first().context("give a command to run")?;
                return Ok(Lab::open(&name)?.exec(&host, program, args)?.into());
            }
            Command::Status { json: true } => {
                print(format_args!("{:#}", report::status_json(&Lab::open(&name)?)?))
            }
            Command::Status { json: false } => print(report::status(&Lab::open(&name)?)?),
            Command::Down { all } => {
                for name in if all { keeper::names() } else { vec![name] } {
                    let state = if Lab::down(&name)? { "is down" } else { "was not up" };
                    print(format_args!("The lab `{name}` {state}."));
                }
            }
            Command::Replay(replay) => replay.execute(passing("replay"))?,
            Command::Pages(pages) => pages.execute(passing("pages"))?,
            Command::Demo(setup) => demo::run(&setup.options(passing("demo"))?)?,
            Command::Keeper { hosts } => keeper::keep(&name, hosts)?,
            Command::Origin => origin::serve()?,
            Command::Wire { orders } => faults::wire::run(&orders)?,
            Command::Fault(fault) => fault.execute(&mut Lab::open(&name)?)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl ReplayArguments {
    fn execute(self, name: String) -> Result<()> {
        let options = self.setup.options(name)?;
        let reading = self.reading.options();
        let mut logs = Logs::open(&self.log, &options.topology, &reading, Keys::default())?;
        let requests = logs.collect(self.limit.map_or(usize::MAX, NonZeroUsize::get))?;
        eprintln!("replaying {} requests", requests.len());
        tell_of(&logs);
        let mut variants = Vec::new();
        for router in or_unset(&self.router) {
            let locations = or_unset(&self.location)
                .take(if router.is_none_or(|router| router.locates()) { usize::MAX } else { 1 });
            variants.extend(locations.map(|location| variant(router.copied(), location)));
        }
        let replay = Replay {
            requests: &requests,
            feed: &logs,
            modes: &self.mode,
            thresholds: &self.threshold,
            variants: &variants,
            at_once: self.concurrency.get(),
        };
        let runs = replay.run(&options)?;
        if self.json {
            let skipped: u64 = logs.skipped().iter().map(|skipped| skipped.lines).sum();
            let all = json!({ "requests": requests.len(), "skipped": skipped, "runs": runs });
            print(format_args!("{all:#}"));
        } else {
            print(format_args!("{}\n\n{}", report::runs(&runs), report::prices(&runs)));
        }
        report::ensure_intact(&runs)
    }
}

/// Each of `values`, or a single `None` if there are none.
fn or_unset<T>(values: &[T]) -> impl Iterator<Item = Option<&T>> {
    values.iter().map(Some).chain(values.is_empty().then_some(None))
}

fn variant(router: Option<Router>, location: Option<&String>) -> Vec<String> {
    let router = router.map(|router| format!("forwarding.router={}", router.name()));
    let location = location.map(|location| format!("cluster.location={location}"));
    router.into_iter().chain(location).collect()
}
