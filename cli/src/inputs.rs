//! The flags for logs, workloads and topologies, which the lab and the simulator share.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use clap::Args;
use offramp_sim::topology::{Roles, Topology};
use offramp_sim::trace::{Feed, Mapping, Options, TimeFormat};
use offramp_sim::workload::{Popularity, Viewers, Workload};

#[derive(Args)]
pub struct Backbone {
    /// The backbone, as GraphML, GML or TOML [default: four borders on a ring]
    #[arg(long, value_name = "FILE")]
    pub topology: Option<PathBuf>,
    /// The nodes at which clients come in, by label or id
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    borders: Vec<String>,
}

impl Backbone {
    pub fn load(&self, origin: Option<String>) -> Result<Topology> {
        let roles = Roles { borders: self.borders.clone(), origin };
        Ok(Topology::load(self.topology.as_deref(), &roles)?)
    }
}

#[derive(Args)]
pub struct Reading {
    /// What a table or JSON calls a column, such as bytes=out_len. Several for the url are joined
    #[arg(long = "column", value_name = "COLUMN=NAME")]
    columns: Vec<Mapping>,
    /// For times that can be read two ways: dmy or mdy for dates; s, ms or days for numbers
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<TimeFormat>,
}

impl Reading {
    pub fn options(&self) -> Options {
        Options { columns: self.columns.clone(), time_format: self.time_format }
    }
}

#[derive(Clone, Copy)]
pub enum Generated {
    Objects(Workload),
    Viewers(Viewers),
}

impl FromStr for Generated {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, &'static str> {
        Ok(Self::Objects(match name {
            "viewers" => return Ok(Self::Viewers(Viewers::default())),
            "web" => Workload::WEB,
            "easywww" => Workload::EASY_WWW,
            "hot-spots" => Workload::HOT_SPOTS,
            "polygraph-1" => Workload::POLYGRAPH,
            "polygraph-2" => {
                Workload { popularity: Popularity::HotSet(0.9), ..Workload::POLYGRAPH }
            }
            _ => {
                return Err(
                    "expected web, viewers, easywww, hot-spots, polygraph-1 or polygraph-2",
                );
            }
        }))
    }
}

impl Generated {
    pub fn feed(self, seed: u64, requests: Option<u64>, borders: usize) -> Box<dyn Feed> {
        match self {
            Self::Objects(workload) => {
                let requests = requests.unwrap_or(workload.requests);
                Box::new(Workload { seed, requests, ..workload }.generate(borders))
            }
            Self::Viewers(mut viewers) => {
                viewers.seed = seed;
                viewers.requests = requests.unwrap_or(viewers.requests);
                Box::new(viewers.generate(borders))
            }
        }
    }
}

/// Says what was skipped, and what else a reader should know.
pub fn tell_of(feed: &dyn Feed) {
    feed.skipped().iter().for_each(|skipped| eprintln!("{skipped}"));
    feed.notices().iter().for_each(|notice| eprintln!("note: {notice}"));
}
