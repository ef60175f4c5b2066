//! The servers that are compared, and the files and commands that start each.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use offramp_netns::installed;

use crate::access_log::AccessLog;
use crate::browser::Protocol;
use crate::meter;
use crate::support::BINARY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Offramp,
    Nginx,
    HaProxy,
    /// With hitch for TLS, and varnishncsa for the log.
    Varnish,
    TrafficServer,
    /// It serves files, and is no peer: it marks what a server with no cache to consult can do.
    H2o,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Offramp, Self::Nginx, Self::HaProxy, Self::Varnish, Self::TrafficServer, Self::H2o];

    pub fn name(self) -> &'static str {
        match self {
            Self::Offramp => "Offramp",
            Self::Nginx => "nginx",
            Self::HaProxy => "HAProxy",
            Self::Varnish => "Varnish",
            Self::TrafficServer => "Traffic Server",
            Self::H2o => "h2o",
        }
    }

    /// Its name on the command line.
    pub fn word(self) -> String {
        self.name().to_lowercase().replace(' ', "")
    }

    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Offramp | Self::H2o)
    }

    /// Each file's name and template.
    pub fn configs(self) -> &'static [(&'static str, &'static str)] {
        macro_rules! files {
            ($folder:literal: $($name:literal),+) => {
                &[$(($name, include_str!(concat!($folder, "/", $name)))),+]
            };
        }
        match self {
            Self::Offramp => files!("configs": "offramp.toml"),
            Self::Nginx => files!("configs": "nginx.conf"),
            Self::HaProxy => files!("configs": "haproxy.cfg"),
            Self::Varnish => files!("configs": "varnish.vcl", "hitch.conf"),
            Self::TrafficServer => files!("configs/trafficserver":
                "runroot.yaml", "records.config", "remap.config", "logging.yaml", "ip_allow.yaml",
                "storage.config", "ssl_multicert.config"),
            Self::H2o => files!("configs": "h2o.conf"),
        }
    }

    /// Shell commands, to be run in `folder`. Varnish takes `more` as flags.
    pub fn commands(self, setup: Setup, port: u16, folder: &Path, more: &str) -> Vec<String> {
        let folder = folder.display();
        let line = |program: &str, package: &str, flags: &str| {
            format!("{} {flags}", installed(program, package).unwrap().display())
        };
        match self {
            Self::Offramp => vec![format!("'{BINARY}' run --config offramp.toml")],
            Self::Nginx => {
                vec![line("nginx", "nginx-light", &format!("-p {folder} -c nginx.conf -e stderr"))]
            }
            Self::HaProxy => vec![line("haproxy", "haproxy", "-db -f haproxy.cfg >> access.log")],
            Self::Varnish => {
                let Setup { ip, memory_mib, keep_alive, .. } = setup;
                let storage = match setup.needs_disk {
                    true => "file,storage,2G".into(),
                    false => format!("malloc,{memory_mib}M"),
                };
                // Each HTTP/2 connection and each stream takes a thread.
                let flags = format!(
                    "-F -j none -T none -n {folder}/varnish -f {folder}/varnish.vcl -s {storage} \
                     -a {ip}:{port} -a {folder}/varnish.sock,PROXY,mode=666 -p feature=+http2 \
                     -p thread_pools=1 -p thread_pool_min=200 -p thread_pool_max=10000 \
                     -p timeout_idle={keep_alive} {more}"
                );
                let log_flags = format!("-n {folder}/varnish -t off -a -w access.log");
                vec![
                    line("varnishd", "varnish", &flags),
                    line("varnishncsa", "varnish", &log_flags),
                    line("hitch", "hitch", "--config=hitch.conf"),
                ]
            }
            Self::TrafficServer => {
                let line = line("traffic_server", "trafficserver", &format!("--run-root={folder}"));
                // It looks its own name up at the start, and the lab has no name server to answer.
                vec![format!("env RES_OPTIONS=attempts:0 {line}")]
            }
            Self::H2o => vec![line("h2o", "h2o", "-c h2o.conf")],
        }
    }
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub host: &'static str,
    pub ip: IpAddr,
    /// For taskset.
    pub cores: &'static str,
    pub workers: usize,
    pub memory_mib: usize,
    /// The objects do not fit in that.
    pub needs_disk: bool,
    /// In seconds.
    pub keep_alive: u32,
    /// nginx writes an access log. The others always do.
    pub has_log: bool,
    /// The host pattern of Offramp's site.
    pub site: &'static str,
}

impl Setup {
    /// The server has core 0, and leaves core 1 to the load and the origin. The rest is Offramp's
    /// defaults.
    pub const LOOPBACK: Self = Self {
        host: "dc",
        ip: IpAddr::V4(Ipv4Addr::LOCALHOST),
        cores: "0",
        workers: 1,
        memory_mib: 256,
        needs_disk: false,
        keep_alive: 75,
        has_log: true,
        site: crate::browser::HOST,
    };
}

pub struct Server {
    pub kind: Kind,
    pub setup: Setup,
    /// One for each of its commands.
    pub pids: Vec<u32>,
    pub port: u16,
    pub log: AccessLog,
}

impl Server {
    pub fn address(&self, protocol: Protocol) -> SocketAddr {
        SocketAddr::new(self.setup.ip, self.port + u16::from(protocol != Protocol::Plain))
    }

    pub fn processes(&self) -> Vec<u32> {
        self.pids.iter().copied().flat_map(meter::family).collect()
    }

    /// Checks what holds of a whole run: it kept to its cores, and logged its requests.
    pub fn assert_fair(&self) {
        let name = self.kind.name();
        for cores in self.processes().into_iter().flat_map(meter::cores_of_threads) {
            assert_eq!(cores, self.setup.cores, "{name} has a thread on other cores");
        }
        self.log.assert_complete(name);
    }
}
