//! `offramp run`, `check` and `detach`.

use std::io::{IsTerminal, stderr};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{ArgGroup, Args};
use offramp_proxy::config::{Config, OriginUrl};
use tracing_subscriber::EnvFilter;

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true).args(["config", "listen"]))]
pub struct Run {
    /// The node's TOML file
    #[arg(long, short, value_name = "FILE", conflicts_with = "origin")]
    config: Option<PathBuf>,
    /// Run as a plain caching proxy on this address, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDR", requires = "origin")]
    listen: Vec<SocketAddr>,
    /// The plain proxy's origin, such as http://127.0.0.1:3000
    #[arg(long, value_name = "URL", requires = "listen")]
    origin: Option<OriginUrl>,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let config = match (&self.config, self.origin) {
            (Some(file), _) => Config::load(file)?,
            (None, Some(origin)) => Config::plain(self.listen, origin),
            (None, None) => bail!("give --config, or --listen and --origin"),
        };
        let messages = tracing_subscriber::fmt()
            .with_env_filter(
                EnvFilter::try_from_env("OFFRAMP_LOG").unwrap_or_else(|_| "info".into()),
            )
            .with_writer(stderr)
            .with_target(false);
        if config.log.json_messages {
            messages.json().flatten_event(true).init()
        } else {
            messages.with_ansi(stderr().is_terminal()).init()
        }
        Ok(offramp_proxy::run(config)?)
    }
}

#[derive(Args)]
pub struct Check {
    /// The node's TOML file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// Check only the file, as for a node on another host
    #[arg(long)]
    file_only: bool,
}

impl Check {
    pub fn execute(self) -> Result<()> {
        let config = Config::load(&self.config)?;
        let host = match config.hands_off() {
            _ if self.file_only => "this host was not checked",
            true => offramp_proxy::check(&config).map(|()| "this host can hand off")?,
            false => offramp_proxy::check(&config)
                .map(|()| "it is a plain cache, and hands nothing off")?,
        };
        crate::print(format_args!("ok: the config of node {} is valid; {host}", config.node.name));
        Ok(())
    }
}

#[derive(Args)]
pub struct Detach {
    /// The node's TOML file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

impl Detach {
    pub fn execute(self) -> Result<()> {
        let had_any = offramp_proxy::detach(&Config::load(&self.config)?)?;
        crate::print(if had_any {
            "The programs are unpinned, and go unless the node still runs."
        } else {
            "Nothing was pinned."
        });
        Ok(())
    }
}
