//! HTTP/2 to origins.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Stdio};
use std::thread;

use crate::support::http::get_request;
use crate::support::http2::{HEADERS, SETTINGS, frame, headers};
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::{OnDrop, succeeded, wait_until};
use crate::tls::certify;

/// Debian's own Python has Debian's gRPC.
fn echo(args: &[&str]) -> Command {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-c", include_str!("echo.py")]).args(args);
    command
}

pub fn secure_node(site: &str) -> Node {
    let folder = tempfile::tempdir().unwrap();
    certify(folder.path(), "a", "a.example", 2100);
    let config = format!(
        "[node]\nname = 'front'\nlisten = '127.0.0.1:0'\n[tls]\nlisten = '127.0.0.1:0'\n[[site]]\ncert_file = 'a.pem'\nkey_file = 'a.key'\n{site}"
    );
    fs::write(folder.path().join("offramp.toml"), config).unwrap();
    Node::start(folder, &["run", "--config", "offramp.toml"])
}

/// The keys of a site whose origin is a [`secure_node`].
fn site_before(back: &Node) -> String {
    format!(
        "origin = 'https://{}'\norigin_name = 'a.example'\norigin_ca_file = {:?}\norigin_http2 = true",
        back.bound("tls.listen"),
        back.file("a.pem")
    )
}

#[test]
fn real_grpc_client_and_server_talk_both_ways() {
    let mut server = echo(&["serve"]).stdout(Stdio::piped()).spawn().unwrap();
    let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let _end = OnDrop(|| _ = server.kill().and_then(|()| server.wait()));
    let node = secure_node(&format!(
        "[[site.route]]\npaths = '/test.Echo/'\norigin = 'http://127.0.0.1:{port}'\norigin_http2 = true\nbypass = true"
    ));
    let said = succeeded(
        echo(&["call", &node.bound("tls.listen").to_string()])
            .arg(node.file("a.pem"))
            .output()
            .unwrap(),
    );
    assert_eq!(
        said,
        "True {'x-len': '3072000'}\nNOT_FOUND no such thing\nTrue\nhello\nONE\nTWO\n[] OK\n"
    );
}

#[test]
fn requests_share_a_connection_to_an_https_origin_and_outlast_its_restart() {
    let origin = Mock::answering(|request| {
        response(
            200,
            "Cache-Control: max-age=60",
            [request.field("via").as_bytes(), &request.body].concat(),
        )
    });
    let mut back = secure_node(&format!("origin = 'http://{}'", origin.address));
    let address = back.bound("tls.listen");
    back.edit(|config| {
        config.replace("[tls]\nlisten = '127.0.0.1:0'", &format!("[tls]\nlisten = '{address}'"))
    });
    let site = format!("{}\nhealth_path = '/up'\nhealth_interval = '100ms'", site_before(&back));
    let node = Node::with_config(&format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[[site]]\n{site}\n{ADMIN}"
    ));
    let upload = "x".repeat(3 << 20);
    for round in 0..2 {
        assert_eq!(node.get(&format!("/{round}?\"<é")).text(), "1.1 edge, 2.0 front");
        assert!(
            node.connect().request("PUT", "/", "", &upload).text()
                == format!("1.1 edge, 2.0 front{upload}")
        );
        wait_until("its health is checked", || {
            origin.requests().iter().any(|request| request.path() == "/up")
                && node.status()["origins"][0]["up"] == true
        });
        let links = succeeded(
            Command::new("ss")
                .args(["-Htn", "state", "established", "dst", &address.to_string()])
                .output()
                .unwrap(),
        );
        assert_eq!(links.lines().count(), 1, "{links}");
        back.restart(nix::sys::signal::Signal::SIGTERM);
    }
}

#[test]
fn connection_that_has_gone_silent_takes_no_more_requests() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    silent.set_nonblocking(true).unwrap();
    let node = Node::with_config(&format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n\
         [[site]]\norigin = 'http://{}'\norigin_http2 = true\nread_timeout = '200ms'",
        silent.local_addr().unwrap()
    ));
    assert_eq!(["/a", "/b"].map(|path| node.get(path).status()), [504; 2]);
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 2);
}

#[test]
fn interim_responses_pass() {
    let origin = Mock::answering(|_| {
        let hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n";
        [&hints[..], &response(200, "", "page")].concat()
    });
    let back = secure_node(&format!("origin = 'http://{}'", origin.address));
    let node = Node::with_config(&format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[[site]]\n{}",
        site_before(&back)
    ));
    let mut client = node.connect();
    let hints = client.send(get_request("/", "")).read_head().unwrap();
    assert_eq!((hints.status(), hints.field("link").as_str()), (103, "</a.css>"));
    assert_eq!(client.read_head().unwrap().status(), 200);
    assert_eq!(client.read_exactly(4).unwrap(), b"page");
}

/// Answers its first request with that many interim responses, and then a 204.
fn hinting_origin(hints: usize) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || -> io::Result<u64> {
        let (mut link, _) = listener.accept()?;
        link.write_all(&frame(SETTINGS, 0, 0, &[]))?;
        let (mut preface, mut head) = ([0; 24], [0; 9]);
        link.read_exact(&mut preface)?;
        while head[3] != HEADERS {
            link.read_exact(&mut head)?;
            let len = u32::from_be_bytes([0, head[0], head[1], head[2]]);
            link.read_exact(&mut vec![0; len as usize])?;
        }
        link.write_all(&headers(1, &[(":status", "103")], false).repeat(hints))?;
        link.write_all(&headers(1, &[(":status", "204")], true))?;
        io::copy(&mut link, &mut io::sink())
    });
    address
}

#[test]
fn endless_interim_responses_are_given_up() {
    for (hints, wanted) in [(999, 204), (1000, 502)] {
        let node = Node::with_config(&format!(
            "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n\
             [[site]]\norigin = 'http://{}'\norigin_http2 = true",
            hinting_origin(hints)
        ));
        // A POST is not tried again, and HTTP/1.0 is sent no interim response.
        let answer = node.connect().send("POST / HTTP/1.0\r\nContent-Length: 0\r\n\r\n").read();
        assert_eq!(answer.unwrap().status(), wanted, "after {hints}");
    }
}
