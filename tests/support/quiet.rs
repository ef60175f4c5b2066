//! An origin that falls silent, and notes when it is let go.

use std::io::Read;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::mock::{Mock, response};
use super::wait_until;

/// How many requests it holds.
#[derive(Clone, Default)]
pub struct Held(Arc<AtomicUsize>);

impl Held {
    /// The path says where the response stops. `/long` and `/short` are whole.
    pub fn origin(&self, listener: TcpListener) -> Mock {
        let held = self.0.clone();
        Mock::on(listener, move |head, connection| {
            let request = connection.read_body(head).unwrap();
            let (ok, start) = ("HTTP/1.1 200 OK\r\nCache-Control", "x".repeat(1 << 20));
            let whole = match request.first_line.as_str() {
                "GET /long HTTP/1.1" => response(200, "", &start),
                "GET /short HTTP/1.1" => response(200, "Cache-Control: max-age=600", "ok"),
                _ => Vec::new(),
            };
            if !whole.is_empty() {
                connection.send(whole);
                return;
            }
            let chunk = format!("Transfer-Encoding: chunked\r\n\r\n100000\r\n{start}\r\n");
            let length = format!("Content-Length: 99000000\r\n\r\n{start}");
            connection.send(match request.path() {
                "/chunks" => format!("{ok}: no-store\r\n{chunk}"),
                "/length" => format!("{ok}: no-store\r\n{length}"),
                "/fill" => format!("{ok}: max-age=600\r\n{length}"),
                _ => String::new(),
            });
            held.fetch_add(1, SeqCst);
            connection.stream().set_read_timeout(None).unwrap();
            let _ = connection.0.read(&mut [0]);
            held.fetch_sub(1, SeqCst);
        })
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize) {
        wait_until("the origin holds that many", || self.0.load(SeqCst) == count);
    }
}

/// Reads all that the origin will send of `path`, so that the close which follows is no reset.
pub fn read_start(client: &mut super::http::Connection, path: &str) -> String {
    if path == "/head" {
        return String::new();
    }
    let head = client.read_head().unwrap();
    let mut left = 1 << 20;
    while left > 0 {
        let piece = if path == "/chunks" { client.read_chunk() } else { client.read_exactly(left) };
        left -= piece.unwrap().len();
    }
    head.served()
}
