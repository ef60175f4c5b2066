//! The four proxies and their origin, each tuned for one core and with no access log.

use std::fs;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::process::Command;

use offramp_netns::{Lab, Options, content, installed};
use tempfile::TempDir;

use crate::support::http::Connection;
use crate::support::lab::TestLab;
use crate::support::{BINARY, wait_until};
use crate::{meter, wrk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Offramp,
    Nginx,
    HaProxy,
    Varnish,
}

pub const KINDS: [Kind; 4] = [Kind::Offramp, Kind::Nginx, Kind::HaProxy, Kind::Varnish];
pub const NAMES: [&str; 4] = ["Offramp", "nginx", "HAProxy", "Varnish"];

#[derive(Clone, Copy)]
pub struct Setup {
    pub host: &'static str,
    pub ip: IpAddr,
    pub cores: &'static str,
    pub workers: usize,
    pub memory_mib: usize,
    /// The objects do not fit in that.
    pub needs_disk: bool,
    /// Offramp is linked to another node.
    pub has_peer: bool,
}

impl Setup {
    /// The proxy has core 0, and leaves core 1 to the load and the origin.
    pub const LOOPBACK: Self = Self {
        host: "dc",
        ip: IpAddr::V4(std::net::Ipv4Addr::LOCALHOST),
        cores: "0",
        workers: 1,
        memory_mib: 1024,
        needs_disk: false,
        has_peer: false,
    };
}

pub struct Server {
    pub kind: Kind,
    pub pid: u32,
    pub host: &'static str,
    /// TLS is on the next port.
    pub address: SocketAddr,
}

/// A lab whose origin is nginx.
pub struct Stage {
    pub lab: TestLab,
    files: TempDir,
    next_port: u16,
}

impl Stage {
    /// No node runs yet. The origin has the objects at `paths`.
    pub fn new(
        options: &Options,
        paths: impl IntoIterator<Item = String>,
        origin_cores: &'static str,
    ) -> Self {
        let (lab, files) = (Lab::wire(options).unwrap(), tempfile::tempdir().unwrap());
        lab.write_configs(options).unwrap();
        paths
            .into_iter()
            .for_each(|path| content::write_file(&files.path().join("www"), &path).unwrap());
        let mut stage = Self { lab: TestLab(lab), files, next_port: 8100 };
        let setup = Setup { cores: origin_cores, ..Setup::LOOPBACK };
        let site = format!(
            "root {};{}",
            stage.files.path().join("www").display(),
            include_str!("configs/origin.conf")
        );
        stage.launch(Kind::Nginx, setup, 8080, &site);
        stage
    }

    pub fn start(&mut self, kind: Kind, setup: Setup) -> Server {
        self.next_port += 2;
        let port = self.next_port;
        match kind {
            Kind::Offramp if setup.has_peer => self.start_linked(setup, port),
            Kind::Offramp => self.launch(kind, setup, port, ""),
            _ => self.launch(kind, setup, port, include_str!("configs/proxy.conf")),
        }
    }

    /// Loopback cannot be steered, so the two nodes share only their copies.
    fn start_linked(&mut self, setup: Setup, port: u16) -> Server {
        self.next_port += 2;
        let (other, key) = (self.next_port, self.lab.folder().join("cluster.key"));
        let cluster = |own: u16, peer: u16| {
            format!(
                "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:1{own}'\nsecret_file = {key:?}\n\
                 [[peer]]\nname = 'edge-{peer}'\naddress = '127.0.0.1:1{peer}'\n"
            )
        };
        self.launch(Kind::Offramp, Setup { cores: "1", ..setup }, other, &cluster(other, port));
        let server = self.launch(Kind::Offramp, setup, port, &cluster(port, other));
        wait_until("they are linked", || self.lab.log(&format!("server-{port}")).contains("is up"));
        server
    }

    /// `more` goes into the config's template.
    fn launch(&mut self, kind: Kind, setup: Setup, port: u16, more: &str) -> Server {
        let Setup { host, ip, workers, memory_mib, .. } = setup;
        let folder = self.files.path().join(port.to_string());
        fs::create_dir(&folder).unwrap();
        let [chain, key] =
            ["site.pem", "site.key"].map(|file| fs::read(self.lab.folder().join(file)).unwrap());
        fs::write(folder.join("site.pem"), &chain).unwrap();
        fs::write(folder.join("site.pem.key"), key).unwrap();
        let (place, storage) = (
            folder.display(),
            if setup.needs_disk {
                "file,storage,2G".into()
            } else {
                format!("malloc,{memory_mib}M")
            },
        );
        let (program, flags, template) = match kind {
            Kind::Offramp => {
                (BINARY.into(), "run --config config".into(), include_str!("configs/offramp.toml"))
            }
            Kind::Nginx => (
                installed("nginx", "nginx-light").unwrap(),
                format!("-p {place} -c config -e stderr"),
                include_str!("configs/nginx.conf"),
            ),
            Kind::HaProxy => (
                installed("haproxy", "haproxy").unwrap(),
                "-db -f config".into(),
                include_str!("configs/haproxy.cfg"),
            ),
            Kind::Varnish => {
                let flags = format!(
                    "-F -j none -T none -n {place} -f {place}/config -a {ip}:{port} -s {storage} -p thread_pools=1 -p timeout_idle=600"
                );
                (
                    installed("varnishd", "varnish").unwrap(),
                    flags,
                    include_str!("configs/varnish.vcl"),
                )
            }
        };
        let values = [
            ("more", more.to_owned()),
            ("ip", ip.to_string()),
            ("port", port.to_string()),
            ("tls_port", (port + 1).to_string()),
            ("origin", self.lab.plan().origin_address.v4.to_string()),
            ("workers", workers.to_string()),
            ("memory", memory_mib.to_string()),
            ("files", meter::open_files().min(200_000).to_string()),
            ("cached_files", (meter::open_files().min(200_000) * 3 / 4).to_string()),
            ("connections", (meter::open_files().min(60_000) - 200).to_string()),
        ];
        let config = values.iter().fold(template.to_owned(), |text, (name, value)| {
            text.replace(&format!("@{name}@"), value)
        });
        fs::write(folder.join("config"), config).unwrap();

        let (name, mut command) = (format!("server-{port}"), Command::new("taskset"));
        command.args(["-c", setup.cores]).arg(program).args(flags.split(' ')).current_dir(&folder);
        self.lab.start(&name, host, &mut command).unwrap();
        let server =
            Server { kind, pid: self.lab.pid(&name), host, address: SocketAddr::new(ip, port) };
        wait_until("it listens", || {
            assert!(
                self.lab.processes().iter().all(|process| process.is_running()),
                "{}",
                self.lab.log(&name)
            );
            self.lab
                .namespace(host)
                .unwrap()
                .run(|| TcpStream::connect(server.address).is_ok())
                .unwrap()
        });
        server
    }

    pub fn connect(&self, host: &str, to: SocketAddr) -> Connection {
        Connection::new(
            self.lab.namespace(host).unwrap().run(|| TcpStream::connect(to)).unwrap().unwrap(),
        )
    }

    /// Gets each object through `server`, and checks every byte.
    pub fn check(&self, server: &Server, paths: &[String]) {
        std::thread::scope(|scope| {
            for share in paths.chunks(paths.len().div_ceil(wrk::CONNECTIONS / 4)) {
                let mut connection = self.connect(server.host, server.address);
                scope.spawn(move || {
                    share.iter().for_each(|path| drop(connection.get(path).intact(path)))
                });
            }
        });
    }

    pub fn check_tls(&self, server: &Server, path: &str) {
        let url = format!("https://{}:{}{path}", server.address.ip(), server.address.port() + 1);
        let said = self.lab.shell(
            server.host,
            &format!("curl -vk --http1.1 -H 'Host: lab.example' -o body {url} 2>&1"),
        );
        assert!(said.contains("TLS_AES_128_GCM_SHA256"), "{said}");
        assert_eq!(self.lab.assert_saved("body", path), "");
    }

    /// How many requests the origin has had, with this one.
    pub fn origin_requests(&self) -> f64 {
        let status = self.connect("dc", ([127, 0, 0, 1], 8080).into()).get("/status");
        status.text().lines().nth(2).unwrap().split_whitespace().nth(2).unwrap().parse().unwrap()
    }
}
