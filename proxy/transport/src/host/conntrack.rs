//! Keeps the kernel's connection tracking in step with a connection that moves. A host that it comes
//! to has seen none of its handshake, or none of what has happened since, and one that it leaves
//! never sees its end. With an entry of its own, it is `established` to the operator's rules.

use std::io;
use std::net::SocketAddr;

use netlink_packet_netfilter::conntrack::{
    ConntrackAttribute, ConntrackMessage, IPTuple, ProtoInfo, ProtoInfoTCP, ProtoTuple, Protocol,
    Status, TCPFlags, Tuple,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterProtoFamily};
use offramp_config::problem::warn_rarely;
use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::netlink::Netlink;

const TCP_CONNTRACK_ESTABLISHED: u8 = 3;
/// `SACK_PERM` and `BE_LIBERAL`: it cannot know the windows, so it must not judge by them.
const TRUSTING: u8 = 0x02 | 0x08;
/// In seconds, until the first packet sets the host's own.
const FIRST_TIMEOUT: u32 = 300;

/// `None` on a kernel without netfilter.
pub struct Conntrack(Option<Netlink>);

impl Conntrack {
    pub fn open() -> Self {
        Self(Netlink::open(NETLINK_NETFILTER).ok())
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
    fn change(&self, change: impl FnOnce(&Netlink) -> io::Result<()>) {
        let count = std::fs::read("/proc/sys/net/netfilter/nf_conntrack_count");
        if let Some(netlink) = self.0.as_ref().filter(|_| count.is_ok_and(|count| count != b"0\n"))
            && let Err(error) = change(netlink)
        {
            warn_rarely(format!(
                "could not tell conntrack of a move, so a firewall may drop the connection: {error}; is nf_conntrack_netlink loaded?"
            ));
        }
    }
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
