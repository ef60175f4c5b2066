//! `offramp ctl`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use offramp_proxy::call_admin;
use offramp_proxy::config::{Admin, Config};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::print;

#[derive(Args)]
pub struct Arguments {
    /// The node's TOML file, for its [admin] section
    #[arg(long, short, global = true, value_name = "FILE", env = "OFFRAMP_CONFIG")]
    config: Option<PathBuf>,
    /// The admin port, in place of the file's [default: 127.0.0.1:9070]
    #[arg(long, global = true, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// The file that holds the token, when there is no --config
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "config")]
    token_file: Option<PathBuf>,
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
    /// Say what the next request for a URL would bring, and why
    Explain {
        url: String,
        /// The address that it comes from
        #[arg(long, value_name = "IP")]
        client: Option<IpAddr>,
    },
    /// Remove objects from every node's cache
    Purge(Purge),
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

impl Arguments {
    pub fn execute(self) -> Result<()> {
        let mut admin = match (&self.config, &self.token_file) {
            (Some(file), _) => Config::load(file)?
                .admin
                .with_context(|| format!("{} has no [admin] section", file.display()))?,
            (None, token_file) => Admin::with_token_from(
                token_file.as_deref().context("give --config FILE, or --token-file FILE")?,
            )?,
        };
        admin.listen = self.admin.unwrap_or(admin.listen);
        let answer = match self.command {
            Command::Status => call_admin(&admin, "/api/v1/status", None)?,
            Command::Explain { url, client } => {
                let client = client.map(|client| format!("&client={client}")).unwrap_or_default();
                call_admin(
                    &admin,
                    &format!(
                        "/api/v1/explain?url={}{client}",
                        utf8_percent_encode(&url, NON_ALPHANUMERIC)
                    ),
                    None,
                )?
            }
            Command::Purge(Purge { url, prefix, tag }) => {
                let orders = [("url", url), ("prefix", prefix), ("tag", tag)];
                let order =
                    orders.into_iter().find_map(|(kind, text)| Some(json!({ kind: text? })));
                call_admin(&admin, "/api/v1/purge", order.as_ref())?
            }
        };
        if self.json {
            print(format_args!("{answer:#}"));
        } else {
            let fields = answer.as_object().into_iter().flatten();
            fields.for_each(|(name, value)| print(format_args!("{name:16} {}", plain(value))));
        }
        Ok(())
    }
}

fn plain(value: &Value) -> String {
    let parts: Vec<String> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.clone()],
        Value::Array(items) if items.iter().any(Value::is_object) => {
            return items.iter().map(plain).collect::<Vec<_>>().join(&format!("\n{:17}", ""));
        }
        Value::Array(items) => items.iter().map(plain).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name} {}", plain(value))).collect()
        }
        other => vec![other.to_string()],
    };
    if parts.is_empty() { "-".into() } else { parts.join(", ") }
}
