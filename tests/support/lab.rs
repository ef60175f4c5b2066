//! A lab for one test.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::ops::{Deref, DerefMut};
use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use offramp_netns::origin::{self, Origin};
use offramp_netns::{Lab, LinkBytes, Options};
use offramp_sim::topology::Topology;
use serde_json::Value;

use super::http::{Connection, Message};
use super::http2::Http2;
use super::{BINARY, succeeded, wait_until};

pub struct TestLab(pub Lab);

pub fn unique_name() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("test-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::SeqCst))
}

/// Unless a test says otherwise, no measurement bears on a decision.
const PREDICTABLE: [&str; 2] = ["forwarding.threshold=2", "forwarding.router=nearest"];

/// The built-in topology: `north` and `south` are 2 hops from `east`, `dc` 3 and `west` 4.
pub fn options(settings: &[&str]) -> Options {
    Options {
        name: unique_name(),
        binary: BINARY.into(),
        topology: Topology::built_in().unwrap(),
        origin: Origin::BuiltIn,
        root: None,
        settings: PREDICTABLE.iter().chain(settings).map(|setting| setting.to_string()).collect(),
    }
}

fn wire_small(options: &Options) -> Lab {
    let mut lab = Lab::wire(options).unwrap();
    for border in ["west", "north", "south"] {
        if !options.settings.iter().any(|setting| setting.starts_with(&format!("{border}:"))) {
            lab.vacate(border).unwrap();
        }
    }
    lab
}

impl TestLab {
    pub fn up(settings: &[&str]) -> Self {
        Self(Lab::up(&options(settings)).unwrap())
    }

    /// A lab whose origin is the mock that `start` makes on the given listener.
    pub fn with_origin<T>(settings: &[&str], start: impl FnOnce(TcpListener) -> T) -> (Self, T) {
        let options = options(settings);
        Self::start_with_origin(Lab::wire(&options).unwrap(), &options, start)
    }

    /// The same network, with nodes only on `east`, `dc` and the borders that a setting names.
    /// Starting its nodes is most of what a short test costs.
    pub fn small(settings: &[&str]) -> Self {
        let options = options(settings);
        let mut lab = wire_small(&options);
        lab.start_origin(&options).unwrap();
        lab.start_nodes(&options).unwrap();
        Self(lab)
    }

    pub fn small_with_origin<T>(
        settings: &[&str],
        start: impl FnOnce(TcpListener) -> T,
    ) -> (Self, T) {
        let options = options(settings);
        Self::start_with_origin(wire_small(&options), &options, start)
    }

    fn start_with_origin<T>(
        mut lab: Lab,
        options: &Options,
        start: impl FnOnce(TcpListener) -> T,
    ) -> (Self, T) {
        let listener =
            lab.namespace("dc").unwrap().run(|| TcpListener::bind(("0.0.0.0", origin::PORT)));
        let mock = start(listener.unwrap().unwrap());
        lab.start_nodes(options).unwrap();
        (Self(lab), mock)
    }

    pub fn service(&self, border: &str, v6: bool) -> IpAddr {
        self.plan().border(border).unwrap().service.both()[usize::from(v6)]
    }

    pub fn connect_from(&self, host: &str, to: IpAddr) -> Connection {
        Connection::new(
            self.namespace(host)
                .unwrap()
                .run(|| TcpStream::connect(SocketAddr::new(to, 80)))
                .unwrap()
                .unwrap(),
        )
    }

    /// From a border's clients to that border.
    pub fn connect(&self, border: &str) -> Connection {
        self.connect_from(&format!("client-{border}"), self.service(border, false))
    }

    /// Runs curl at `east`'s clients, against a border. Returns each response with its body decoded.
    pub fn curl(&self, border: &str, flags: &str, urls: &[String]) -> Vec<Message> {
        let saved = |index: usize| format!("{border}.{index}");
        let urls: String = urls
            .iter()
            .zip(0..)
            .map(|(url, index)| format!(" -o {} '{url}'", saved(index)))
            .collect();
        let heads = self.shell("client", &format!("rm -f {border}.[0-9]*; curl -sSk -D - --path-as-is --max-time 30 --connect-to ::{}: {flags}{urls}", self.service(border, false)));
        let message = |(head, index): (&str, usize)| {
            let (first_line, fields) = head.split_once("\r\n").unwrap();
            let fields = fields
                .lines()
                .filter_map(|line| line.split_once(':'))
                .map(|(name, value)| (name.to_lowercase(), value.trim().into()));
            let body = std::fs::read(self.folder().join(saved(index))).unwrap_or_default();
            Message {
                first_line: first_line.replace("HTTP/2 ", "HTTP/2.0 "),
                fields: fields.collect(),
                body,
                trailers: Vec::new(),
            }
        };
        heads.split_terminator("\r\n\r\n").zip(0..).map(message).collect()
    }

    /// From `east`'s clients.
    pub fn http2(&self) -> Http2 {
        let to = SocketAddr::new(self.service("east", false), 443);
        self.namespace("client").unwrap().run(|| Http2::to(to)).unwrap()
    }

    /// Gets an object on a new connection, checks it, and returns who served it and how.
    pub fn get(&self, border: &str, path: &str) -> String {
        self.connect(border).get(path).intact(path)
    }

    /// Has `holder`, whose threshold must be 0, store an object, and waits until `east` knows.
    pub fn store(&self, holder: &str, path: &str) {
        let objects = self.known_objects(holder);
        assert_eq!(self.get(holder, path), format!("{holder} fetch"));
        wait_until("the summary arrives", || self.known_objects(holder) > objects);
    }

    /// How many objects `east` believes that `holder` has.
    pub fn known_objects(&self, holder: &str) -> u64 {
        self.peer_status("east", holder)["objects"].as_u64().unwrap()
    }

    pub fn peer_status(&self, node: &str, peer: &str) -> Value {
        self.status(node)["peers"]
            .as_array()
            .unwrap()
            .iter()
            .find(|status| status["name"] == peer)
            .unwrap()
            .clone()
    }

    pub fn status(&self, node: &str) -> Value {
        self.node_status(node).unwrap()
    }

    /// Checks a count in the status of `east`. A request counts only once its response has ended
    /// there, which can be after the client has it.
    pub fn assert_counts(&self, group: &str, name: &str, expected: u64) {
        let count = || self.status("east")[group][name].as_u64();
        wait_until(&format!("{group}.{name} is {expected}"), || count() >= Some(expected));
        assert_eq!(count(), Some(expected), "{group}.{name}");
    }

    /// What `east` says of the next request for `path` from its own clients.
    pub fn explain(&self, path: &str) -> Value {
        let line = format!(
            "$OFFRAMP ctl -c east.toml --json explain 'http://lab.example{path}' --client 198.18.0.2"
        );
        serde_json::from_str(&self.shell("east", &line)).unwrap()
    }

    /// Runs `offramp lab fault`.
    #[track_caller]
    pub fn fault(&self, line: &str) -> String {
        succeeded(super::offramp(
            &[&["lab", "--name", self.name(), "fault"], &line.split(' ').collect::<Vec<_>>()[..]]
                .concat(),
        ))
    }

    /// Each way, for `east`'s clients and between `east` and every other node.
    pub fn delay(&self, client: &str, backbone: &str) {
        self.fault(&format!("link client internet --delay {client}"));
        self.delay_backbone(backbone);
    }

    pub fn delay_backbone(&self, each_way: &str) {
        for router in ["core1", "core4"] {
            self.fault(&format!("link east {router} --delay {each_way}"));
        }
    }

    /// Waits until `east` has measured that much to the agent. It pings more often while it makes offers.
    pub fn await_round_trip(&self, millis: f64) {
        wait_until("the round trip is known", || {
            self.get("east", "/dynamic/1KB/a");
            self.peer_status("east", "dc")["rtt_ms"].as_f64().unwrap() >= millis
        });
    }

    /// One of a host's kernel counters, as `nstat` names them.
    pub fn counter(&self, host: &str, name: &str) -> u64 {
        let shown: Value =
            serde_json::from_str(&self.shell(host, &format!("nstat -asjz {name}"))).unwrap();
        shown["kernel"][name].as_u64().unwrap()
    }

    /// The bytes that `work` puts on the busiest backbone link.
    pub fn busiest_link(&self, work: impl FnOnce()) -> u64 {
        let before = self.link_bytes().unwrap();
        work();
        self.busiest_link_since(&before)
    }

    pub fn busiest_link_since(&self, before: &[LinkBytes]) -> u64 {
        self.assert_settles();
        let links = before
            .iter()
            .zip(self.link_bytes().unwrap())
            .filter(|(link, _)| link.kind == offramp_netns::LinkKind::Backbone);
        links.map(|(old, new)| new.sent + new.returned - old.sent - old.returned).max().unwrap()
    }

    /// Checks that a file in the lab's folder ends with the object at `path`. Returns what precedes that.
    #[track_caller]
    pub fn assert_saved(&self, file: &str, path: &str) -> String {
        let (saved, body) = (
            std::fs::read(self.folder().join(file)).unwrap(),
            offramp_netns::content::Content::at(path).unwrap().bytes(0, usize::MAX),
        );
        String::from_utf8_lossy(
            saved
                .strip_suffix(&body[..])
                .unwrap_or_else(|| panic!("{file} has {} wrong bytes", saved.len())),
        )
        .into()
    }

    /// Ends one of the lab's programs, and waits until it is gone.
    pub fn stop(&self, process: &str, how: nix::sys::signal::Signal) {
        super::signal(self.pid(process), how);
        wait_until("it stops", || {
            !self
                .latest()
                .processes()
                .iter()
                .any(|other| other.name == process && other.is_running())
        });
    }

    /// Changes a node's file, and has the node take that up.
    pub fn reload(&self, node: &str, change: impl FnOnce(String) -> String) {
        let (file, reloads) = (self.folder().join(format!("{node}.toml")), || {
            self.log(node).matches("reloaded the config").count()
        });
        let before = reloads();
        std::fs::write(&file, change(std::fs::read_to_string(&file).unwrap())).unwrap();
        super::signal(self.pid(node), nix::sys::signal::Signal::SIGHUP);
        wait_until("it reloads", || reloads() > before);
    }

    pub fn pid(&self, process: &str) -> u32 {
        self.latest().processes().iter().find(|running| running.name == process).unwrap().pid
    }

    /// With the links and processes that `lab fault` has added.
    pub fn latest(&self) -> Lab {
        Lab::open(self.name()).unwrap()
    }

    pub fn log(&self, process: &str) -> String {
        std::fs::read_to_string(self.log_file(process)).unwrap()
    }

    /// The whole lines of a node's access log, which must be JSON on its standard output.
    pub fn records(&self, node: &str) -> Vec<Value> {
        let log = self.log(node);
        let lines = log.split_inclusive('\n').filter(|line| line.starts_with('{'));
        lines.filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Runs a shell command on a host, in the lab's folder.
    pub fn try_shell(&self, host: &str, line: &str) -> Output {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("PATH=$PATH:/usr/sbin:/sbin; {line}")]).env("OFFRAMP", BINARY);
        command.current_dir(self.folder()).stdout(Stdio::piped()).stderr(Stdio::piped());
        self.spawn(host, &mut command).unwrap().wait_with_output().unwrap()
    }

    #[track_caller]
    pub fn shell(&self, host: &str, line: &str) -> String {
        succeeded(self.try_shell(host, line))
    }

    /// Waits until no node has a connection, a guest or a flow.
    pub fn assert_settles(&self) {
        self.settle().unwrap();
        self.plan().nodes().for_each(|node| assert_eq!(self.status(node)["flows"], 0, "{node}"));
    }
}

impl Deref for TestLab {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl DerefMut for TestLab {
    fn deref_mut(&mut self) -> &mut Lab {
        &mut self.0
    }
}

impl Drop for TestLab {
    fn drop(&mut self) {
        for node in self.plan().nodes().filter(|_| std::thread::panicking()) {
            let log = std::fs::read_to_string(self.log_file(node)).unwrap_or_default();
            let notable: Vec<&str> = log.lines().filter(|line| !line.contains(" INFO ")).collect();
            eprintln!(
                "--- {node}: {:?}\n{}",
                self.node_status(node).map(|status| status.to_string()),
                notable.join("\n")
            );
        }
    }
}
