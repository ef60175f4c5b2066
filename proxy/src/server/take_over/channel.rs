//! The socket between two processes of a node. A frame is an 8-byte length, and then that many bytes.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use offramp_config::{Config, Problem};
use offramp_transport::sys;
use sha2::{Digest, Sha256};
use tokio::io::Interest;
use tokio::net::unix::UCred;
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::{Message, PATIENCE};

pub struct Channel {
    stream: UnixStream,
    pub other: UCred,
}

/// It is abstract, so it needs no folder, and goes with its process.
fn address(config: &Config) -> io::Result<SocketAddr> {
    let identity = match config.source() {
        Some((file, _)) => {
            // The file itself may be a link that is moved from release to release.
            let file = std::path::absolute(file)?;
            let folder = file.parent().and_then(|folder| folder.canonicalize().ok());
            format!("{folder:?} {:?}", file.file_name())
        }
        None => format!("{:?}", config.node.listen),
    };
    let digest: String =
        Sha256::digest(identity).iter().take(16).map(|byte| format!("{byte:02x}")).collect();
    SocketAddr::from_abstract_name(format!("offramp/{digest}"))
}

pub fn is_running(config: &Config) -> bool {
    address(config).and_then(|address| net::UnixStream::connect_addr(&address)).is_ok()
}

pub fn listen(config: &Config) -> io::Result<UnixListener> {
    let listener = net::UnixListener::bind_addr(&address(config)?)?;
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Ok(Self { other: stream.peer_cred()?, stream })
    }

    /// `None` if nobody listens.
    pub fn connect(config: &Config) -> io::Result<Option<Self>> {
        let stream = match net::UnixStream::connect_addr(&address(config)?) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => return Ok(None),
            connected => connected?,
        };
        stream.set_nonblocking(true)?;
        Self::new(UnixStream::from_std(stream)?).map(Some)
    }

    pub async fn send(&self, message: &Message) -> io::Result<()> {
        self.send_frame(&serde_json::to_vec(message)?).await
    }

    /// Tells the other process why this one gives up. If it cannot be told, it sees the socket close.
    pub async fn fail(&self, problem: Problem) -> Problem {
        let _ = self.send(&Message::Failed(problem.clone())).await;
        problem
    }

    pub async fn send_frame(&self, frame: &[u8]) -> io::Result<()> {
        for mut rest in [&(frame.len() as u64).to_be_bytes(), frame] {
            while !rest.is_empty() {
                timeout(PATIENCE, self.stream.writable()).await??;
                match self.stream.try_write(rest) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    written => rest = &rest[written?..],
                }
            }
        }
        Ok(())
    }

    pub async fn next(&self) -> io::Result<Message> {
        Ok(serde_json::from_slice(&self.next_frame().await?)?)
    }

    /// The same, from a process that must not take long.
    pub async fn expect(&self) -> io::Result<Message> {
        timeout(PATIENCE, self.next()).await?
    }

    pub async fn next_frame(&self) -> io::Result<Vec<u8>> {
        let mut len = [0; 8];
        self.fill(&mut len).await?;
        let (mut frame, len) = (Vec::new(), u64::from_be_bytes(len) as usize);
        frame.try_reserve_exact(len)?;
        frame.resize(len, 0);
        self.fill(&mut frame).await.map(|()| frame)
    }

    async fn fill(&self, mut rest: &mut [u8]) -> io::Result<()> {
        while !rest.is_empty() {
            self.stream.readable().await?;
            match self.stream.try_read(rest) {
                Ok(0) => {
                    return Err(io::Error::other("the other process has closed the connection"));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => rest = &mut rest[read?..],
            }
        }
        Ok(())
    }

    pub async fn send_descriptor(&self, descriptor: &OwnedFd) -> io::Result<()> {
        let (socket, rights) = (self.stream.as_raw_fd(), [descriptor.as_raw_fd()]);
        let (byte, control) = ([IoSlice::new(&[0])], [ControlMessage::ScmRights(&rights)]);
        let send = || Ok(sendmsg::<()>(socket, &byte, &control, MsgFlags::empty(), None)?);
        timeout(PATIENCE, self.stream.async_io(Interest::WRITABLE, send)).await?.map(drop)
    }

    pub async fn next_descriptor(&self) -> io::Result<OwnedFd> {
        let receive = || sys::receive_descriptor(self.stream.as_fd());
        timeout(PATIENCE, self.stream.async_io(Interest::READABLE, receive)).await?
    }
}
