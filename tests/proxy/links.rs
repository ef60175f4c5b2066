//! What a node measures of the link to a peer.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread::{sleep, spawn};
use std::time::Duration;

use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node, config};
use crate::support::{succeeded, wait_until};

const PAUSE: Duration = Duration::from_millis(100);

/// Stands for a peer whose kernel acknowledges at once, and whose process answers late.
fn slow_front(peer: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    spawn(move || {
        for caller in listener.incoming() {
            let (mut caller, mut peer) = (caller.unwrap(), TcpStream::connect(peer).unwrap());
            let (mut from, mut to) = (caller.try_clone().unwrap(), peer.try_clone().unwrap());
            spawn(move || io::copy(&mut from, &mut to));
            spawn(move || -> io::Result<()> {
                let mut answer = [0; 4096];
                while let len @ 1.. = peer.read(&mut answer)? {
                    sleep(PAUSE);
                    caller.write_all(&answer[..len])?;
                }
                Ok(())
            });
        }
    });
    address
}

#[test]
fn one_late_pong_on_a_new_link_is_not_its_round_trip_and_two_are() {
    let origin = Mock::of_objects();
    let cluster = format!("[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:0'\n{ADMIN}");
    let peer = Node::with_config(&config(origin.address, &cluster).replace("edge", "far"));
    let front = slow_front(peer.bound("cluster.listen"));
    let node =
        Node::before(&origin, &format!("{cluster}[[peer]]\nname = 'far'\naddress = '{front}'"));
    let millis = || node.status()["peers"][0]["rtt_ms"].as_f64();
    wait_until("they are linked", || millis().is_some());

    // The answer to this follows the first pong, and the second ping is 5 s after the first.
    succeeded(node.ctl("--node far status"));
    let (first, pause) = (millis().unwrap(), PAUSE.as_secs_f64() * 1e3);
    assert!(first > 0.0 && first < pause, "{first}");
    wait_until("the second pong is late too", || millis().unwrap() >= pause);
}
