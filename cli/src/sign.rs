//! `offramp sign`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;
use offramp_config::signed::Scope;

use crate::ctl::USUAL_CONFIG;
use crate::values::time;

#[derive(Args)]
pub struct Sign {
    /// Such as https://video.example/paid/film.mp4
    url: String,
    /// A border's TOML file. The URL's route there has the key
    #[arg(long, short, value_name = "FILE", env = "OFFRAMP_CONFIG", default_value = USUAL_CONFIG)]
    config: PathBuf,
    /// How long it is good for
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = time)]
    ttl: Duration,
    /// Make it good for all in this folder, as a playlist's segments need
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// With --prefix: let the viewer add any query, as a low-latency player does
    #[arg(long, requires = "prefix")]
    any_query: bool,
    /// The viewer's address, for a secure_link that has {client}
    #[arg(long, value_name = "IP")]
    client: Option<IpAddr>,
}

impl Sign {
    pub fn execute(self) -> Result<()> {
        let expires = SystemTime::UNIX_EPOCH.elapsed()?.saturating_add(self.ttl).as_secs();
        let config = offramp_proxy::config::load(&self.config)?;
        let folder = |path| Scope::Folder { path, has_any_query: self.any_query };
        let scope = self.prefix.as_deref().map_or(Scope::Url, folder);
        crate::print(offramp_proxy::sign(config, &self.url, self.client, scope, expires)?);
        Ok(())
    }
}
