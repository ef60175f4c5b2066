//! `offramp lab pages`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use offramp_netns::pages::{Page, Recording, Replay, report};
use offramp_policy::Threshold;
use serde_json::json;

use crate::lab_setup::Setup;
use crate::{print, values};

/// Nodes suspect a peer whose ping takes this long.
const MAX_RTT: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Pages {
    /// Recorded page loads: HAR files, or tables with start_ms, host, object and wire_bytes
    #[arg(required = true)]
    file: Vec<PathBuf>,
    #[command(flatten)]
    setup: Setup,
    /// It decides which half of the objects is hot
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// The threshold to compare with 0 [default: the config's]
    #[arg(long, value_name = "N|auto")]
    threshold: Option<Threshold>,
    /// The round trip between the client and every exit, such as 40ms
    #[arg(long, value_name = "TIME", value_parser = round_trip, default_value = "0")]
    client_rtt: Duration,
    /// The round trip between the entry and every other node, such as 10ms
    #[arg(long, value_name = "TIME", value_parser = round_trip, default_value = "0")]
    backbone_rtt: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Pages {
    pub fn execute(self, name: String) -> Result<()> {
        let Self { file: files, setup, seed, threshold, client_rtt, backbone_rtt, json } = self;
        let options = setup.options(name)?;
        // A bad file should not come to light only after the others have been loaded.
        let mut pages = Vec::new();
        for file in files {
            let page = Page::new(file.display().to_string(), Recording::read(&file)?, seed);
            eprintln!("replaying {}", report::summary(&page));
            page.skipped.iter().for_each(|skipped| eprintln!("{skipped} of {}", page.name));
            pages.push(page);
        }
        let replay = Replay { threshold, client_rtt, backbone_rtt };
        let mut reports = Vec::new();
        for page in &pages {
            let runs = replay.run(page, &options)?;
            if json {
                reports.push(report::json(page, &runs));
            } else {
                print(format_args!("\n{}", report::text(page, &runs)));
            }
        }
        if json {
            let all = json!({
                "seed": seed,
                "client_rtt_ms": client_rtt.as_secs_f64() * 1e3,
                "backbone_rtt_ms": backbone_rtt.as_secs_f64() * 1e3,
                "pages": reports,
            });
            print(format_args!("{all:#}"));
        }
        Ok(())
    }
}

fn round_trip(text: &str) -> Result<Duration, &'static str> {
    values::time(text)
        .ok()
        .filter(|time| *time < MAX_RTT)
        .ok_or("expected a time under 1s, with its unit, such as 40ms")
}
