//! The browser's request on a stream that the caller holds, one at a time, in either protocol.

use std::io::{self, BufRead, BufReader, Read, Write};

use crate::browser::{HOST, Protocol};
use crate::support::http::get_request;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// Returns the body. `earlier` is how many requests the stream has carried.
pub fn get(
    stream: &mut (impl Read + Write),
    protocol: Protocol,
    path: &str,
    earlier: u32,
) -> io::Result<Vec<u8>> {
    match protocol {
        Protocol::Http2 => get_http2(stream, path, 1 + 2 * earlier),
        _ => get_http1(stream, path),
    }
}

fn get_http1(stream: &mut (impl Read + Write), path: &str) -> io::Result<Vec<u8>> {
    stream.write_all(get_request(path, &Protocol::Plain.fields().join("\n")).as_bytes())?;
    let mut reader = BufReader::new(stream);
    let mut body = Vec::new();
    loop {
        let mut line = String::new();
        if reader.read_line(&mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if line == "\r\n" {
            return reader.read_exact(&mut body).map(|()| body);
        }
        if let Some(len) = line.to_lowercase().strip_prefix("content-length:") {
            body.resize(len.trim().parse().unwrap(), 0);
        }
    }
}

/// It never opens its windows, so a connection carries 64 KiB at most.
fn get_http2(stream: &mut (impl Read + Write), path: &str, id: u32) -> io::Result<Vec<u8>> {
    let mut request = Vec::new();
    if id == 1 {
        request.extend(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        request.extend(frame(SETTINGS, 0, 0, &[]));
    }
    request.extend(frame(HEADERS, END_STREAM | END_HEADERS, id, &field_block(path)));
    stream.write_all(&request)?;
    let mut body = Vec::new();
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head)?;
        let [high, middle, low, kind, flags, ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
        stream.read_exact(&mut payload)?;
        match kind {
            DATA => body.extend(payload),
            SETTINGS if flags & ACK == 0 => stream.write_all(&frame(SETTINGS, ACK, 0, &[]))?,
            RST_STREAM | GOAWAY => return Err(io::ErrorKind::ConnectionReset.into()),
            _ => {}
        }
        if matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0 {
            return Ok(body);
        }
    }
}

fn frame(kind: u8, flags: u8, id: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &id.to_be_bytes(), payload]
        .concat()
}

/// Like a browser's, it puts the fields in the server's dynamic table (RFC 7541, section 6.2.1).
fn field_block(path: &str) -> Vec<u8> {
    let string = |text: &str| {
        assert!(text.len() < 127, "the length of {text:?} takes more than one byte");
        [&[text.len() as u8], text.as_bytes()].concat()
    };
    // :method GET, :scheme https, :authority, and :path, which is not indexed.
    let mut block = [vec![0x82, 0x87, 0x41], string(HOST), vec![0x04], string(path)].concat();
    for field in Protocol::Http2.fields() {
        let (name, value) = field.split_once(": ").unwrap();
        block.extend([vec![0x40], string(&name.to_lowercase()), string(value)].concat());
    }
    block
}
