//! HTTP/2 frame by frame, so that a test controls every byte. `openssl s_client` does the TLS.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use offramp_http::http2::hpack::Decoder;

use super::PATIENCE;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    /// The word at this offset.
    pub fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.payload[at..at + 4].try_into().unwrap())
    }
}

/// What has come on one stream.
#[derive(Debug, Default)]
pub struct Stream {
    /// Of the interim responses too.
    pub statuses: Vec<u16>,
    /// The other fields of all its blocks, as lines.
    pub fields: Vec<String>,
    pub body: Vec<u8>,
    pub has_ended: bool,
    pub reset: Option<u32>,
    /// By how much its window has grown. Stream 0 stands for the connection.
    pub granted: usize,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// `line` is a method and a path. With `ends`, no body follows.
pub fn request(stream: u32, line: &str, more: &[(&str, &str)], ends: bool) -> Vec<u8> {
    let (method, path) = line.split_once(' ').unwrap();
    let start =
        [(":method", method), (":scheme", "https"), (":authority", "a.example"), (":path", path)];
    headers(stream, &[&start, more].concat(), ends)
}

pub fn headers(stream: u32, fields: &[(&str, &str)], ends: bool) -> Vec<u8> {
    let text = |text: &str| [&[u8::try_from(text.len()).unwrap()], text.as_bytes()].concat();
    let fields = fields.iter().map(|(name, value)| [vec![0], text(name), text(value)].concat());
    frame(HEADERS, 4 | u8::from(ends), stream, &Vec::from_iter(fields).concat())
}

pub struct Http2 {
    openssl: Child,
    frames: Receiver<Frame>,
    decoder: Decoder,
    pub streams: HashMap<u32, Stream>,
}

impl Http2 {
    /// It has not even sent its preface.
    pub fn silent(address: SocketAddr) -> Self {
        let mut command = Command::new("openssl");
        command.args([
            "s_client",
            "-quiet",
            "-nocommands",
            "-alpn",
            "h2",
            "-connect",
            &address.to_string(),
        ]);
        let mut openssl = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (mut output, (sender, frames)) = (openssl.stdout.take().unwrap(), sync_channel(4096));
        std::thread::spawn(move || {
            let mut header = [0; 9];
            while output.read_exact(&mut header).is_ok() {
                let [high, middle, low, kind, flags, stream @ ..] = header;
                let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
                let stream = u32::from_be_bytes(stream);
                if output.read_exact(&mut payload).is_err()
                    || sender.send(Frame { kind, flags, stream, payload }).is_err()
                {
                    return;
                }
            }
        });
        Self { openssl, frames, decoder: Decoder::default(), streams: HashMap::new() }
    }

    pub fn to(address: SocketAddr) -> Self {
        let mut client = Self::silent(address);
        client
            .send([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, &[])].concat());
        client.until(SETTINGS);
        client
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.openssl.stdin.as_mut().unwrap().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// The next frame, which is also noted under its stream.
    pub fn next_within(&mut self, time: Duration) -> Result<Frame, RecvTimeoutError> {
        let frame = self.frames.recv_timeout(time)?;
        let stream = self.streams.entry(frame.stream).or_default();
        match frame.kind {
            DATA => stream.body.extend(&frame.payload),
            HEADERS => {
                let text = |bytes| str::from_utf8(bytes).unwrap().to_owned();
                let mut fields = Vec::new();
                self.decoder
                    .decode(&frame.payload, |field| {
                        fields.push((field.name.to_vec(), field.value.to_vec()))
                    })
                    .unwrap();
                for (name, value) in &fields {
                    match &name[..] {
                        b":status" => stream.statuses.push(text(value).parse().unwrap()),
                        _ => stream.fields.push(format!("{}: {}", text(name), text(value))),
                    }
                }
            }
            RST_STREAM => stream.reset = Some(frame.word(0)),
            WINDOW_UPDATE => stream.granted += frame.word(0) as usize,
            _ => {}
        }
        stream.has_ended |= matches!(frame.kind, DATA | HEADERS) && frame.flags & 1 != 0;
        Ok(frame)
    }

    /// The next frame of this kind.
    #[track_caller]
    pub fn until(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.next_within(PATIENCE).unwrap();
            if frame.kind == kind {
                return frame;
            }
        }
    }

    #[track_caller]
    pub fn wait_for(&mut self, stream: u32, holds: impl Fn(&Stream) -> bool) -> &Stream {
        while !holds(self.streams.entry(stream).or_default()) {
            self.next_within(PATIENCE).unwrap();
        }
        &self.streams[&stream]
    }

    /// Waits for a stream to end, or to be reset.
    #[track_caller]
    pub fn outcome(&mut self, stream: u32) -> &Stream {
        self.wait_for(stream, |stream| stream.has_ended || stream.reset.is_some())
    }

    /// Reads on until the connection ends.
    #[track_caller]
    pub fn assert_closes(&mut self) {
        loop {
            if let Err(error) = self.next_within(PATIENCE) {
                return assert_eq!(error, RecvTimeoutError::Disconnected);
            }
        }
    }
}

impl Drop for Http2 {
    fn drop(&mut self) {
        let _ = self.openssl.kill();
        let _ = self.openssl.wait();
    }
}
