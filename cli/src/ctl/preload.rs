//! `offramp ctl preload`: gives each chosen node the list, and shows how far they have come.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use offramp_config::text::{List, before_comment};
use offramp_config::url::TypedUrl;
use offramp_proxy::AdminClient;
use offramp_sim::report::bytes;
use serde_json::{Map, Value, json};

use super::encoded;
use crate::{print, terminal};

const POLL: Duration = Duration::from_millis(250);
/// Without a terminal, progress gets a line after this many polls.
const POLLS_PER_LINE: u32 = 20;

#[derive(Args)]
pub struct Arguments {
    /// As clients ask for them: http and https are stored apart
    #[arg(value_name = "URL", required_unless_present_any = ["list", "watch", "cancel"])]
    urls: Vec<String>,
    /// A file with one URL to a line, or - for standard input. A comment starts with #
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// The nodes that are to store them [default: the one that is asked]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', conflicts_with_all = ["node", "all"])]
    nodes: Vec<String>,
    /// For each node, such as 1Gbit or 20MB/s [default: 100Mbit]
    #[arg(long)]
    rate: Option<String>,
    /// Sent with each request, for objects that vary, such as "Accept-Encoding: gzip, br"
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Start it, and return at once
    #[arg(long)]
    no_wait: bool,
    /// Follow the preload that is running, or show the last one
    #[arg(long, conflicts_with_all = ["urls", "list", "cancel"])]
    watch: bool,
    /// Stop the preload that is running. What it has stored stays
    #[arg(long, conflicts_with_all = ["urls", "list"])]
    cancel: bool,
}

impl Arguments {
    fn urls(&self) -> Result<Vec<String>> {
        let listed = self.list.as_deref().map(read_list).transpose()?.unwrap_or_default();
        let urls = [self.urls.clone(), listed].concat();
        ensure!(!urls.is_empty(), "the list has no URL");
        Ok(urls)
    }

    fn nodes(&self, ctl: &super::Arguments, client: &AdminClient) -> Result<Vec<String>> {
        let named = Vec::from_iter(self.nodes.iter().chain(&ctl.node).cloned());
        if !named.is_empty() {
            return Ok(named);
        }
        if ctl.all {
            let answer = client.call("GET", "/api/v1/preload?node=*", None)?;
            let nodes = answer["nodes"].as_object().into_iter().flat_map(Map::keys);
            return Ok(nodes.cloned().collect());
        }
        let status = client.call("GET", "/api/v1/status", None)?;
        Ok(vec![status["name"].as_str().context("the node gave no name")?.into()])
    }

    pub fn execute(&self, ctl: &super::Arguments) -> Result<()> {
        let client = ctl.client()?;
        let (method, body) = match (self.watch, self.cancel) {
            (true, _) => ("GET", None),
            (_, true) => ("DELETE", None),
            _ => (
                "POST",
                Some(json!({ "urls": self.urls()?, "rate": self.rate, "headers": self.header })),
            ),
        };
        let call = |method: &str, node: &str, body: Option<&Value>| {
            let answer =
                client.call(method, &format!("/api/v1/preload?node={}", encoded(node)), body);
            answer.unwrap_or_else(|error| json!({ "error": error.to_string() }))
        };
        let ask = |node: String| (node.clone(), call(method, &node, body.as_ref()));
        let mut reports: Map<String, Value> =
            self.nodes(ctl, &client)?.into_iter().map(ask).collect();
        let is_running = |report: &Value| report["running"] == true;
        for poll in 1.. {
            if self.no_wait || !reports.values().any(is_running) {
                break;
            }
            std::thread::sleep(POLL);
            for (node, report) in reports.iter_mut().filter(|(_, report)| is_running(report)) {
                *report = call("GET", node, None);
            }
            let line = terminal::line(&Vec::from_iter(reports.iter().map(summary)).join("; "));
            if std::io::stderr().is_terminal() {
                eprint!("\r\x1b[K{}", if reports.values().any(is_running) { &line } else { "" });
            } else if poll % POLLS_PER_LINE == 0 {
                eprintln!("{line}");
            }
        }
        if ctl.json {
            print(terminal::json(&json!({ "nodes": reports })));
        } else {
            reports.iter().for_each(|report| print(account(report)));
        }
        let has_failed =
            |report: &Value| report.get("error").is_some() || report["failed"].as_u64() > Some(0);
        reports.retain(|_, report| has_failed(report));
        let failed = Vec::from_iter(reports.keys().map(String::as_str));
        ensure!(failed.is_empty(), "not everything was stored on {}", failed.join(", "));
        Ok(())
    }
}

fn read_list(file: &Path) -> Result<Vec<String>> {
    let list = if file.as_os_str() == "-" {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes).context("could not read standard input")?;
        List::of("standard input", &bytes)?
    } else {
        List::read(file)?
    };
    let mut urls = Vec::new();
    for (number, url) in list.entries(before_comment)? {
        let wrong = |cause: &str| {
            list.problem(number, cause).help("write one URL on each line; a comment starts with #")
        };
        // A URL may be typed with spaces in it, so a second one would pass for the end of the first.
        // In a query, another URL may follow a comma.
        let path = url.split('?').next().unwrap_or_default();
        let is_url = |word: &str| word.starts_with("http://") || word.starts_with("https://");
        if url.split_whitespace().skip(1).chain(path.split([',', ';']).skip(1)).any(is_url) {
            return Err(wrong("this is more than one URL").into());
        }
        TypedUrl::parse(url).map_err(|cause| wrong(&cause))?;
        urls.push(url.into());
    }
    Ok(urls)
}

fn summary((node, report): (&String, &Value)) -> String {
    if let Some(error) = report["error"].as_str() {
        return format!("{node}: {error}");
    }
    let [urls, stored, there, failed, fetched] =
        ["urls", "stored", "already_there", "failed", "fetched_bytes"]
            .map(|key| report[key].as_u64().unwrap_or(0));
    format!(
        "{node}: {} of {urls} done ({stored} stored, {there} already there, {failed} failed), {} fetched",
        stored + there + failed,
        bytes(fetched)
    )
}

fn account(report: (&String, &Value)) -> String {
    let text = |value: &Value| terminal::line(value.as_str().unwrap_or_default());
    let failures = report.1["failures"].as_array().into_iter().flatten();
    let line =
        |failure: &Value| format!("\n  {}: {}", text(&failure["url"]), text(&failure["error"]));
    terminal::lines(&summary(report)) + &String::from_iter(failures.map(line))
}
