//! `offramp lab fault`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use ipnet::IpNet;
use offramp_netns::Lab;
use offramp_netns::faults::{
    CLIENT_OPTIONS, HostFault, Impairment, Misbehaviour, NodeFault, Stack,
};

use crate::print;
use crate::values::{rate, share, time};

#[derive(Subcommand)]
pub enum Fault {
    /// Impair a link, in place of any earlier impairment. `lab status` lists the links
    Link(Link),
    /// Have a node's upstream drop what it sends under other borders' addresses
    BlackHole { node: String },
    /// Delete a link and make it again, plain or with devices on it
    Rebuild {
        /// One end, such as `east`
        a: String,
        /// The other, such as `internet` or `core1`
        b: String,
        #[command(flatten)]
        stack: Stack,
    },
    /// Give a node's host what real ones have
    Host { node: String, what: HostFault },
    /// Kill, hang, resume, restart or replace a node
    Node { node: String, what: NodeFault },
    /// Set what a client host's TCP offers
    Client(Client),
    /// Make one download as an odd client would, and check its body
    Download(Download),
    /// Undo every fault
    Clear,
}

#[derive(Args)]
pub struct Link {
    /// One end, such as `client` or `dc`
    a: String,
    /// The other, such as `internet` or `hub`
    b: String,
    /// Only what A sends to B
    #[arg(long)]
    one_way: bool,
    /// Lose this share of packets, such as 2%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    loss: f64,
    /// Lose all
    #[arg(long, conflicts_with = "loss")]
    cut: bool,
    /// In each direction
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = time)]
    delay: Duration,
    /// Up to this much more delay
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = time)]
    jitter: Duration,
    /// Hold this share of packets back by 3 ms
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    reorder: f64,
    /// Such as 20mbit
    #[arg(long, value_parser = rate)]
    rate: Option<f64>,
    /// Lose up to N packets of each connection's first burst of data
    #[arg(long, value_name = "N", default_value_t = 0)]
    drop_first: u32,
    /// Of A's end
    #[arg(long, value_parser = clap::value_parser!(u16).range(1280..=9000))]
    mtu: Option<u16>,
    /// Add a VLAN tag
    #[arg(long)]
    vlan: bool,
    /// Add IPv4 options or an IPv6 extension header
    #[arg(long)]
    ip_options: bool,
    /// Only packets from this prefix
    #[arg(long, value_name = "PREFIX")]
    from: Vec<IpNet>,
    /// Only packets to this prefix
    #[arg(long, value_name = "PREFIX")]
    to: Vec<IpNet>,
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(Args)]
pub struct Client {
    #[arg(default_value = "client")]
    host: String,
    #[arg(long)]
    no_timestamps: bool,
    #[arg(long)]
    no_sack: bool,
    #[arg(long)]
    no_window_scaling: bool,
    /// Ask for ECN
    #[arg(long)]
    ecn: bool,
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("how").required(true).args(["half_close", "abort", "reuse_port", "stall"]))]
pub struct Download {
    #[arg(default_value = "/dynamic/20MB/sample")]
    path: String,
    #[arg(long, default_value = "client")]
    host: String,
    /// Close the sending side after the request
    #[arg(long)]
    half_close: bool,
    /// Reset the connection after the head
    #[arg(long)]
    abort: bool,
    /// Abort, and at once ask again from the same port
    #[arg(long)]
    reuse_port: bool,
    /// Read nothing for this long after the head
    #[arg(long, value_name = "TIME", value_parser = time)]
    stall: Option<Duration>,
}

impl Fault {
    pub fn execute(self, lab: &mut Lab) -> Result<()> {
        let binary = &std::env::current_exe()?;
        match self {
            Self::Link(link) => link.execute(lab, binary),
            Self::BlackHole { node } => lab.filter_borrowed_sources(binary, &node),
            Self::Rebuild { a, b, stack } => lab.rebuild_link(&a, &b, stack),
            Self::Host { node, what } => lab.fault_host(binary, &node, what),
            Self::Node { node, what } => lab.fault_node(binary, &node, what),
            Self::Client(Client { host, no_timestamps, no_sack, no_window_scaling, ecn }) => {
                let [timestamps, sack, scaling] =
                    [no_timestamps, no_sack, no_window_scaling].map(|is_off| u8::from(!is_off));
                let values = [timestamps, sack, scaling, 2 - u8::from(ecn)];
                let mut options = CLIENT_OPTIONS.into_iter().zip(values);
                options.try_for_each(|((option, _), value)| lab.set_sysctl(&host, option, value))
            }
            Self::Download(Download { path, host, half_close, abort, stall, .. }) => {
                let how = match stall {
                    Some(time) => Misbehaviour::Stall(time),
                    None if half_close => Misbehaviour::HalfClose,
                    None if abort => Misbehaviour::Abort,
                    None => Misbehaviour::ReusePort,
                };
                let status = lab.misbehave(&host, &path, how)?;
                print(format_args!("{}: {status}", if abort { "aborted" } else { "intact" }));
                Ok(())
            }
            Self::Clear => lab.clear_faults(binary),
        }
    }
}

impl Link {
    fn execute(self, lab: &mut Lab, binary: &std::path::Path) -> Result<()> {
        let Self { a, b, delay, jitter, seed, .. } = self;
        ensure!(delay + jitter <= Duration::from_secs(60), "a delay can be a minute at most");
        self.mtu.into_iter().try_for_each(|mtu| lab.set_mtu(&a, &b, mtu))?;
        let impairment = Impairment {
            loss: if self.cut { 1.0 } else { self.loss },
            delay,
            jitter,
            reorder: self.reorder,
            bits_per_second: self.rate,
            drop_first: self.drop_first,
            vlan: self.vlan,
            ip_options: self.ip_options,
            from: self.from,
            to: self.to,
            seed,
        };
        lab.impair(binary, &a, &b, &impairment)?;
        if self.one_way {
            lab.heal(&b, &a)
        } else {
            lab.impair(binary, &b, &a, &Impairment { seed: !seed, ..impairment })
        }
    }
}
