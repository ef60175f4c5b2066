//! An HTTP/2 origin server that a test scripts frame by frame. It speaks no TLS.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use offramp_http::http2::hpack::Decoder;

use super::http2::{DATA, GOAWAY, HEADERS, SETTINGS, WINDOW_UPDATE, frame, headers};

/// What has come of one request.
#[derive(Clone, Debug, Default)]
pub struct Received {
    pub stream: u32,
    pub path: String,
    pub body: Vec<u8>,
    /// As lines.
    pub trailers: Vec<String>,
    pub has_ended: bool,
}

/// One connection from a node.
pub struct Link {
    socket: TcpStream,
    decoder: Decoder,
    requests: HashMap<u32, Received>,
    /// How many connections have come before it.
    pub number: usize,
}

/// Runs `script` for each connection.
pub fn serve(script: impl Fn(&mut Link) + Send + Sync + 'static) -> SocketAddr {
    serve_on(TcpListener::bind("127.0.0.1:0").unwrap(), script)
}

pub fn serve_on(
    listener: TcpListener,
    script: impl Fn(&mut Link) + Send + Sync + 'static,
) -> SocketAddr {
    let (address, script) = (listener.local_addr().unwrap(), Arc::new(script));
    thread::spawn(move || {
        for (number, socket) in listener.incoming().flatten().enumerate() {
            let script = script.clone();
            thread::spawn(move || {
                let mut link = Link::open(socket, number);
                script(&mut link);
                // A close on unread bytes would be a reset.
                let _ = link.socket.shutdown(Shutdown::Write);
                let _ = io::copy(&mut link.socket, &mut io::sink());
            });
        }
    });
    address
}

impl Link {
    pub fn open(mut socket: TcpStream, number: usize) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.read_exact(&mut [0; 24]).unwrap();
        let mut link =
            Self { socket, decoder: Decoder::default(), requests: HashMap::new(), number };
        link.send(frame(SETTINGS, 0, 0, &[]));
        link
    }

    /// If the node has closed the connection, the next read shows it.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = self.socket.write_all(bytes.as_ref());
    }

    /// The request that the next HEADERS or DATA frame adds to. `None` once the node has closed.
    pub fn progress(&mut self) -> Option<&Received> {
        let mut header = [0; 9];
        loop {
            self.socket.read_exact(&mut header).ok()?;
            let [high, middle, low, kind, flags, stream @ ..] = header;
            let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
            self.socket.read_exact(&mut payload).ok()?;
            let stream = u32::from_be_bytes(stream);
            match kind {
                SETTINGS if flags == 0 => self.send(frame(SETTINGS, 1, 0, &[])),
                DATA if !payload.is_empty() => {
                    let len = (payload.len() as u32).to_be_bytes();
                    self.send([0, stream].map(|id| frame(WINDOW_UPDATE, 0, id, &len)).concat());
                }
                _ => {}
            }
            if !matches!(kind, DATA | HEADERS) {
                continue;
            }
            let is_head = !self.requests.contains_key(&stream);
            let request = self.requests.entry(stream).or_default();
            (request.stream, request.has_ended) = (stream, flags & 1 != 0);
            if kind == DATA {
                request.body.extend(payload);
                return Some(request);
            }
            let decoded = self.decoder.decode(&payload, |field| {
                let [name, value] = [field.name, field.value].map(String::from_utf8_lossy);
                if name == ":path" {
                    request.path = value.into();
                } else if !is_head {
                    request.trailers.push(format!("{name}: {value}"));
                }
            });
            decoded.unwrap();
            return Some(request);
        }
    }

    /// The next request that makes progress, and of which this holds.
    pub fn until(&mut self, holds: impl Fn(&Received) -> bool) -> Option<Received> {
        loop {
            if let Some(request) = Some(self.progress()?).filter(|request| holds(request)) {
                return Some(request.clone());
            }
        }
    }

    pub fn whole_request(&mut self) -> Option<Received> {
        self.until(|request| request.has_ended)
    }

    pub fn answer(&mut self, stream: u32, text: &str) {
        self.send(headers(stream, &[(":status", "200")], false));
        self.send(frame(DATA, 1, stream, text.as_bytes()));
    }

    /// Says that no stream after `last` is processed.
    pub fn go_away(&mut self, last: u32) {
        self.send(frame(GOAWAY, 0, 0, &[last.to_be_bytes(), [0; 4]].concat()));
    }
}

/// Answers `/LEN/CACHE-CONTROL/END/...` with a stated length. END is `now` or `late` for trailers that
/// follow the body at once or after a pause, and `none` for an empty frame after a pause. A request's
/// own trailers come back among them. No body may be longer than the node's window, 1 MiB.
pub fn send_trailers_beside_a_length(link: &mut Link) {
    while let Some(Received { stream, path, trailers, .. }) = link.whole_request() {
        let [_, len, control, end, ..] = path.split('/').collect::<Vec<_>>()[..] else { panic!() };
        let head = [
            (":status", "200"),
            ("content-length", len),
            ("cache-control", control),
            ("trailer", "sum"),
            ("x-padded", " a b\t"),
        ];
        let mut frames = headers(stream, &head, false);
        let body = vec![b'x'; len.parse().unwrap()];
        frames.extend(body.chunks(16_384).flat_map(|data| frame(DATA, 0, stream, data)));
        if end != "now" {
            link.send(std::mem::take(&mut frames));
            thread::sleep(Duration::from_millis(if end == "late" { 400 } else { 20 }));
        }
        let sum = format!(
            " {len}{} ",
            String::from_iter(trailers.iter().map(|line| format!(", {line}")))
        );
        frames.extend(match end {
            "none" => frame(DATA, 1, stream, &[]),
            _ => headers(stream, &[("sum", &sum)], true),
        });
        link.send(frames);
    }
}
