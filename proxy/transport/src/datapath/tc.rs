//! Attaches the TC programs: by `tcx` from Linux 6.6 on, and as filters before. Any number can stand
//! on one interface, so each process of a node has its own.

use std::error::Error;
use std::io;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use aya::programs::links::FdLink;
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};

use crate::host::Link;
use crate::host::filters::Chain;

/// The first priority of the filters that must run late.
const LATE: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Egress,
    BareEgress,
    Steer,
    Detour,
}

impl Job {
    pub const ALL: [Self; 4] = [Self::Egress, Self::BareEgress, Self::Steer, Self::Detour];

    pub fn program(self) -> &'static str {
        match self {
            Self::Egress => offramp_ebpf::EGRESS,
            Self::BareEgress => offramp_ebpf::BARE_EGRESS,
            Self::Steer => offramp_ebpf::STEER,
            Self::Detour => offramp_ebpf::DETOUR,
        }
    }

    /// The name of its link's pin.
    pub fn pin(self, index: u32) -> String {
        let kind = match self {
            Self::Egress | Self::BareEgress => "tc",
            Self::Steer => "steer",
            Self::Detour => "detour",
        };
        format!("{kind}-{index}")
    }

    fn chain(self, index: u32) -> Chain {
        Chain { index, is_ingress: matches!(self, Self::Steer | Self::Detour) }
    }
}

/// It is detached on drop, unless it is a link with a pin.
pub enum Attached {
    Link(Option<FdLink>),
    Filter(Chain, String),
}

impl Attached {
    /// `tc qdisc del` takes filters with it.
    pub fn is_there(&self) -> bool {
        match self {
            Self::Link(link) => link.is_some(),
            Self::Filter(chain, name) => chain.has(name),
        }
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        if let Self::Filter(chain, own) = self {
            // It fails if the interface has gone.
            let _ = chain.remove(|name| name == own);
        }
    }
}

/// Names one process's filters. It holds a socket of that name, which shows that it still runs.
pub struct Owner {
    node: String,
    name: String,
    _sign: UnixDatagram,
}

impl Owner {
    pub fn new(node: &str) -> io::Result<Self> {
        let name = format!("{}{:08x}", prefix(node), getrandom::u32()?);
        Ok(Self { node: node.into(), _sign: sign(&name)?, name })
    }

    /// Another program can end the chain, so all but the detour go first.
    pub fn attach(
        &self,
        program: &mut SchedClassifier,
        job: Job,
        link: &Link,
    ) -> Result<Attached, Box<dyn Error>> {
        let chain = job.chain(link.index);
        let direction = if chain.is_ingress { TcAttachType::Ingress } else { TcAttachType::Egress };
        let (order, priority) =
            if job == Job::Detour { (LinkOrder::last(), LATE) } else { (LinkOrder::first(), 1) };
        if let Ok(id) =
            program.attach_with_options(&link.name, direction, TcAttachOptions::TcxOrder(order))
        {
            return Ok(Attached::Link(Some(program.take_link(id)?.try_into()?)));
        }
        let name = format!("{}:{}", self.name, job.pin(link.index));
        chain.add(program.fd()?.as_fd(), &name, priority)?;
        Ok(Attached::Filter(chain, name))
    }

    pub fn remove_orphans(&self) -> io::Result<bool> {
        remove_orphans(&self.node)
    }
}

fn prefix(node: &str) -> String {
    // A socket's name is short, and a node's need not be.
    let hash =
        node.bytes().fold(0_u64, |hash, byte| hash.wrapping_mul(131).wrapping_add(byte.into()));
    format!("offramp:{hash:016x}:")
}

fn sign(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Removes the filters of a node's processes that have ended. Returns whether there were any.
pub fn remove_orphans(node: &str) -> io::Result<bool> {
    let prefix = prefix(node);
    let is_orphan = |name: &str| {
        name.starts_with(&prefix)
            && name.rsplit_once(':').is_some_and(|(owner, _)| sign(owner).is_ok())
    };
    let mut had_any = false;
    for link in Link::all()? {
        for is_ingress in [true, false] {
            had_any |= Chain { index: link.index, is_ingress }.remove(is_orphan)?;
        }
    }
    Ok(had_any)
}
