//! Clients that do what few do.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, SockRef, Socket, Type};

use crate::client::{HOST, PATIENCE};
use crate::content::{Content, Kind};
use crate::{Dual, Lab};

#[derive(Clone, Copy, Debug)]
pub enum Misbehaviour {
    /// It closes its sending side after the request.
    HalfClose,
    /// It resets the connection after the response's head.
    Abort,
    /// It aborts, and at once asks again from the same port.
    ReusePort,
    /// It reads nothing for this long after the head.
    Stall(Duration),
}

impl Lab {
    /// Gets one of the built-in origin's objects from `host`. Returns the `Cache-Status`.
    pub fn misbehave(&self, host: &str, path: &str, how: Misbehaviour) -> Result<String> {
        let content = Content::at(path)
            .filter(|content| content.kind != Kind::Chunked)
            .context("give a path such as /dynamic/20MB/a")?;
        self.namespace(host)?.run(|| {
            let (mut response, mut status) = ask(path, 0, matches!(how, Misbehaviour::HalfClose))?;
            match how {
                Misbehaviour::HalfClose => {}
                Misbehaviour::Stall(time) => std::thread::sleep(time),
                Misbehaviour::Abort => return abort(response).map(|_| status),
                Misbehaviour::ReusePort => (response, status) = ask(path, abort(response)?, false)?,
            }
            let mut checker = content.checker();
            io::copy(&mut response, &mut checker)?;
            ensure!(checker.is_intact(), "the body was wrong, after {} bytes", checker.received);
            Ok(status)
        })?
    }
}

/// Reads the response's head.
fn ask(path: &str, port: u16, half_close: bool) -> Result<(BufReader<TcpStream>, String)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([0; 4], port)).into())?;
    socket.connect_timeout(&SocketAddr::from((Dual::ANYCAST.v4, 80)).into(), PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut stream = TcpStream::from(socket);
    let request = format!("GET {path} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    if half_close {
        stream.shutdown(Shutdown::Write)?;
    }
    let mut response = BufReader::new(stream);
    let lines = (&mut response).lines();
    let head = lines.take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let head = head.collect::<io::Result<Vec<_>>>()?;
    let status = head.iter().find_map(|line| line.strip_prefix("cache-status: "));
    Ok((response, status.context("no Cache-Status")?.to_owned()))
}

/// Returns the port that it had.
fn abort(response: BufReader<TcpStream>) -> Result<u16> {
    SockRef::from(response.get_ref()).set_linger(Some(Duration::ZERO))?;
    Ok(response.get_ref().local_addr()?.port())
}
