//! A bad stretch of cable, as a process, since not every kernel has netem. A filter sends one
//! direction's frames to a tap device, and this puts them back late, changed or not at all.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::{IpNumber, Ipv4Header, Ipv6Header, LaxNetSlice, LaxSlicedPacket};
use ipnet::IpNet;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, ppoll};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::{Deserialize, Serialize};

use super::run_tool;
use crate::sys;

pub(super) const READY: &str = "the wire is in place";
const ETHERNET_LEN: usize = 14;
/// How long frames may queue for a limited rate. Later ones are dropped.
const MAX_QUEUE: Duration = Duration::from_millis(100);
/// How far a reordered frame falls behind.
const REORDER_BY: Duration = Duration::from_millis(3);
/// A longer frame has no room for options.
const MAX_WITH_OPTIONS: usize = 1400;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Impairment {
    /// A share, as `reorder` is.
    pub loss: f64,
    pub delay: Duration,
    /// Up to this much more delay. It keeps frames in order.
    pub jitter: Duration,
    pub reorder: f64,
    pub bits_per_second: Option<f64>,
    /// Drop up to this many frames of each connection's first burst of data.
    pub drop_first: u32,
    /// A priority tag, which any host takes.
    pub vlan: bool,
    /// IPv4 options, or an IPv6 extension header.
    pub ip_options: bool,
    /// If given, only packets from and to these are impaired.
    pub from: Vec<IpNet>,
    pub to: Vec<IpNet>,
    pub seed: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Splice {
    pub interface: String,
    pub is_ingress: bool,
}

impl Splice {
    pub fn hook(&self) -> &'static str {
        if self.is_ingress { "ingress" } else { "egress" }
    }
}

/// The process's `main`, in the namespace of the splice.
pub fn run(orders: &str) -> Result<()> {
    let (splice, impairment): (Splice, Impairment) = serde_json::from_str(orders)?;
    let (interface, hook) = (&splice.interface, splice.hook());
    let name = format!("{hook}{}", if_nametoindex(interface.as_str())?);
    let mut tap = sys::create_tap(&name)?;
    let mut output =
        if splice.is_ingress { tap.try_clone()? } else { sys::frame_writer(interface)? };
    let address = std::fs::read_to_string(format!("/sys/class/net/{interface}/address"))?;
    let options = format!("address {} txqueuelen 20000 addrgenmode none", address.trim());
    run_tool("ip", &format!("link set {name} {options}"))?;
    run_tool("ip", &format!("link set {name} up"))?;
    run_tool("tc", &format!("qdisc replace dev {interface} clsact"))?;
    // ARP and neighbour discovery are left alone.
    for test in [
        "prio 1 protocol ip u32 match u32 0 0",
        "prio 2 protocol ipv6 u32 match ip6 protocol 6 0xff",
    ] {
        let action = format!("action mirred egress redirect dev {name}");
        run_tool("tc", &format!("filter add dev {interface} {hook} {test} {action}"))?;
    }
    println!("{READY}");
    let (mut wire, mut frame) = (Wire::new(impairment), vec![0; 1 << 16]);
    loop {
        let first = wire.frames.keys().next();
        let wait = first.map(|(due, _)| due.saturating_duration_since(Instant::now()).into());
        ppoll(&mut [PollFd::new(tap.as_fd(), PollFlags::POLLIN)], wait, None)?;
        for _ in 0..64 {
            match tap.read(&mut frame) {
                Ok(len) => wire.take(&frame[..len], Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error.into()),
            }
        }
        while let Some(next) =
            wire.frames.first_entry().filter(|next| next.key().0 <= Instant::now())
        {
            // A frame that the link refuses is lost, as on any link.
            let _ = output.write(&next.remove());
        }
    }
}

struct Wire {
    impairment: Impairment,
    random: Pcg64Mcg,
    /// By when each is due, and then by arrival.
    frames: BTreeMap<(Instant, u64), Vec<u8>>,
    taken: u64,
    /// When the limited rate has room again, and when the last frame in order is due.
    free_at: Instant,
    last_due: Instant,
    /// By destination port: when its first data came, and how many frames have been dropped.
    starts: BTreeMap<u16, (Instant, u32)>,
}

impl Wire {
    fn new(impairment: Impairment) -> Self {
        let (random, now) = (Pcg64Mcg::seed_from_u64(impairment.seed), Instant::now());
        Self {
            impairment,
            random,
            frames: BTreeMap::new(),
            taken: 0,
            free_at: now,
            last_due: now,
            starts: BTreeMap::new(),
        }
    }

    fn take(&mut self, frame: &[u8], now: Instant) {
        self.taken += 1;
        let Some(packet) =
            LaxSlicedPacket::from_ethernet(frame).ok().filter(|packet| self.concerns(packet))
        else {
            return drop(self.frames.insert((now, self.taken), frame.into()));
        };
        let is_early = self.is_among_first(&packet, now);
        let Impairment { loss, delay, jitter, reorder, bits_per_second, vlan, ip_options, .. } =
            self.impairment;
        if is_early || self.random.random::<f64>() < loss || self.free_at > now + MAX_QUEUE {
            return;
        }
        let sending = bits_per_second.map_or(0.0, |rate| frame.len() as f64 * 8.0 / rate);
        self.free_at = self.free_at.max(now) + Duration::from_secs_f64(sending);
        self.last_due =
            self.last_due.max(self.free_at + delay + jitter.mul_f64(self.random.random()));
        let due = self.last_due
            + if self.random.random::<f64>() < reorder { REORDER_BY } else { Duration::ZERO };
        let mut frame =
            ip_options.then(|| with_options(frame)).flatten().unwrap_or_else(|| frame.into());
        if vlan {
            frame.splice(12..12, [0x81, 0x00, 0x20, 0x00]);
        }
        self.frames.insert((due, self.taken), frame);
    }

    fn concerns(&self, packet: &LaxSlicedPacket<'_>) -> bool {
        let (from, to): (IpAddr, IpAddr) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            _ => return false,
        };
        let fits = |networks: &[IpNet], address: IpAddr| {
            networks.is_empty() || networks.iter().any(|network| network.contains(&address))
        };
        fits(&self.impairment.from, from) && fits(&self.impairment.to, to)
    }

    fn is_among_first(&mut self, packet: &LaxSlicedPacket<'_>, now: Instant) -> bool {
        const WINDOW: Duration = Duration::from_millis(50);
        let Some(etherparse::TransportSlice::Tcp(tcp)) = &packet.transport else { return false };
        if self.impairment.drop_first == 0 || tcp.payload().is_empty() {
            return false;
        }
        let (started, dropped) = self.starts.entry(tcp.destination_port()).or_insert((now, 0));
        *dropped = dropped.saturating_add(1);
        *dropped <= self.impairment.drop_first && now - *started < WINDOW
    }
}

/// Eight bytes that mean nothing: no-ops in IPv4, and padded destination options in IPv6.
fn with_options(frame: &[u8]) -> Option<Vec<u8>> {
    let (ethernet, packet) =
        frame.split_at_checked(ETHERNET_LEN).filter(|_| frame.len() <= MAX_WITH_OPTIONS)?;
    if let Ok((mut header, payload)) = Ipv4Header::from_slice(packet) {
        (header.options, header.total_len) =
            ([1; 8].into(), header.total_len + 8 - header.options.len() as u16);
        header.header_checksum = header.calc_header_checksum();
        return Some([ethernet, &header.to_bytes(), payload].concat());
    }
    let (mut header, payload) = Ipv6Header::from_slice(packet).ok()?;
    let next = std::mem::replace(&mut header.next_header, IpNumber::IPV6_DESTINATION_OPTIONS);
    let options = [next.0, 0, 1, 4, 0, 0, 0, 0];
    header.payload_length += 8;
    Some([ethernet, &header.to_bytes(), &options, payload].concat())
}
