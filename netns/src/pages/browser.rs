//! Loads a page in headless Chromium, on the host of the entry's clients.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use nix::unistd::geteuid;
use offramp_sim::progress::Progress;

use super::Page;
use super::server::{Message, Outcome, Server};
use crate::client::HOST;
use crate::{Border, Lab, installed};

const PROCESS: &str = "chromium";
/// Chromium is still starting up when its first page runs, and would delay the first responses.
const REST: Duration = Duration::from_secs(1);
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// From the last request's start. The script gives a response up well before.
const END_TIMEOUT: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(200);

const FLAGS: [&str; 12] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-extensions",
    "--disable-background-timer-throttling",
    "--password-store=basic",
    // The lab's certificate names none of the page's hosts, and that is wanted: Chromium then
    // shares no HTTP/2 connection between them, and caches no response. Both are checked.
    "--ignore-certificate-errors",
];

pub fn find() -> Result<PathBuf> {
    installed("chromium", "chromium")
        .or_else(|error| installed("chromium-browser", "chromium").map_err(|_| error))
}

/// A browser whose page is ready to make its first request.
pub struct Browser {
    server: Server,
    go: Option<tokio::sync::oneshot::Sender<()>>,
}

impl Browser {
    pub fn open(lab: &mut Lab, program: &Path, entry: &Border, page: &Page) -> Result<Self> {
        let server = Server::start(&lab.namespace(&entry.client_host)?, page)?;
        let home = lab.folder().join(PROCESS);
        fs::create_dir(&home)?;
        let mut command = Command::new(program);
        // Whatever it writes then goes with the lab.
        for variable in ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            command.env(variable, &home);
        }
        command
            .args(FLAGS)
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", home.join("profile").display()))
            .arg(format!(
                "--host-resolver-rules=MAP *.{HOST} {}, MAP * ~NOTFOUND, EXCLUDE {}",
                entry.service.v4,
                server.address.ip()
            ))
            .arg(format!("http://{}/", server.address));
        lab.start(PROCESS, &entry.client_host, &mut command)?;
        let mut browser = Self { server, go: None };
        let Message::Ready(go) = browser.next_message(lab, START_TIMEOUT, || ())? else {
            bail!("the page finished before it began");
        };
        browser.go = Some(go);
        std::thread::sleep(REST);
        Ok(browser)
    }

    /// Lets the page make its requests, and ends the browser when it has checked every body.
    pub fn load(mut self, lab: &mut Lab, page: &Page, label: &str) -> Result<Vec<Outcome>> {
        self.go.take().and_then(|go| go.send(()).ok()).context("Chromium has left the page")?;
        let started = Instant::now();
        let mut progress = Progress::new(label);
        let show_progress = || {
            let now_ms = started.elapsed().as_secs_f64() * 1e3;
            let due = page.requests().take_while(|(start_ms, _)| *start_ms <= now_ms).count();
            let share = started.elapsed().div_duration_f64(page.last_start()).min(1.0);
            progress.show(due as u64, Some(share));
        };
        let patience = page.last_start() + END_TIMEOUT;
        let Message::Finished(json) = self.next_message(lab, patience, show_progress)? else {
            bail!("Chromium has loaded the page again");
        };
        lab.signal(PROCESS, Signal::SIGTERM, true)?;
        let outcomes: Vec<Outcome> = serde_json::from_slice(&json)?;
        let requests = page.requests().len();
        ensure!(
            outcomes.len() == requests,
            "the page made {} of {requests} requests",
            outcomes.len()
        );
        Ok(outcomes)
    }

    fn next_message(
        &self,
        lab: &Lab,
        patience: Duration,
        mut meanwhile: impl FnMut(),
    ) -> Result<Message> {
        let deadline = Instant::now() + patience;
        loop {
            match self.server.messages.recv_timeout(POLL) {
                Ok(Message::Crashed(error)) => bail!("the page's script failed: {error}"),
                Ok(message) => return Ok(message),
                Err(_) => meanwhile(),
            }
            let (name, what) = match lab.processes().iter().find(|process| !process.is_running()) {
                Some(ended) => (ended.name.as_str(), "has ended"),
                None if Instant::now() > deadline => (PROCESS, "does not answer"),
                None => continue,
            };
            bail!("{name} {what}. Its log ends:\n{}", lab.end_of_log(name));
        }
    }
}
