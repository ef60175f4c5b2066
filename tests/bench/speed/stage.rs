//! A lab whose origin is nginx, and in which servers are started.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::User;
use offramp_netns::{Lab, Options, content};
use tempfile::TempDir;

use crate::access_log::AccessLog;
use crate::browser::Protocol;
use crate::servers::{Kind, Server, Setup};
use crate::support::http::Connection;
use crate::support::lab::TestLab;
use crate::support::{succeeded, wait_until};
use crate::{meter, tls};

const ORIGIN_PORT: u16 = 8080;

pub struct Stage {
    pub lab: TestLab,
    /// For the origin and the load, as taskset takes them.
    pub cores: &'static str,
    files: TempDir,
    next_port: u16,
}

impl Stage {
    /// No node runs yet. The origin has the objects at `paths`.
    pub fn new(
        options: &Options,
        paths: impl IntoIterator<Item = String>,
        cores: &'static str,
    ) -> Self {
        let lab = Lab::wire(options).unwrap();
        lab.write_configs(options).unwrap();
        let files = tempfile::tempdir().unwrap();
        // Some servers run as `nobody`.
        fs::set_permissions(files.path(), Permissions::from_mode(0o755)).unwrap();
        let mut stage = Self { lab: TestLab(lab), cores, files, next_port: 8100 };
        tls::write_certificate(&stage);
        let www = stage.file("www");
        for path in paths {
            content::write_file(&www, &path).unwrap();
        }
        stage.lab.shell("dc", "echo 20000 65535 > /proc/sys/net/ipv4/ip_local_port_range");
        let setup = Setup { cores, has_log: false, keep_alive: 600, ..Setup::LOOPBACK };
        let site = format!("root {};\n{}", www.display(), include_str!("configs/origin.conf"));
        stage.launch(Kind::Nginx, setup, ORIGIN_PORT, &site);
        stage
    }

    /// A path in a folder that goes with the stage.
    pub fn file(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    pub fn start(&mut self, kind: Kind, setup: Setup) -> Server {
        let more = if kind == Kind::Nginx { include_str!("configs/proxy.conf") } else { "" };
        self.start_with(kind, setup, more)
    }

    /// `more` goes into the config's template, or among Varnish's flags.
    pub fn start_with(&mut self, kind: Kind, setup: Setup, more: &str) -> Server {
        let port = self.take_port();
        self.launch(kind, setup, port, more)
    }

    /// Offramp with one peer. Loopback cannot be steered, so the two share only their copies.
    pub fn start_linked(&mut self, setup: Setup) -> Server {
        let [port, other] = [self.take_port(), self.take_port()];
        let key = self.lab.folder().join("cluster.key");
        let cluster = |own: u16, peer: u16| {
            format!(
                "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:1{own}'\nsecret_file = {key:?}\n\
                 [[peer]]\nname = 'edge-{peer}'\naddress = '127.0.0.1:1{peer}'\n"
            )
        };
        let aside = Setup { cores: self.cores, ..setup };
        self.launch(Kind::Offramp, aside, other, &cluster(other, port));
        let server = self.launch(Kind::Offramp, setup, port, &cluster(port, other));
        wait_until("they are linked", || self.lab.log(&process_name(port, 0)).contains("is up"));
        server
    }

    /// TLS is on the port after it.
    fn take_port(&mut self) -> u16 {
        self.next_port += 2;
        self.next_port
    }

    fn launch(&mut self, kind: Kind, setup: Setup, port: u16, more: &str) -> Server {
        let folder = self.file(&port.to_string());
        fs::create_dir(&folder).unwrap();
        let nobody = User::from_name("nobody").unwrap().unwrap();
        chown(&folder, Some(nobody.uid.as_raw()), None).unwrap();
        self.write_configs(kind, setup, port, &folder, more);

        let mut pids = Vec::new();
        for (index, line) in kind.commands(setup, port, &folder, more).iter().enumerate() {
            let name = process_name(port, index);
            let mut command = Command::new("taskset");
            command.args(["-c", setup.cores, "sh", "-c", &format!("exec {line}")]);
            self.lab.start(&name, setup.host, command.current_dir(&folder)).unwrap();
            pids.push(self.lab.pid(&name));
        }
        let log = AccessLog::new(folder.join("access.log"));
        let server = Server { kind, setup, pids, port, log };
        self.wait_for(&server);
        if kind == Kind::TrafficServer {
            // It binds its threads to cores of its own choice.
            let mut pin = Command::new("taskset");
            pin.args(["-apc", setup.cores, &server.pids[0].to_string()]);
            succeeded(pin.output().unwrap());
        }
        server
    }

    fn write_configs(&self, kind: Kind, setup: Setup, port: u16, folder: &Path, more: &str) {
        for file in ["site.pem", "site.pem.key"] {
            fs::copy(self.file(file), folder.join(file)).unwrap();
        }
        let files = meter::open_files().min(200_000);
        let log = if setup.has_log { "access.log combined buffer=64k flush=1s" } else { "off" };
        let values = [
            ("more", more.to_owned()),
            ("folder", folder.display().to_string()),
            ("www", self.file("www").display().to_string()),
            ("site", setup.site.into()),
            ("ip", setup.ip.to_string()),
            ("port", port.to_string()),
            ("tls_port", (port + 1).to_string()),
            ("origin", self.lab.plan().origin_address.v4.to_string()),
            ("workers", setup.workers.to_string()),
            ("memory", setup.memory_mib.to_string()),
            ("keep_alive", setup.keep_alive.to_string()),
            ("nginx_log", log.into()),
            ("files", files.to_string()),
            ("cached_files", (files * 3 / 4).to_string()),
            ("connections", (files.min(20_000) / 2 - 200).to_string()),
        ];
        for (file, template) in kind.configs() {
            let config = values.iter().fold(template.to_string(), |text, (name, value)| {
                text.replace(&format!("@{name}@"), value)
            });
            fs::write(folder.join(file), config).unwrap();
        }
    }

    /// Waits for an answer, since some servers listen before they are ready.
    fn wait_for(&self, server: &Server) {
        let is_open = |protocol| {
            let address = server.address(protocol);
            self.inside(server.setup.host, || TcpStream::connect(address).is_ok())
        };
        wait_until(&format!("{} listens", server.kind.name()), || {
            for process in self.lab.processes() {
                assert!(process.is_running(), "a server ended: {}", self.lab.log(&process.name));
            }
            is_open(Protocol::Plain) && (server.port == ORIGIN_PORT || is_open(Protocol::Tls))
        });
        self.connect(server.setup.host, server.address(Protocol::Plain)).get("/objects/none");
        if server.kind == Kind::Varnish {
            // varnishncsa misses what is served before it has attached.
            let log = self.file(&format!("{}/access.log", server.port));
            wait_until("varnishncsa writes", || {
                self.connect(server.setup.host, server.address(Protocol::Plain))
                    .get("/objects/none");
                fs::metadata(&log).is_ok_and(|file| file.len() > 0)
            });
        }
    }

    /// Runs `work` in a host's network.
    pub fn inside<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        self.lab.namespace(host).unwrap().run(work).unwrap()
    }

    pub fn connect(&self, host: &str, to: SocketAddr) -> Connection {
        Connection::new(self.inside(host, || TcpStream::connect(to)).unwrap())
    }

    /// Runs a client on the load's cores, and returns what it printed.
    pub fn run(&self, host: &str, program: &str, args: &[String]) -> String {
        let mut command = Command::new("taskset");
        command.args(["-c", self.cores, program]).args(args);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        succeeded(self.lab.spawn(host, &mut command).unwrap().wait_with_output().unwrap())
    }

    /// How many requests the origin gets while `work` runs.
    pub fn origin_requests<T>(&self, work: impl FnOnce() -> T) -> (usize, T) {
        let mut connection = self.connect("dc", ([127, 0, 0, 1], ORIGIN_PORT).into());
        let mut count = || -> usize {
            let status = connection.get("/status");
            let counts = status.text().lines().nth(2).unwrap();
            counts.split_whitespace().nth(2).unwrap().parse().unwrap()
        };
        let before = count();
        let outcome = work();
        // The second count includes the request for it.
        (count() - before - 1, outcome)
    }
}

fn process_name(port: u16, index: usize) -> String {
    format!("server-{port}-{index}")
}
