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
    go: tokio::sync::oneshot::Sender<()>,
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
        let Message::Ready(go) = next_message(&server, lab, START_TIMEOUT, || ())? else {
            bail!("the page finished before it began");
        };
        std::thread::sleep(REST);
        Ok(Self { server, go })
    }

    /// Lets the page make its requests, and ends the browser when it has checked every body.
    pub fn load(self, lab: &mut Lab, page: &Page, label: &str) -> Result<Vec<Outcome>> {
        self.go.send(()).ok().context("Chromium has left the page")?;
        let started = Instant::now();
        let mut progress = Progress::new(label);
        let show_progress = || {
            let now_ms = started.elapsed().as_secs_f64() * 1e3;
            let due = page.requests().take_while(|(start_ms, _)| *start_ms <= now_ms).count();
            let share = started.elapsed().div_duration_f64(page.last_start()).min(1.0);
            progress.show(due as u64, Some(share));
        };
        let patience = page.last_start() + END_TIMEOUT;
        let Message::Finished(json) = next_message(&self.server, lab, patience, show_progress)?
        else {
            bail!("Chromium has loaded the page again");
        };
        lab.signal(PROCESS, Signal::SIGTERM, true)?;
        let outcomes: Vec<Outcome> = serde_json::from_slice(&json)?;
        let (made, requests) = (outcomes.len(), page.requests().len());
        ensure!(made == requests, "the page made {made} of {requests} requests");
        Ok(outcomes)
    }
}

fn next_message(
    server: &Server,
    lab: &Lab,
    patience: Duration,
    mut meanwhile: impl FnMut(),
) -> Result<Message> {
    let deadline = Instant::now() + patience;
    loop {
        match server.messages.recv_timeout(POLL) {
            Ok(Message::Crashed(error)) => bail!("the page's script failed: {error}"),
            Ok(message) => return Ok(message),
            Err(_) => meanwhile(),
        }
        if let Some(ended) = lab.processes().iter().find(|process| !process.is_running()) {
            return Err(lab.failure(&ended.name, "has ended"));
        }
        ensure!(Instant::now() <= deadline, lab.failure(PROCESS, "does not answer"));
    }
}
