//! `offramp ctl`.

mod preload;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use offramp_config::Admin;
use offramp_proxy::AdminClient;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use crate::{print, tables, terminal};

/// Where the package keeps a node's file.
pub const USUAL_CONFIG: &str = "/etc/offramp/offramp.toml";

#[derive(Args)]
pub struct Arguments {
    /// The node's TOML file, for its [admin] section [default: /etc/offramp/offramp.toml]
    #[arg(long, short, global = true, value_name = "FILE", env = "OFFRAMP_CONFIG")]
    config: Option<PathBuf>,
    /// The admin port, in place of the file's [default: 127.0.0.1:9070]
    #[arg(long, global = true, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// The file that holds the token, in place of the node's file
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The port's certificate, if it takes TLS and --token-file is given
    #[arg(long, global = true, value_name = "FILE")]
    cert_file: Option<PathBuf>,
    /// Ask this peer of the node instead
    #[arg(long, global = true, value_name = "NAME")]
    node: Option<String>,
    /// Ask the node and all its peers
    #[arg(long, global = true, conflicts_with = "node")]
    all: bool,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show a node's peers, origins, cache and counts
    Status,
    /// List each site's routes, and its certificate from ACME
    Sites,
    /// Order a new certificate from ACME now, or as soon as the authority's limits allow
    Renew {
        /// One of the site's hosts [default: every site with `acme`]
        host: Option<String>,
    },
    /// Say what the next request for a URL would bring, and why
    Explain {
        url: String,
        /// The address that it comes from
        #[arg(long, value_name = "IP")]
        client: Option<IpAddr>,
    },
    /// Remove objects from every node's cache
    Purge(Purge),
    /// Fetch objects into the cache before clients ask, at a bounded rate
    Preload(preload::Arguments),
    /// Show the running config, or the keys under KEY
    Get { key: Option<String> },
    /// Change keys, live and in the node's file
    Set {
        /// Such as forwarding.threshold=5 or peer.west.hops=2. With no value, the key is removed
        #[arg(required = true, value_name = "KEY=VALUE")]
        changes: Vec<String>,
        /// Only if this is still the running revision
        #[arg(long, value_name = "N")]
        revision: Option<u64>,
    },
    /// Show who has changed what
    History,
    /// Run an earlier revision again
    Rollback { revision: u64 },
    /// Read the node's file again, as SIGHUP does, and say how that went
    Reload,
    /// Keep other editors out for a while
    Lease {
        /// Give it back
        #[arg(long)]
        release: bool,
    },
    /// Prove the path to each peer with a small handoff, and say which step fails
    Probe {
        /// Only to this one
        peer: Option<String>,
    },
    /// Fail the health check, withdraw the announcement, take no connections from peers, and keep no client's open. It outlasts restarts
    Drain {
        /// Put the node back in service
        #[arg(long)]
        undo: bool,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Purge {
    /// One URL, with all its variants
    #[arg(long)]
    url: Option<String>,
    /// Every URL that starts with this one
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,
    /// Every response with this word in Cache-Tag or Surrogate-Key
    #[arg(long)]
    tag: Option<String>,
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// A value is TOML, or else text.
fn changes(words: &[String]) -> Result<Map<String, Value>> {
    let pairs = match words {
        [key, value] if !key.contains('=') => vec![(key.as_str(), value.as_str())],
        _ => words
            .iter()
            .map(|word| word.split_once('=').with_context(|| format!("`{word}` is not KEY=VALUE")))
            .collect::<Result<_>>()?,
    };
    let value = |text: &str| match text.parse::<toml::Value>() {
        _ if text.is_empty() => Value::Null,
        Ok(value) if !value.is_datetime() => json!(value),
        _ => text.into(),
    };
    Ok(pairs.into_iter().map(|(key, text)| (key.trim().into(), value(text.trim()))).collect())
}

impl Command {
    /// The method, the path below `/api/v1/`, and the body.
    fn call(&self) -> Result<(&'static str, String, Option<Value>)> {
        let (method, path, body) = match self {
            Self::Status => ("GET", "status", None),
            Self::Sites => ("GET", "sites", None),
            Self::Renew { host } => ("POST", "renew", Some(json!({ "host": host }))),
            Self::Explain { url, client } => {
                let client = client.map(|client| format!("&client={client}")).unwrap_or_default();
                return Ok(("GET", format!("explain?url={}{client}", encoded(url)), None));
            }
            Self::Purge(Purge { url, prefix, tag }) => {
                let mut kinds = [("url", url), ("prefix", prefix), ("tag", tag)].into_iter();
                let body = kinds.find_map(|(kind, text)| Some(json!({ kind: text.as_ref()? })));
                ("POST", "purge", body)
            }
            Self::Preload(_) => ("GET", "preload", None),
            Self::Get { .. } => ("GET", "config", None),
            Self::Set { changes: words, revision } => {
                ("PATCH", "config", Some(json!({ "set": changes(words)?, "revision": revision })))
            }
            Self::History => ("GET", "config/history", None),
            Self::Rollback { revision } => {
                ("POST", "config/rollback", Some(json!({ "to": revision })))
            }
            Self::Reload => ("POST", "config/reload", None),
            Self::Lease { release } => {
                (if *release { "DELETE" } else { "POST" }, "config/lease", None)
            }
            Self::Probe { peer } => ("POST", "probe", Some(json!({ "peer": peer }))),
            Self::Drain { undo } => ("POST", "drain", Some(json!({ "drained": !undo }))),
        };
        Ok((method, path.into(), body))
    }

    /// The part of one node's answer that was asked for.
    fn pick(&self, mut answer: Value, is_json: bool) -> Result<Value> {
        let Self::Get { key } = self else { return Ok(answer) };
        let (mut values, Some(key)) = (answer["values"].clone(), key) else {
            return Ok(if is_json { answer } else { answer["values"].take() });
        };
        if let Some(value) = values.get_mut(key) {
            return Ok(value.take());
        }
        let mut below = values.as_object().cloned().unwrap_or_default();
        below.retain(|name, _| name.starts_with(&format!("{key}.")));
        ensure!(
            !below.is_empty(),
            "`{key}` is not set\nhelp:  `offramp ctl get` lists the keys that are"
        );
        Ok(below.into())
    }
}

impl Arguments {
    fn client(&self) -> Result<AdminClient> {
        let mut admin = match (&self.token_file, self.config.as_deref()) {
            (Some(file), _) => {
                Admin { cert_file: self.cert_file.clone(), ..Admin::with_token_from(file)? }
            }
            (None, file) => {
                let usual = Some(Path::new(USUAL_CONFIG)).filter(|usual| usual.exists());
                let file = file.or(usual).context("give --config FILE, or --token-file FILE")?;
                offramp_proxy::config::load(file)
                    .map_err(|problem| {
                        anyhow!("{problem}\nnote:  to reach the node all the same, give --token-file FILE")
                    })?
                    .admin
                    .with_context(|| format!("{} has no [admin] section", file.display()))?
            }
        };
        admin.listen = self.admin.unwrap_or(admin.listen);
        let user = ["OFFRAMP_AUTHOR", "SUDO_USER", "USER"]
            .into_iter()
            .find_map(|name| std::env::var(name).ok());
        Ok(AdminClient { admin, author: user.unwrap_or_else(|| "offramp ctl".into()) })
    }

    pub fn execute(self) -> Result<()> {
        // An error may quote what a node has answered.
        self.run().map_err(|error| anyhow!(terminal::lines(&format!("{error:#}"))))
    }

    fn run(self) -> Result<()> {
        if let Command::Preload(preload) = &self.command {
            return preload.execute(&self);
        }
        let (method, path, body) = self.command.call()?;
        let node = self.node.as_deref().or(self.all.then_some("*"));
        let joint = if path.contains('?') { '&' } else { '?' };
        let node = node.map(|node| format!("{joint}node={}", encoded(node))).unwrap_or_default();
        let mut answer =
            self.client()?.call(method, &format!("/api/v1/{path}{node}"), body.as_ref())?;
        let mut failed = Vec::new();
        let has_failed_probe =
            |body: &Value| matches!(self.command, Command::Probe { .. }) && body["ok"] == false;
        failed.extend(
            has_failed_probe(&answer).then(|| self.node.clone().unwrap_or("this node".into())),
        );
        match answer.get_mut("nodes").and_then(Value::as_object_mut) {
            None => answer = self.command.pick(answer, self.json)?,
            Some(results) => {
                for (name, result) in results {
                    let mut body = result["body"].take();
                    if result["status"] == 200 && !has_failed_probe(&body) {
                        body = self.command.pick(body, self.json)?;
                    } else {
                        failed.push(name.clone());
                    }
                    result["body"] = body;
                }
            }
        }
        match answer.get("nodes").and_then(Value::as_object) {
            _ if self.json => print(terminal::json(&answer)),
            Some(results) => results.iter().for_each(|(name, result)| {
                let body = tables::show(&result["body"]);
                print(format_args!("[{}]\n{body}\n", terminal::line(name)))
            }),
            None => print(tables::show(&answer)),
        }
        ensure!(failed.is_empty(), "it failed on {}", failed.join(", "));
        Ok(())
    }
}
