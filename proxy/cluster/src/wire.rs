//! The frames of a control connection: a length, then one message in postcard's encoding. The length is a
//! varint too, but for that of [`Hello`], which has 4 bytes in every version.
//! The order of variants and fields is the format, so any change to them needs a new [`VERSION`].
//! A frame may hold the keys of a client's TLS session, so each buffer is wiped.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use offramp_policy::{Delivery, Delta, Prefix, RouteFeedback};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use zeroize::Zeroizing;

use super::purges::Gossip;
use super::secure::Stream;
use crate::census::Fate;
use crate::protocol::{ToEntry, ToTarget, VisitId};
use crate::{Array, admin};
use offramp_config::{Location, Role};
use offramp_transport::Endpoints;
use offramp_transport::tls::{Ledger, TicketKeys};

/// Of the peer protocol. Nodes that differ in it do not link.
pub(crate) const VERSION: u8 = 3;
/// Above a whole receive buffer of unread bytes, and a whole log of purges.
const MAX_FRAME: usize = 64 << 20;
/// The most that the kernel queues unsent, and so the most that an urgent frame waits behind.
const MAX_UNSENT: u32 = 16 << 10;

/// The first frame in each direction. Two frames about purges follow, and then `Up` or `Down`.
/// Every release must be able to read it, to name a mismatch, so fields may only be added at its end.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub name: String,
    pub is_border: bool,
    pub wants_summary: bool,
    #[serde(deserialize_with = "or_version_1")]
    abilities: Abilities,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Abilities {
    version: u8,
    starts_warm: bool,
}

/// In version 1 the frame ends before this field.
fn or_version_1<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Abilities, D::Error> {
    Ok(Abilities::deserialize(deserializer).unwrap_or(Abilities { version: 1, starts_warm: false }))
}

impl Hello {
    pub fn of(array: &Array) -> Self {
        let config = array.config.load();
        let wants_summary =
            config.cluster.as_ref().is_some_and(|cluster| cluster.location == Location::Summary);
        Self {
            name: config.node.name.clone(),
            is_border: config.node.role == Role::Border,
            wants_summary,
            abilities: Abilities { version: VERSION, starts_warm: array.starts_warm },
        }
    }

    /// Whether the node can give a restored socket a larger first window.
    pub fn starts_warm(&self) -> bool {
        self.abilities.starts_warm
    }
}

/// From the node that dialled.
#[derive(Serialize, Deserialize)]
pub enum Up {
    Visit(VisitId, ToTarget),
    Ping,
    Purges(Gossip),
    Feedback(RouteFeedback),
    /// What has become of these connections, which an earlier process of this node handed off?
    Census(Vec<Endpoints>),
    /// An operator's call, which the sender has authenticated, with a number for its answer.
    Admin(u64, admin::Call),
    /// The description of a site that later offers name.
    Site(Bytes),
    /// The descriptions of the sites whose servers the agent is to check. The list stands until the next.
    Checked(Vec<Bytes>),
}

#[derive(Serialize, Deserialize)]
pub enum Down {
    Visit(VisitId, ToEntry),
    /// How responses have reached a client.
    Delivery(Prefix, Delivery),
    Summary(Delta),
    Pong,
    Purges(Gossip),
    /// In percent.
    Load(u8),
    /// Forget the summary. The whole of it follows.
    Resync,
    /// Those of a census that this node knows.
    Fates(Vec<(Endpoints, Fate)>),
    Admin(u64, admin::Answer),
    /// Another process has taken this node over. Dial again, and close this link after its last visit.
    Replaced,
    /// This border no longer announces these service addresses. Send the packets for each that belong
    /// to no connection of yours to the alias beside it. The list stands until the next.
    Detours(Vec<(SocketAddr, SocketAddr)>),
    Tickets(TicketKeys),
    /// The records that it has not been sent before.
    Ledger(Ledger),
}

/// A TLS record's header and tag, and the headers of TCP, IPv4 and Ethernet.
pub const PACKET_OVERHEAD: usize = 22 + 66;

/// What a message puts on each link if it has a packet to itself.
pub fn wire_len(message: &impl Serialize) -> usize {
    PACKET_OVERHEAD + framed_len(encoded_len(message))
}

fn framed_len(len: usize) -> usize {
    encoded_len(&len) + len
}

fn encoded_len(message: &impl Serialize) -> usize {
    postcard::serialize_with_flavor(message, postcard::ser_flavors::Size::default()).unwrap_or(0)
}

pub struct Reader(ReadHalf<Stream>);
pub struct Writer(WriteHalf<Stream>);

/// Exchanges greetings, and returns the other node's. If the versions differ, the error is `Unsupported`.
pub async fn open(stream: Stream, hello: Hello) -> io::Result<(Reader, Writer, Hello)> {
    SockRef::from(stream.get_ref()).set_tcp_notsent_lowat(MAX_UNSENT)?;
    let (read, write) = tokio::io::split(stream);
    let (mut reader, mut writer) = (Reader(read), Writer(write));
    let hello = postcard::to_stdvec(&hello).map_err(io::Error::other)?;
    writer.write(&[&(hello.len() as u32).to_be_bytes()[..], &hello].concat()).await?;
    let len = reader.0.read_u32().await.map_err(closed)?;
    let theirs: Hello = reader.read(len as usize).await?;
    let (name, version) = (&theirs.name, theirs.abilities.version);
    if version != VERSION {
        let mismatch = format!(
            "{name} speaks version {version} of the peer protocol, and this node version {VERSION}; run one release on both"
        );
        return Err(io::Error::new(io::ErrorKind::Unsupported, mismatch));
    }
    Ok((reader, writer, theirs))
}

fn closed(_: io::Error) -> io::Error {
    io::Error::other("the connection closed")
}

impl Reader {
    /// If it is cancelled, the link must be dropped.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut len = 0;
        // Each byte has seven bits of it, and four bytes are enough for the longest frame.
        for shift in [0, 7, 14, 21] {
            let byte = self.0.read_u8().await.map_err(closed)?;
            len |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return self.read(len).await;
            }
        }
        Err(io::ErrorKind::InvalidData.into())
    }

    async fn read<T: DeserializeOwned>(&mut self, len: usize) -> io::Result<T> {
        if len > MAX_FRAME {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut frame = Zeroizing::new(vec![0; len]);
        self.0.read_exact(&mut frame).await?;
        postcard::from_bytes(&frame).map_err(io::Error::other)
    }
}

impl Writer {
    /// Sends the messages in as few records as they fit.
    pub async fn send<T: Serialize>(
        &mut self,
        messages: impl IntoIterator<Item = T>,
    ) -> io::Result<()> {
        let messages = Vec::from_iter(messages.into_iter().map(|it| (encoded_len(&it), it)));
        // It must not grow, since that would leave a copy behind.
        let room = messages.iter().map(|(len, _)| framed_len(*len)).sum();
        let mut frames = Zeroizing::new(Vec::with_capacity(room));
        for frame in messages {
            postcard::to_io(&frame, &mut *frames).map_err(io::Error::other)?;
        }
        self.write(&frames).await
    }

    async fn write(&mut self, frames: &[u8]) -> io::Result<()> {
        self.0.write_all(frames).await?;
        self.0.flush().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hello(version: u8, starts_warm: bool) -> Hello {
        let abilities = Abilities { version, starts_warm };
        Hello { name: "dc".into(), is_border: false, wants_summary: true, abilities }
    }

    #[test]
    fn hello_of_any_version_is_read() {
        let read = |frame: &[u8]| postcard::from_bytes::<Hello>(frame).unwrap();
        assert_eq!(read(b"\x02dc\x00\x01"), hello(1, false));
        assert_eq!(read(b"\x02dc\x00\x01\x02\x01"), hello(2, true));
        assert_eq!(read(b"\x02dc\x00\x01\x09\x01more fields"), hello(9, true));
    }

    #[test]
    fn hello_keeps_the_layout_that_other_releases_read() {
        let frame = postcard::to_stdvec(&hello(VERSION, true)).unwrap();
        assert_eq!(frame, [2, b'd', b'c', 0, 1, VERSION, 1]);
    }
}
