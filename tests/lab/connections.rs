//! What clients do with a connection that has moved.

use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use offramp_netns::content::Content;
use socket2::{Domain, SockRef, Socket, Type};

use crate::support::http::{Connection, get_request};
use crate::support::lab::TestLab;
use crate::support::mock::{Mock, response};
use crate::support::wait_until;

const LARGE: &str = "/dynamic/1MB/a";
const SMALL: &str = "/objects/1KB/a";

#[test]
fn connection_stays_at_a_target_that_is_picked_again() {
    let lab = TestLab::small(&[]);
    let mut client = lab.connect("east");
    let inode = || lab.shell("dc", "ss -Htne dst 198.18.0.2 | grep -o 'ino:[0-9]*'");
    assert_eq!(client.get(LARGE).intact(LARGE), "dc handoff");
    let first = inode();
    assert_eq!(client.get(LARGE).intact(LARGE), "dc handoff");
    assert_eq!(inode(), first);
    assert_eq!(client.get(SMALL).intact(SMALL), "east fetch");
    assert_eq!(lab.status("east")["flows"], 0);
}

#[test]
fn upload_after_a_handoff_comes_back_to_the_entry_whole() {
    let (lab, origin) = TestLab::small_with_origin(&[], |listener| {
        Mock::answering_on(listener, |request| {
            response(200, "", [&[0; 1_000_000][..], &request.body].concat())
        })
    });
    let upload = Content::at("/objects/3MB/upload").unwrap().bytes(0, 3_000_000);
    let mut client = lab.connect("east");
    for method in ["POST", "GET"] {
        assert_eq!(client.get("/").served(), "dc handoff");
        client.send(format!(
            "{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n",
            upload.len()
        ));
        let echoed = client.send(&upload).read().unwrap();
        assert_eq!(echoed.served(), "east fetch");
        assert!(echoed.body[1_000_000..] == upload);
    }
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn half_closed_client_gets_every_response() {
    let lab = TestLab::small(&[]);
    let mut client = lab.connect("east");
    let turns = [(LARGE, "dc handoff"), (SMALL, "east fetch"), (LARGE, "dc handoff")];
    client.send(turns.map(|(path, _)| get_request(path, "")).concat());
    client.stream().shutdown(Shutdown::Write).unwrap();
    turns
        .iter()
        .for_each(|(path, served)| assert_eq!(client.read().unwrap().intact(path), *served));
    client.assert_closed();
    lab.assert_settles();
}

#[test]
fn target_closes_for_old_clients_and_malformed_requests() {
    let lab = TestLab::small(&[]);
    let mut old = lab.connect("east");
    assert_eq!(
        old.send("GET /chunked/1MB/a HTTP/1.0\r\n\r\n").read().unwrap().intact("/chunked/1MB/a"),
        "dc handoff"
    );
    let mut wrong = lab.connect("east");
    wrong.get(LARGE);
    assert_eq!(wrong.send("GET\r\n\r\n").read().unwrap().status(), 400);
    wrong.assert_closed();
    drop((old, wrong));
    lab.assert_settles();
}

#[test]
fn smaller_mtu_on_the_way_to_the_client_is_learned_by_the_target() {
    let lab = TestLab::small(&[]);
    lab.shell("internet", "ip link set clients0 mtu 1280");
    for v6 in [false, true] {
        assert_eq!(
            lab.connect_from("client", lab.service("east", v6)).get(LARGE).intact(LARGE),
            "dc handoff"
        );
    }
    assert!(lab.status("east")["packets"]["icmp"].as_u64().unwrap() >= 2);
}

#[test]
fn port_that_is_reused_at_once_gets_a_new_flow() {
    let lab = TestLab::small(&[]);
    let (from, to) = (
        SocketAddr::from(([198, 18, 0, 2], 30_000)),
        SocketAddr::new(lab.service("east", false), 80),
    );
    let connect = || {
        let socket = lab
            .namespace("client")
            .unwrap()
            .run(|| Socket::new(Domain::IPV4, Type::STREAM, None))
            .unwrap()
            .unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&from.into()).unwrap();
        wait_until("the client's kernel frees the port", || socket.connect(&to.into()).is_ok());
        Connection::new(socket.into())
    };
    for round in 0..30 {
        let mut client = connect();
        if round % 2 == 0 {
            client.get_with(LARGE, "Connection: close").intact(LARGE);
            client.assert_closed();
        } else {
            client.get(LARGE).intact(LARGE);
            SockRef::from(client.stream()).set_linger(Some(Duration::ZERO)).unwrap();
        }
    }
    assert!(lab.status("east")["packets"]["replaced"].as_u64().unwrap() > 0);
    assert!(lab.status("dc")["requests"]["for_entry"].as_u64().unwrap() > 20);
    lab.assert_settles();
}

#[test]
fn client_that_aborts_frees_both_nodes() {
    let lab = TestLab::small(&[]);
    let mut client = lab.connect("east");
    assert_eq!(
        client.send(get_request("/objects/1GB/a", "")).read_head().unwrap().served(),
        "dc handoff"
    );
    assert_eq!(lab.status("east")["flows"], 1);
    drop(client);
    lab.assert_settles();
}

#[test]
fn idle_flows_expire() {
    for setting in ["dc:limits.keep_alive=300ms", "east:forwarding.flow_idle=300ms"] {
        let lab = TestLab::small(&[setting]);
        let mut client = lab.connect("east");
        assert_eq!(client.get(LARGE).intact(LARGE), "dc handoff");
        let ended = client.read_head().unwrap_err().kind();
        assert!(
            matches!(
                ended,
                std::io::ErrorKind::UnexpectedEof | std::io::ErrorKind::ConnectionReset
            ),
            "{ended}"
        );
        drop(client);
        lab.assert_settles();
    }
}
