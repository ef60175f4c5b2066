//! Real programs as the clients of a connection that keeps moving, over loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use offramp_http::http2::properties::{Twins, body};

fn serve(listener: &TcpListener, seed: u64) -> Twins {
    let (mut socket, _) = listener.accept().expect("a client");
    socket.set_nodelay(true).expect("a TCP socket");
    socket.set_read_timeout(Some(Duration::from_secs(60))).expect("a TCP socket");
    socket.set_write_timeout(Some(Duration::from_secs(60))).expect("a TCP socket");
    let mut twins = Twins::new(seed);
    let mut room = vec![0; 50_000];
    while let Ok(len @ 1..) = socket.read(&mut room) {
        if socket.write_all(&twins.exchange(&room[..len])).is_err() {
            break;
        }
    }
    twins
}

/// An argument that starts with `/` becomes a URL. Returns the server, and what the program printed.
fn run(program: &str, arguments: &[&str], input: &[u8], seed: u64) -> (Twins, Vec<u8>) {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a port on loopback");
    let address = listener.local_addr().expect("its address");
    let arguments = arguments.iter().map(|argument| match argument.starts_with('/') {
        true => format!("http://{address}{argument}"),
        false => argument.to_string(),
    });
    let mut child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("{program}: {error}; install nghttp2-client"));
    let mut stdin = child.stdin.take().expect("a pipe");
    let (twins, output) = thread::scope(|scope| {
        let server = scope.spawn(|| serve(&listener, seed));
        scope.spawn(move || stdin.write_all(input));
        let output = child.wait_with_output().expect("its output");
        // This ends the server's wait if the program never connected.
        TcpStream::connect(address).expect("the listener");
        (server.join().expect("the server's checks"), output)
    });
    assert!(output.status.success(), "{program}: {}", output.status);
    assert_eq!(twins.failure, None);
    (twins, output.stdout)
}

/// The bodies of several streams are printed as they come, so only their bytes can be counted.
fn census(bytes: &[u8]) -> [usize; 256] {
    let mut counts = [0; 256];
    bytes.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    counts
}

#[test]
fn nghttp_gets_its_bodies_from_a_connection_that_moves() {
    let big = format!("x-echo: {}", "~".repeat(30_000));
    let options: [&[&str]; 5] = [
        &[],
        &["--window-bits=9", "--connection-window-bits=12"],
        &["--header", &big, "--header-table-size=0"],
        &["--continuation", "--padding=200", "--no-dep"],
        &["--header-table-size=100", "--header-table-size=8192", "--encoder-header-table-size=64"],
    ];
    for (seed, options) in (0..).zip(options) {
        let (_, printed) = run("nghttp", &[options, &["/200000"]].concat(), &[], seed);
        assert!(printed == body(200_000), "download {seed}");

        let paths = ["/0", "/1", "/16384", "/70000", "/100000"];
        let (twins, printed) = run("nghttp", &[options, &paths].concat(), &[], seed);
        assert_eq!(census(&printed), census(&[1, 16_384, 70_000, 100_000].map(body).concat()));
        assert!(twins.requests == paths.len() && twins.moves > 0, "downloads {seed}");

        let content = body(300_000);
        let upload = [options, &["--data=-", "--trailer=sum: 1", "/a"]].concat();
        assert!(run("nghttp", &upload, &content, seed).1 == content, "upload {seed}");

        let (_, printed) =
            run("nghttp", &[&upload[..], &["/b", "/early"]].concat(), &content, seed);
        assert_eq!(census(&printed), census(&content.repeat(2)), "uploads {seed}");
    }
}

#[test]
fn h2load_meets_no_limit() {
    let arguments =
        ["--requests=5000", "--max-concurrent-streams=500", "--window-bits=10", "/3000"];
    let (twins, printed) = run("h2load", &arguments, &[], 0);
    let report = String::from_utf8_lossy(&printed);
    assert!(report.contains("5000 succeeded") && report.contains("(15000000) data"), "{report}");
    assert_eq!(twins.requests, 5000);
}
