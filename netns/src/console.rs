//! Lets the host's browser reach a console inside the lab, with no link between the two networks.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use crate::namespace::Namespace;
use crate::nodes::ADMIN;

/// Listens on the host's loopback, and carries each connection to the admin port in `inside`.
pub fn open(inside: &Namespace) -> io::Result<SocketAddr> {
    let (listener, inside) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, inside.try_clone()?);
    let address = listener.local_addr()?;
    thread::spawn(move || {
        for outer in listener.incoming().flatten() {
            if let Ok(Ok(inner)) = inside.run(|| TcpStream::connect(ADMIN)) {
                thread::spawn(move || {
                    thread::scope(|scope| {
                        scope.spawn(|| carry(&outer, &inner));
                        carry(&inner, &outer);
                    })
                });
            }
        }
    });
    Ok(address)
}

fn carry(mut from: &TcpStream, mut to: &TcpStream) {
    let _ = io::copy(&mut from, &mut to);
    let _ = to.shutdown(Shutdown::Write);
}
