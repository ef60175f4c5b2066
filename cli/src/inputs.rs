//! The flags for logs and topologies, which the lab and the simulator share.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use offramp_sim::topology::{Roles, Topology};
use offramp_sim::trace::{Feed, Mapping, Options, TimeFormat};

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
        Ok(Topology::load(
            self.topology.as_deref(),
            &Roles { borders: self.borders.clone(), origin },
        )?)
    }
}

#[derive(Args)]
pub struct Reading {
    /// What a table or JSON calls a column, such as bytes=out_len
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

/// Says what was skipped, and what else a reader should know.
pub fn tell_of(feed: &dyn Feed) {
    feed.skipped().iter().for_each(|skipped| eprintln!("{skipped}"));
    feed.notices().iter().for_each(|notice| eprintln!("note: {notice}"));
}
