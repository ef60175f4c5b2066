//! Heads keep their bytes: the case of field names, and whatever a URL holds.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};

use nix::sys::signal::Signal;

use crate::support::mock::Mock;
use crate::support::node::{Node, config};
use crate::support::wait_until;

/// An origin whose bodies are the heads that it got, which need not be text.
fn mirror() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (mut reader, mut head) = (BufReader::new(&stream), Vec::new());
            while reader.read_until(b'\n', &mut head).unwrap() > 2 {}
            let fields = "X-Device-ID: 7\r\ncache-CONTROL: max-age=600\r\nConnection: close";
            let start =
                format!("HTTP/1.1 200 OK\r\n{fields}\r\nCONTENT-length: {}\r\n\r\n", head.len());
            (&stream).write_all(&[start.as_bytes(), &head].concat()).unwrap();
        }
    });
    address
}

/// The response's head, and its body.
fn ask(node: &Node, line: &[u8], fields: &str) -> (String, Vec<u8>) {
    let rest = format!(" HTTP/1.1\r\nhOST: a\r\n{fields}Connection: close\r\n\r\n");
    let mut answer = Vec::new();
    node.connect().send([line, rest.as_bytes()].concat()).0.read_to_end(&mut answer).unwrap();
    let body = answer.split_off(answer.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
    (String::from_utf8(answer).unwrap(), body)
}

#[test]
fn field_names_keep_their_case_both_ways_and_in_the_cache() {
    let mut node = Node::with_config(&config(mirror(), ""));
    let check = |node: &Node, line: &str, served: &str| {
        let (head, seen) = ask(node, line.as_bytes(), "SOAPAction: go\r\ncontent-LENGTH: 0\r\n");
        for part in ["\nX-Device-ID: 7", "\ncache-CONTROL: ", "\nCONTENT-length: ", served] {
            assert!(head.contains(part), "{part:?} is not in {head}");
        }
        let seen = String::from_utf8(seen).unwrap();
        for part in ["\nhOST: a", "\nSOAPAction: go", "\ncontent-LENGTH: 0"] {
            assert!(seen.contains(part), "{part:?} is not in {seen}");
        }
    };
    check(&node, "POST /b", "fwd=method");
    check(&node, "GET /a", "stored");
    check(&node, "GET /a", "; hit");
    wait_until("it is on the disk", || node.object_files().len() == 1);
    node.restart(Signal::SIGTERM);
    check(&node, "GET /a", "; hit");
}

#[test]
fn url_reaches_the_origin_as_it_is_and_is_stored_by_its_own_bytes() {
    let more =
        "[access]\ndeny_paths = '/caf%E9/secret'\n[log]\naccess = 'access.log'\nformat = 'json'";
    let mut node = Node::with_config(&config(mirror(), more));
    let every_byte = Vec::from_iter(
        b"/".iter().copied().chain((b'!'..=u8::MAX).filter(|byte| !b"#\x7f".contains(byte))),
    );
    let targets =
        [&every_byte[..], b"/caf\xe9", b"/caf\xe8", b"/caf%E9", "/café".as_bytes(), b"/a"];
    for served in ["stored", "; hit"] {
        for target in targets {
            let line = [b"GET ", target].concat();
            let (head, seen) = ask(&node, &line, "");
            assert!(
                head.contains(served) && seen.starts_with(&[&line[..], b" "].concat()),
                "{head}"
            );
        }
        wait_until("they are on the disk", || node.object_files().len() == targets.len());
        node.restart(Signal::SIGTERM);
    }
    assert!(ask(&node, b"GET /caf\xe9/secret", "").0.starts_with("HTTP/1.1 403"));
    let log = std::fs::read_to_string(node.file("access.log")).unwrap();
    assert_eq!(log.matches(r#""url":"/caf%E8""#).count(), 2);
}

#[test]
fn url_with_a_fragment_passes_the_cache_by() {
    let node = Node::with_config(&config(mirror(), "ignore_params = 'utm_*'"));
    let (head, seen) = ask(&node, b"GET /a?utm_x=#&id=5", "");
    assert!(head.contains("fwd=bypass") && seen.starts_with(b"GET /a?utm_x=#&id=5 "), "{head}");
    let is_hit = || ask(&node, b"GET /a?id=5", "").0.contains("; hit");
    assert_eq!([is_hit(), is_hit()], [false, true]);
    ask(&node, b"POST /a?id=5#b", "");
    assert!(!is_hit());
}

#[test]
fn sloppy_answer_is_mended_and_stored_and_its_connection_not_used_again() {
    let answers = [
        "HTTP/1.1  200  OK\r\nCache-Control : max-age=60\r\nstray\r\nA[0]: 1\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 200 OK\nExpires: MON, 01 jan 2100 00:00:00 gmt\nContent-Length: 2\n\nok",
        "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nTransfer-Encoding: chunked\r\n\r\n2\nok\n0\n\n",
    ];
    let origin = Mock::answering(move |request| {
        answers[request.path()[1..].parse::<usize>().unwrap() % 3].into()
    });
    let node = Node::before(&origin, "");
    for number in 0..4 {
        for how in ["edge fetch", "edge hit"] {
            let answer = node.get(&format!("/{number}"));
            assert_eq!((answer.text(), &*answer.served()), ("ok", how), "{number}");
        }
    }
    assert_eq!(origin.connections(), 4);
}
