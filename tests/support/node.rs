//! A node for one test.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::http::{Connection, Message};
use super::mock::Mock;
use super::{BINARY, signal, wait_until};

pub struct Node {
    pub child: Child,
    pub address: SocketAddr,
    pub folder: TempDir,
}

pub const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\n";

/// A config with one site. `more` goes after that site's keys.
pub fn config(origin: SocketAddr, more: &str) -> String {
    format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[[site]]\norigin = 'http://{origin}'\n{more}\n"
    )
}

impl Node {
    pub fn before(origin: &Mock, more: &str) -> Self {
        Self::with_config(&config(origin.address, more))
    }

    pub fn with_config(config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("offramp.toml"), config).unwrap();
        fs::write(folder.path().join("admin.token"), "sesame\n").unwrap();
        fs::write(folder.path().join("read-only.token"), "peek").unwrap();
        fs::write(folder.path().join("cluster.key"), "k".repeat(32)).unwrap();
        Self::start(folder, &["run", "--config", "offramp.toml"])
    }

    pub fn start(folder: TempDir, args: &[&str]) -> Self {
        Self::of(Self::spawn(&folder, args), folder)
    }

    /// `child` must write its messages to the folder's `log`.
    pub fn of(child: Child, folder: TempDir) -> Self {
        let mut node = Self { child, address: ([0; 4], 0).into(), folder };
        node.wait_until_ready();
        node
    }

    /// Ends it with `signal`, and starts it again on what it has stored.
    pub fn restart(&mut self, how: Signal) {
        self.stop(how);
        self.resume();
    }

    pub fn stop(&mut self, how: Signal) {
        signal(self.child.id(), how);
        self.child.wait().unwrap();
    }

    pub fn resume(&mut self) {
        self.child = Self::spawn(&self.folder, &["run", "--config", "offramp.toml"]);
        self.wait_until_ready();
    }

    /// The files of the disk cache's objects.
    pub fn object_files(&self) -> Vec<PathBuf> {
        let entries = |folder: PathBuf| {
            fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
        };
        entries(self.file("state"))
            .flat_map(|cache| entries(cache.join("objects")))
            .flat_map(entries)
            .collect()
    }

    fn spawn(folder: &TempDir, args: &[&str]) -> Child {
        let log = File::create(folder.path().join("log")).unwrap();
        Command::new(BINARY).args(args).current_dir(folder.path()).stderr(log).spawn().unwrap()
    }

    fn wait_until_ready(&mut self) {
        wait_until("the node is ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "{}", self.log());
            self.log().contains("is ready")
        });
        self.address = self.bound("node.listen");
    }

    /// The address that a config key with port 0 came to mean.
    pub fn bound(&self, key: &str) -> SocketAddr {
        let mark = format!(" ({key})");
        self.log()
            .lines()
            .find_map(|line| line.strip_suffix(&mark)?.rsplit(' ').next()?.parse().ok())
            .unwrap()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap()
    }

    pub fn connect(&self) -> Connection {
        Connection::to(self.address)
    }

    pub fn get(&self, path: &str) -> Message {
        self.connect().get(path)
    }

    /// Asks the admin port, with the right token.
    pub fn admin(&self, path: &str) -> Message {
        Connection::to(self.bound("admin.listen")).get_with(path, "Authorization: Bearer sesame")
    }

    /// Runs `offramp ctl`.
    pub fn ctl(&self, line: &str) -> std::process::Output {
        let mut command = Command::new(BINARY);
        command.args([
            "ctl",
            "-c",
            "offramp.toml",
            "--admin",
            &self.bound("admin.listen").to_string(),
        ]);
        command
            .args(line.split(' '))
            .env("OFFRAMP_AUTHOR", "tester")
            .current_dir(self.folder.path())
            .output()
            .unwrap()
    }

    /// Changes its file, and does not tell it.
    pub fn edit(&self, change: impl FnOnce(String) -> String) {
        let file = self.file("offramp.toml");
        fs::write(&file, change(fs::read_to_string(&file).unwrap())).unwrap();
    }

    pub fn status(&self) -> serde_json::Value {
        self.admin("/api/v1/status").json()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
