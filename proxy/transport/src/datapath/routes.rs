//! Asks the kernel by which interface a packet would leave, as `ip route get` does.

use std::io;
use std::net::IpAddr;

use parking_lot::Mutex;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::route::RouteAttribute;
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

/// The kernel answers within the `send`, so a blocking socket never waits.
pub struct Routes(Mutex<Socket>);

impl Routes {
    pub fn open() -> io::Result<Self> {
        Socket::new(NETLINK_ROUTE).map(Mutex::new).map(Self)
    }

    pub fn interface(&self, destination: IpAddr, source: Option<IpAddr>) -> io::Result<u32> {
        let bits = if destination.is_ipv6() { 128 } else { 32 };
        let mut query = RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, bits);
        if let Some(source) = source {
            query = query.and_then(|query| query.source_prefix(source, bits));
        }
        let query = RouteNetlinkMessage::GetRoute(query.map_err(io::Error::other)?.build());
        let mut request = NetlinkMessage::from(query);
        request.header.flags = NLM_F_REQUEST;
        request.finalize();
        let mut sent = vec![0; request.buffer_len()];
        request.serialize(&mut sent);

        let mut received = Vec::with_capacity(1024);
        {
            let socket = self.0.lock();
            socket.send(&sent, 0)?;
            socket.recv(&mut received, libc::MSG_DONTWAIT)?;
        }
        match NetlinkMessage::deserialize(&received).map_err(io::Error::other)?.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRoute(route)) => {
                let index = route.attributes.iter().find_map(|attribute| match attribute {
                    RouteAttribute::Oif(index) => Some(*index),
                    _ => None,
                });
                index.ok_or(io::ErrorKind::NetworkUnreachable.into())
            }
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}
