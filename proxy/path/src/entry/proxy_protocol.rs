//! The header with which a load balancer tells who its client is, in versions 1 and 2.

use std::io::{self, ErrorKind};
use std::net::TcpStream;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;

use crate::request::Balanced;

/// Version 1's, with its line end.
const MAX_LINE: usize = 107;

/// It reads no byte past the header. The client is `None` for the balancer's own connections.
pub async fn read(stream: TcpStream) -> io::Result<(TcpStream, Option<Balanced>)> {
    let mut stream = tokio::net::TcpStream::from_std(stream)?;
    let mut header = vec![0; v2::PROTOCOL_PREFIX.len()];
    stream.read_exact(&mut header).await?;
    let mut is_secure = false;
    let source = if header == v2::PROTOCOL_PREFIX {
        let [version, family, high, low] = stream.read_u32().await?.to_be_bytes();
        header.extend([version, family, high, low]);
        let start = header.len();
        header.resize(start + usize::from(u16::from_be_bytes([high, low])), 0);
        stream.read_exact(&mut header[start..]).await?;
        let header = v2::Header::try_from(&header[..]).map_err(|_| ErrorKind::InvalidData)?;
        // The first bit of that value is `PP2_CLIENT_SSL`.
        is_secure = header.tlvs().map_while(Result::ok).any(|tlv| {
            tlv.kind == v2::Type::SSL as u8
                && tlv.value.first().is_some_and(|client| client & 1 == 1)
        });
        match header {
            v2::Header { command: v2::Command::Local, .. } => None,
            v2::Header { addresses: v2::Addresses::IPv4(ends), .. } => {
                Some(ends.source_address.into())
            }
            v2::Header { addresses: v2::Addresses::IPv6(ends), .. } => {
                Some(ends.source_address.to_canonical())
            }
            _ => None,
        }
    } else {
        while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < MAX_LINE {
            let ahead = &mut [0; MAX_LINE][header.len()..];
            let seen = stream.peek(ahead).await?.max(1);
            let len =
                ahead[..seen].iter().position(|byte| *byte == b'\n').map_or(seen, |end| end + 1);
            stream.read_exact(&mut ahead[..len]).await?;
            header.extend_from_slice(&ahead[..len]);
        }
        match v1::Header::try_from(&header[..]).map_err(|_| ErrorKind::InvalidData)?.addresses {
            v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
            v1::Addresses::Tcp6(ends) => Some(ends.source_address.to_canonical()),
            v1::Addresses::Unknown => None,
        }
    };
    Ok((stream.into_std()?, source.map(|client| Balanced { client, is_secure })))
}
