//! Configures and starts a lab's Offramp nodes.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value as Json;
use toml::{Table, Value, toml};

use crate::plan::PUBLIC_INTERFACE;
use crate::{Dual, Lab, Options, certificates, client, installed, keeper, origin};

const CLUSTER_PORT: u16 = 7070;
const REDIS_PORT: u16 = 6379;
/// On each node's own loopback interface.
pub(crate) const ADMIN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9070);
pub(crate) const TOKEN_FILE: &str = "admin.token";
const READ_ONLY_TOKEN_FILE: &str = "read-only.token";
const START_TIMEOUT: Duration = Duration::from_secs(60);

impl Lab {
    pub fn start_nodes(&mut self, options: &Options) -> Result<()> {
        self.write_configs(options)?;
        let names: Vec<String> = self.plan().nodes().map(str::to_owned).collect();
        let mut locations =
            names.iter().filter_map(|name| self.setting(name, "cluster", "location"));
        if locations.any(|location| location == "directory") {
            self.start_directory()?;
        }
        for name in names.iter().rev() {
            self.start_node(&options.binary, name)?;
        }
        names.iter().try_for_each(|name| self.wait_until_linked(name))
    }

    /// Leaves a border out of the array. Call it before the configs are written.
    pub fn vacate(&mut self, border: &str) -> Result<()> {
        self.change_plan(|plan| plan.vacant.push(border.into()))
    }

    /// Starts redis-server beside the origin.
    pub fn start_directory(&mut self) -> Result<()> {
        let address = self.plan().origin_address.v4.to_string();
        let mut command = Command::new(installed("redis-server", "redis-server")?);
        command.current_dir(self.folder());
        command.args(["--bind", &address, "--protected-mode", "no", "--save", ""]);
        self.start_server("directory", &mut command, REDIS_PORT)
    }

    /// Starts a program on the origin's host, and waits until it listens on `port`.
    pub(crate) fn start_server(
        &mut self,
        name: &str,
        command: &mut Command,
        port: u16,
    ) -> Result<()> {
        let (host, address) = (self.plan().origin.clone(), self.plan().origin_address.v4);
        self.start(name, &host, command)?;
        let namespace = self.namespace(&host)?;
        self.wait_for(name, || {
            matches!(namespace.run(|| TcpStream::connect((address, port))), Ok(Ok(_)))
        })
    }

    /// The text that a key has in a node's file, if it is there.
    pub(crate) fn setting(&self, node: &str, section: &str, key: &str) -> Option<String> {
        let config: Table =
            fs::read_to_string(self.folder().join(format!("{node}.toml"))).ok()?.parse().ok()?;
        Some(config.get(section)?.get(key)?.as_str()?.to_owned())
    }

    pub fn write_configs(&self, options: &Options) -> Result<()> {
        self.write_certificates()?;
        for file in ["cluster.key", TOKEN_FILE, READ_ONLY_TOKEN_FILE] {
            let mut secret = [0; 24];
            getrandom::fill(&mut secret)?;
            let path = self.folder().join(file);
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            secret.iter().try_for_each(|byte| write!(file, "{byte:02x}"))?;
        }
        // One for a single node wins over one for all.
        let mut settings = options.settings.clone();
        settings.sort_by_key(|setting| {
            setting.split('=').next().is_some_and(|path| path.contains(':'))
        });
        for (index, name) in self.plan().numbered_nodes() {
            let mut config = self.config(options, index, name);
            for setting in &settings {
                self.apply(&mut config, name, setting)
                    .with_context(|| format!("in the setting `{setting}`"))?;
            }
            fs::write(self.folder().join(format!("{name}.toml")), config.to_string())?;
        }
        Ok(())
    }

    /// Starts a node from `NAME.toml` in the lab's folder.
    pub fn start_node(&mut self, binary: &Path, name: &str) -> Result<()> {
        self.start(name, name, &mut self.run_command(binary, name))
    }

    fn run_command(&self, binary: &Path, node: &str) -> Command {
        let mut command = Command::new(binary);
        command.current_dir(self.folder()).args(["run", "--config", &format!("{node}.toml")]);
        command
    }

    /// Replaces a node's process by `run --take-over`. The old one ends with its last connection.
    pub fn take_over(&mut self, binary: &Path, name: &str) -> Result<()> {
        self.ensure_node(name)?;
        let old = self.process(name).cloned();
        let pid = |lab: &Self| lab.node_status(name).ok().map(|status| status["pid"].clone());
        let old_pid = pid(self);
        self.start(name, name, self.run_command(binary, name).arg("--take-over"))?;
        let replaced = self.wait_for(name, || pid(self).is_some_and(|pid| Some(pid) != old_pid));
        if let (Err(_), Some(old)) = (&replaced, old) {
            self.record_process(old)?;
        }
        replaced
    }

    pub(crate) fn ensure_node(&self, node: &str) -> Result<()> {
        let nodes = Vec::from_iter(self.plan().nodes());
        let names = nodes.join(", ");
        ensure!(nodes.contains(&node), "the lab has no node `{node}`\nhelp:  it has {names}");
        Ok(())
    }

    /// Applies `section.key=value` to a node's file. The node is not told.
    pub(crate) fn change_setting(&self, node: &str, setting: &str) -> Result<()> {
        let file = self.folder().join(format!("{node}.toml"));
        let mut config: Table = fs::read_to_string(&file)?.parse()?;
        self.apply(&mut config, node, &format!("{node}:{setting}"))?;
        Ok(fs::write(file, config.to_string())?)
    }

    pub fn wait_until_linked(&self, node: &str) -> Result<()> {
        self.wait_for(node, || {
            let status = self.node_status(node).unwrap_or_default();
            let are_up = |peers: &Vec<Json>| peers.iter().all(|peer| peer["up"] == true);
            status["directory_up"] != false && status["peers"].as_array().is_some_and(are_up)
        })
    }

    /// Waits for `is_ready`. Fails with the end of the log if the lab's programs end or take too long.
    pub(crate) fn wait_for(&self, process: &str, is_ready: impl Fn() -> bool) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while !is_ready() {
            // Others may have been ended on purpose, or replaced by another command.
            let latest = Self::open(self.name())?;
            let mut ended = latest.processes().iter().filter(|other| !other.is_running());
            if let Some(ended) = ended.find(|ended| ended.name == process || !ended.was_stopped) {
                return Err(self.failure(&ended.name, "has ended"));
            }
            ensure!(Instant::now() <= deadline, self.failure(process, "did not get ready"));
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Says `what` of a program, with the end of its log.
    pub(crate) fn failure(&self, process: &str, what: &str) -> anyhow::Error {
        let log = fs::read_to_string(self.log_file(process)).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(10)..].join("\n");
        anyhow!("{process} {what}. Its log ends:\n{end}")
    }

    /// What a node's admin port says of it.
    pub fn node_status(&self, node: &str) -> Result<Json> {
        let token = fs::read_to_string(self.folder().join(TOKEN_FILE))?;
        let body = client::get_with_token(&self.namespace(node)?, ADMIN, "/api/v1/status", &token)?;
        Ok(serde_json::from_slice(&body)?)
    }

    fn config(&self, options: &Options, index: usize, name: &str) -> Table {
        let plan = self.plan();
        let cluster_address = |node: usize| {
            let address =
                plan.borders.get(node).map_or(plan.origin_address, |border| border.backbone);
            SocketAddr::from((address.v4, CLUSTER_PORT)).to_string()
        };
        let peer = |(other, name): (usize, &str)| {
            let hops = options.topology.hops(index, other);
            toml! { name = name address = (cluster_address(other)) hops = hops }
        };
        let peers: Vec<Table> =
            plan.numbered_nodes().filter(|(other, _)| *other != index).map(peer).collect();
        let services = plan.border(name).map(|border| [border.service, Dual::ANYCAST]);
        let services = || services.into_iter().flatten().flat_map(Dual::both);
        let [listen, secure]: [Vec<String>; 2] = [80, 443]
            .map(|port| services().map(|ip| SocketAddr::new(ip, port).to_string()).collect());
        let role = if listen.is_empty() { "origin" } else { "border" };
        let on_net: Vec<String> = Dual::CUSTOMER.both().map(|ip| ip.to_string()).into();
        let origin = format!("http://{}:{}", plan.origin_address.v4, origin::PORT);
        let mut config = toml! {
            peer = peers

            [node]
            name = name
            role = role
            listen = listen
            public_interface = PUBLIC_INTERFACE
            workers = 1
            state_dir = "state"
            pin_dir = (keeper::PINS)

            [cluster]
            listen = (cluster_address(index))
            secret_file = "cluster.key"
            summary_interval = "100ms"
            directory = (format!("redis://{}:{REDIS_PORT}", plan.origin_address.v4))

            [[site]]
            hosts = ["*"]
            origin = origin
            agent = (plan.origin.as_str())

            [forwarding]
            on_net = on_net

            [admin]
            listen = (ADMIN.to_string())
            token_file = TOKEN_FILE
            read_only_token_file = READ_ONLY_TOKEN_FILE
        };
        if let Some(site) = config["site"][0].as_table_mut().filter(|_| !secure.is_empty()) {
            site.extend(toml! { cert_file = (certificates::CHAIN) key_file = (certificates::KEY) });
            config.extend(toml! { [tls] listen = secure });
        }
        config
    }

    /// Applies `[NODE:]section.key=value`. In a list of sections, it applies to each.
    fn apply(&self, config: &mut Table, node: &str, setting: &str) -> Result<()> {
        const FORM: &str = "expected [NODE:]section.key=value, such as forwarding.threshold=5";
        let (path, value) = setting.split_once('=').context(FORM)?;
        let (only, path) = path.split_once(':').unwrap_or((node, path));
        ensure!(self.plan().nodes().any(|known| known == only), "the lab has no node `{only}`");
        let (section, key) = path.trim().split_once('.').context(FORM)?;
        let value = value.trim().parse().unwrap_or_else(|_| Value::from(value.trim()));
        if only != node || (section == "tls" && !config.contains_key("tls")) {
            return Ok(());
        }
        let sections = match config.entry(section).or_insert(Table::new().into()) {
            Value::Array(sections) => sections.as_mut_slice(),
            section => std::slice::from_mut(section),
        };
        for section in sections.iter_mut().filter_map(Value::as_table_mut) {
            section.insert(key.into(), value.clone());
        }
        Ok(())
    }
}
