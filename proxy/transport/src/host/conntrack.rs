//! Keeps the kernel's connection tracking in step with a connection that moves. A host that it comes
//! to has seen none of its handshake, or none of what has happened since, and one that it leaves
//! never sees its end. With an entry of its own, it is `established` to the operator's rules.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;

use netlink_packet_netfilter::conntrack::{
    ConntrackAttribute, ConntrackMessage, IPTuple, ProtoInfo, ProtoInfoTCP, ProtoTuple, Protocol,
    Status, TCPFlags, Tuple,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterProtoFamily};
use offramp_config::problem::warn_rarely;
use parking_lot::Mutex;
use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::netlink::Netlink;

const TCP_CONNTRACK_ESTABLISHED: u8 = 3;
/// `SACK_PERM` and `BE_LIBERAL`: it cannot know the windows, so it must not judge by them.
const TRUSTING: u8 = 0x02 | 0x08;
/// In seconds, until the first packet sets the host's own.
const FIRST_TIMEOUT: u32 = 300;

pub struct Conntrack {
    /// `None` on a kernel without netfilter.
    netlink: Option<Netlink>,
    /// The number of entries. It stays open, since each move reads it while the client waits.
    count: Mutex<Option<File>>,
}

impl Conntrack {
    pub fn open() -> Self {
        Self { netlink: Netlink::open(NETLINK_NETFILTER).ok(), count: Mutex::new(open_count()) }
    }

    /// The connection has come here.
    pub fn adopt(&self, client: SocketAddr, local: SocketAddr) {
        self.change(|netlink| {
            // The flags, and the mask of those to set.
            let flags = TCPFlags::parse(&[TRUSTING, TRUSTING]).map_err(io::Error::other)?;
            let tcp = vec![
                ProtoInfoTCP::State(TCP_CONNTRACK_ESTABLISHED),
                ProtoInfoTCP::OriginalFlags(flags.clone()),
                ProtoInfoTCP::ReplyFlags(flags),
            ];
            // A packet that has come before its socket may have made one.
            delete(netlink, client, local)?;
            let entry = ConntrackMessage::New(vec![
                ConntrackAttribute::CtaTupleOrig(tuple(client, local)),
                ConntrackAttribute::CtaTupleReply(tuple(local, client)),
                ConntrackAttribute::CtaStatus(
                    Status::Confirmed | Status::SeenReply | Status::Assured,
                ),
                ConntrackAttribute::CtaTimeout(FIRST_TIMEOUT),
                ConntrackAttribute::CtaProtoInfo(vec![ProtoInfo::TCP(tcp)]),
            ]);
            netlink.tell(message(client, entry), NLM_F_CREATE)
        });
    }

    /// It has left.
    pub fn forget(&self, client: SocketAddr, local: SocketAddr) {
        self.change(|netlink| delete(netlink, client, local));
    }

    /// Where the host tracks anything, it tracks the link to the peer that this move is with.
    fn tracks_any(&self) -> bool {
        let read = |file: &Option<File>| {
            let mut digits = [0; 12];
            file.as_ref()?.read_at(&mut digits, 0).ok().map(|_| digits[0] != b'0')
        };
        let mut count = self.count.lock();
        let tracks_any = read(&count).or_else(|| {
            // The kernel's module may have been loaded since, or loaded again.
            *count = open_count();
            read(&count)
        });
        tracks_any == Some(true)
    }

    fn change(&self, change: impl FnOnce(&Netlink) -> io::Result<()>) {
        if let Some(netlink) = self.netlink.as_ref().filter(|_| self.tracks_any())
            && let Err(error) = change(netlink)
        {
            warn_rarely(format!(
                "could not tell conntrack of a move, so a firewall may drop the connection: {error}; is nf_conntrack_netlink loaded?"
            ));
        }
    }
}

fn open_count() -> Option<File> {
    File::open("/proc/sys/net/netfilter/nf_conntrack_count").ok()
}

fn delete(netlink: &Netlink, client: SocketAddr, local: SocketAddr) -> io::Result<()> {
    let entry =
        ConntrackMessage::Delete(vec![ConntrackAttribute::CtaTupleOrig(tuple(client, local))]);
    match netlink.tell(message(client, entry), 0) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        deleted => deleted,
    }
}

fn message(client: SocketAddr, body: ConntrackMessage) -> NetfilterMessage {
    let family =
        if client.is_ipv6() { NetfilterProtoFamily::IPv6 } else { NetfilterProtoFamily::IPv4 };
    NetfilterMessage::new(NetfilterHeader::new(family, 0, 0), body)
}

fn tuple(from: SocketAddr, to: SocketAddr) -> Vec<Tuple> {
    vec![
        Tuple::Ip(vec![IPTuple::SourceAddress(from.ip()), IPTuple::DestinationAddress(to.ip())]),
        Tuple::Proto(vec![
            ProtoTuple::Protocol(Protocol::Tcp),
            ProtoTuple::SourcePort(from.port()),
            ProtoTuple::DestinationPort(to.port()),
        ]),
    ]
}
