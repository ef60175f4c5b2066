//! `offramp run`, `check`, `upgrade` and `detach`.

use std::io::{IsTerminal, stderr};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use clap::{ArgGroup, Args};
use offramp_config::{Config, OriginUrl};
use tracing_subscriber::EnvFilter;

use crate::unit;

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
    /// Replace the process that runs from the same file. It finishes its responses, or carries on if this one fails
    #[arg(long)]
    take_over: bool,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let config = match (&self.config, self.origin) {
            (Some(file), _) => offramp_proxy::config::load(file)?,
            (None, Some(origin)) => Config::plain(self.listen, origin),
            (None, None) => bail!("give --config, or --listen and --origin"),
        };
        let filter = EnvFilter::try_from_env("OFFRAMP_LOG").unwrap_or_else(|_| "info".into());
        let messages = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(stderr)
            .with_target(false);
        if config.log.json_messages {
            messages.json().flatten_event(true).init()
        } else {
            messages.with_ansi(stderr().is_terminal()).init()
        }
        Ok(offramp_proxy::run(config, self.take_over)?)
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
    /// As this user, with the unit's capabilities [default for root: offramp, if the file is the package's]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

impl Check {
    pub fn execute(self) -> Result<()> {
        let user = self.user.or_else(|| unit::user_of(&self.config).filter(|_| !self.file_only));
        user.iter().try_for_each(|user| unit::become_user(user))?;
        check(&self.config, self.file_only).map_err(|error| match user {
            Some(user) => anyhow!("{error:#}\nnote:  this was tried as the user {user}"),
            None => error,
        })
    }
}

fn check(file: &Path, file_only: bool) -> Result<()> {
    let config = offramp_proxy::config::load(file)?;
    let host = match config.hands_off() {
        _ if file_only => "this host was not checked",
        true => offramp_proxy::check(&config).map(|()| "this host can hand off")?,
        false => {
            offramp_proxy::check(&config).map(|()| "it is a plain cache, and hands nothing off")?
        }
    };
    crate::print(format_args!("ok: the config of node {} is valid; {host}", config.node.name));
    Ok(())
}

#[derive(Args)]
pub struct Upgrade {
    /// The node's TOML file
    #[arg(long, short, value_name = "FILE", env = "OFFRAMP_CONFIG", default_value = crate::ctl::USUAL_CONFIG)]
    config: PathBuf,
}

impl Upgrade {
    /// As an init script's status has it.
    const NOT_RUNNING: u8 = 3;

    pub fn execute(self) -> Result<ExitCode> {
        let Some(pid) = offramp_proxy::upgrade(&offramp_proxy::config::load(&self.config)?)? else {
            eprintln!("error: no node answers for {}\nhelp:  start it", self.config.display());
            return Ok(ExitCode::from(Self::NOT_RUNNING));
        };
        crate::print(format_args!(
            "Process {pid} has taken over. The old one ends with its last connection."
        ));
        Ok(ExitCode::SUCCESS)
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
        let had_any = offramp_proxy::detach(&offramp_proxy::config::load(&self.config)?)?;
        crate::print(if had_any {
            "The programs are unpinned, and go unless the node still runs."
        } else {
            "Nothing was pinned."
        });
        Ok(())
    }
}
