//! `offramp sign`.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::Args;
use offramp_config::signed::Scope;

use crate::values::time;

#[derive(Args)]
pub struct Sign {
    /// Such as https://video.example/paid/film.mp4
    url: String,
    /// A border's TOML file. The URL's route there has the key
    #[arg(
        long,
        short,
        value_name = "FILE",
        env = "OFFRAMP_CONFIG",
        default_value = "/etc/offramp/offramp.toml"
    )]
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
        let signer =
            offramp_proxy::Signer::of(offramp_proxy::config::load(&self.config)?, &self.url)?;
        ensure!(
            signer.needs_client() || self.client.is_none(),
            "this route's signatures are not bound to an address\nhelp:  put {{client}} in its secure_link"
        );
        let client =
            if signer.needs_client() { self.client } else { Some(Ipv4Addr::UNSPECIFIED.into()) };
        let client =
            client.context("this route's links are bound to an address\nhelp:  give --client")?;
        let folder = |path| Scope::Folder { path, has_any_query: self.any_query };
        let scope = self.prefix.as_deref().map_or(Scope::Url, folder);
        crate::print(signer.sign(client, scope, expires)?);
        Ok(())
    }
}
