//! Origins that are given by name. The node has a hosts file of its own, which needs root.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use socket2::{Domain, Socket, Type};

use crate::support::mock::{Mock, response};
use crate::support::node::{Node, config};
use crate::support::{BINARY, wait_until};

fn origin_at(address: SocketAddr) -> Mock {
    let listener = TcpListener::bind(address).unwrap();
    Mock::answering_on(listener, move |_| response(200, "", address.ip().to_string()))
}

#[test]
fn silent_address_is_passed_over_and_a_changed_one_followed() {
    let first = origin_at(([127, 0, 0, 3], 0).into());
    let at = |last: u8| SocketAddr::from(([127, 0, 0, last], first.address.port()));
    let _second = origin_at(at(4));
    // With its queue full, it ignores further SYNs.
    let silent = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    silent.bind(&at(1).into()).unwrap();
    silent.listen(0).unwrap();
    let _queued = TcpStream::connect(at(1)).unwrap();

    let folder = tempfile::tempdir().unwrap();
    let hosts = folder.path().join("hosts");
    fs::write(&hosts, "127.0.0.1 origin.test\n127.0.0.2 origin.test\n127.0.0.3 origin.test\n")
        .unwrap();
    let file = config(at(9), "connect_timeout = '10m'").replace("127.0.0.9", "origin.test");
    fs::write(folder.path().join("offramp.toml"), file).unwrap();
    let line = "mount --bind hosts /etc/hosts && exec $0 run --config offramp.toml";
    let child = Command::new("unshare")
        .args(["-m", "sh", "-c", line, BINARY])
        .current_dir(folder.path())
        .stderr(File::create(folder.path().join("log")).unwrap())
        .spawn();
    let node = Node::of(child.unwrap(), folder);
    assert_eq!(node.get("/").text(), "127.0.0.3");

    fs::write(&hosts, "127.0.0.4 origin.test\n").unwrap();
    wait_until("steady traffic goes to the new address", || node.get("/").text() == "127.0.0.4");
}
