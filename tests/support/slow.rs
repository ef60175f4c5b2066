//! An HTTP/2 client that stops reading for a while, and goes on sending frames.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::http2::{Http2, WINDOW_UPDATE, frame, request};
use super::mock::Gate;
use super::parts::widen;

/// Longer than a GOAWAY's grace and the least linger together.
pub const LONG_PAUSE: Duration = Duration::from_secs(8);

pub struct SlowClient {
    client: Http2,
    gate: Gate,
}

impl SlowClient {
    /// Asks for `path`, and reads no more than 4 KiB of the response.
    pub fn asking(node: SocketAddr, path: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, server) = (listener.local_addr().unwrap(), TcpStream::connect(node).unwrap());
        let pause = Arc::new(Mutex::new(None));
        let shared = pause.clone();
        thread::spawn(move || relay(listener.accept()?.0, server, &shared));
        let mut client = Http2::to(address);
        widen(&mut client);
        let gate = pause.lock().unwrap().insert(Gate::default()).clone();
        client.send(request(1, &format!("GET {path}"), &[], true));
        Self { client, gate }
    }

    /// Sends frames as a client does that makes room, and then reads on. Returns the body's length.
    pub fn catch_up(mut self) -> usize {
        for _ in 0..3 {
            self.client.send(frame(WINDOW_UPDATE, 0, 0, &[0, 0, 1, 0]));
            thread::sleep(Duration::from_millis(100));
        }
        self.gate.open();
        let stream = self.client.outcome(1);
        assert!(stream.has_ended);
        stream.body.len()
    }
}

/// Like a real client, it gives the connection up when a write fails.
fn relay(client: TcpStream, server: TcpStream, pause: &Mutex<Option<Gate>>) -> io::Result<()> {
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = io::copy(&mut &client, &mut &server);
            let _ = (client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both));
        });
        let mut buffer = [0; 4096];
        while let Ok(len @ 1..) = (&server).read(&mut buffer) {
            let gate = pause.lock().unwrap().clone();
            gate.inspect(Gate::pass);
            (&client).write_all(&buffer[..len])?;
        }
        client.shutdown(Shutdown::Both)
    })
}
