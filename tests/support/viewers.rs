//! Seeded viewers who mostly leave early: through Offramp, through nginx with its slice module, and
//! in the simulator.

use std::process::Command;

use offramp_netns::client::{Download, Viewing};
use offramp_netns::{Lab, installed, origin};
use offramp_sim::engine::{Engine, Settings};
use offramp_sim::topology::Topology;
use offramp_sim::workload::{View, Viewers};

use super::lab::{TestLab, options};
use super::wait_until;

/// As nginx's manual has it.
pub const NGINX_SLICES: &str = "slice 1m;
proxy_cache_key $uri$is_args$args$slice_range;
proxy_set_header Range $slice_range;
proxy_cache_lock on;";

const AT_ONCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Borders {
    /// Offramp with its default config.
    Default,
    /// Offramp at threshold 0.
    NoHandoffs,
    Nginx,
}

#[derive(Debug)]
pub struct Figures {
    pub backbone_byte_hops: u64,
    pub origin_requests: usize,
    /// By the agent's exit.
    pub origin_exit_bytes: u64,
    pub read_bytes: u64,
    /// From the request to the last byte that is read.
    pub mean_seconds: f64,
}

impl Borders {
    pub fn start(self) -> TestLab {
        match self {
            Self::Default => {
                TestLab::up(&["forwarding.threshold=auto", "forwarding.router=adaptive"])
            }
            Self::NoHandoffs => TestLab::up(&["forwarding.threshold=0"]),
            Self::Nginx => with_nginx(),
        }
    }
}

fn with_nginx() -> TestLab {
    let options = options(&[]);
    let mut lab = TestLab(Lab::wire(&options).unwrap());
    lab.start_origin(&options).unwrap();
    let origin = format!("{}:{}", lab.plan().origin_address.v4, origin::PORT);
    for border in lab.plan().borders.clone() {
        let (folder, address) = (lab.folder().join(&border.name), border.service.v4);
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"))
            .concat();
        let config = format!(
            "daemon off; user root; pid pid; events {{}}
            http {{
                access_log off; sendfile on; {temporary}
                proxy_cache_path cache keys_zone=films:16m inactive=1d max_size=10g use_temp_path=off;
                upstream origin {{ server {origin}; keepalive 16; }}
                server {{
                    listen {address}:80;
                    {NGINX_SLICES}
                    proxy_http_version 1.1; proxy_set_header Connection '';
                    add_header Cache-Status nginx;
                    location / {{ proxy_pass http://origin; proxy_cache films; }}
                }}
            }}"
        );
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(folder.join("nginx.conf"), config).unwrap();
        let mut command = Command::new(installed("nginx", "nginx-light").unwrap());
        command.arg("-p").arg(&folder).args(["-c", "nginx.conf", "-e", "stderr"]);
        lab.start(&border.name, &border.name, &mut command).unwrap();
        let namespace = lab.namespace(&border.name).unwrap();
        wait_until("nginx listens", || {
            namespace.run(|| std::net::TcpStream::connect((address, 80))).unwrap().is_ok()
        });
    }
    lab
}

/// Every byte that a viewer reads is checked.
pub fn watch(lab: &TestLab, viewers: Viewers) -> Figures {
    watch_in_crowds(lab, viewers, AT_ONCE)
}

pub fn watch_in_crowds(lab: &TestLab, viewers: Viewers, at_once: usize) -> Figures {
    let viewing = |View { access, read, .. }: View| {
        let path = format!("/objects/{}/{}", access.len, access.request.object);
        Viewing::new(
            Download { border: access.request.border.into(), path },
            Some((access.offset, access.end)),
            read,
        )
    };
    let viewings = Vec::from_iter(viewers.generate(lab.plan().borders.len()).map(viewing));
    let (before, mut seconds) = (lab.backbone_bytes().unwrap(), 0.0);
    lab.view_all(&viewings, at_once, |_, delivery| seconds += delivery.unwrap().took.as_secs_f64())
        .unwrap();
    Figures {
        backbone_byte_hops: lab.backbone_bytes().unwrap() - before,
        origin_requests: lab.log("origin-server").lines().count(),
        origin_exit_bytes: lab.exit_bytes().unwrap()["dc"],
        read_bytes: viewings.iter().map(|viewing| viewing.read).sum(),
        mean_seconds: seconds / viewings.len() as f64,
    }
}

/// The simulator's saving for the default config, against threshold 0.
pub fn simulated_saving(viewers: Viewers) -> f64 {
    let topology = Topology::built_in().unwrap();
    let settings = Settings::default();
    let [with, without] = [settings, settings.baseline()].map(|settings| {
        let mut engine = Engine::new(&topology, settings);
        viewers.generate(topology.borders().len()).for_each(|view| engine.access(&view.access));
        engine.outcome().backbone_byte_hops as f64
    });
    1.0 - with / without
}
