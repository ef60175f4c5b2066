//! An origin server that a test scripts.

use std::cell::RefCell;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use offramp_netns::content::Content;

use super::http::{Connection, Message};

pub struct Mock {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<Message>>>,
    connections: Arc<AtomicUsize>,
}

/// A response with these header lines and this body.
pub fn response(status: u16, fields: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let fields: String = fields.lines().map(|line| format!("{line}\r\n")).collect();
    let head =
        format!("HTTP/1.1 {status} X\r\n{fields}Content-Length: {}\r\n\r\n", body.as_ref().len());
    [head.as_bytes(), body.as_ref()].concat()
}

/// Sends the lab's object that `request` names, and calls `between` after each chunk of it.
pub fn send_object(
    request: &Message,
    connection: &mut Connection,
    mut between: impl FnMut(),
) -> io::Result<()> {
    let (content, stream) = (Content::at(request.path()).unwrap(), connection.0.get_mut());
    let is_chunked = content.kind == offramp_netns::content::Kind::Chunked;
    let framing = if is_chunked {
        "Transfer-Encoding: chunked".into()
    } else {
        format!("Content-Length: {}", content.size)
    };
    stream.write_all(
        format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\n{framing}\r\n\r\n").as_bytes(),
    )?;
    for chunk in content.chunks() {
        stream.write_all(&if is_chunked {
            [format!("{:x}\r\n", chunk.len()).as_bytes(), &chunk, b"\r\n"].concat()
        } else {
            chunk
        })?;
        between();
    }
    stream.write_all(if is_chunked { b"0\r\n\r\n" } else { b"" })
}

/// Answers as a server does that logs connections in, by whatever word follows the scheme.
pub fn answer_by_login(request: &Message) -> Vec<u8> {
    // A mock has a thread for each connection.
    thread_local!(static USER: RefCell<Option<String>> = const { RefCell::new(None) });
    if let Some((_, user)) = request.field("authorization").split_once(' ') {
        USER.set(Some(user.into()));
    }
    match USER.with_borrow(Clone::clone) {
        _ if request.path() == "/public" => response(200, "", vec![0; 1 << 20]),
        Some(user) => response(200, "Cache-Control: max-age=60", format!("inbox of {user}")),
        None => response(401, "WWW-Authenticate: NTLM", "who?"),
    }
}

/// Holds an origin back until a test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<OnceLock<()>>);

impl Gate {
    pub fn open(&self) {
        let _ = self.0.set(());
    }

    pub fn pass(&self) {
        self.0.wait();
    }
}

impl Mock {
    /// Serves the lab's objects, which stay fresh for an hour.
    pub fn of_objects() -> Self {
        Self::scripted(|request, connection| drop(send_object(&request, connection, || ())))
    }

    /// Answers each whole request with what `answer` returns.
    pub fn answering(answer: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::answering_on(TcpListener::bind("127.0.0.1:0").unwrap(), answer)
    }

    pub fn answering_on(
        listener: TcpListener,
        answer: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        Self::on(listener, move |head, connection| {
            if let Ok(request) = connection.read_body(head) {
                let _ = connection.0.get_mut().write_all(&answer(&request));
            }
        })
    }

    /// Gives `script` each request's head, and the connection.
    pub fn scripted(script: impl Fn(Message, &mut Connection) + Send + Sync + 'static) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), script)
    }

    pub fn on(
        listener: TcpListener,
        script: impl Fn(Message, &mut Connection) + Send + Sync + 'static,
    ) -> Self {
        let mock = Self {
            address: listener.local_addr().unwrap(),
            requests: Arc::default(),
            connections: Arc::default(),
        };
        let (requests, connections, script) =
            (mock.requests.clone(), mock.connections.clone(), Arc::new(script));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                let (requests, script) = (requests.clone(), script.clone());
                std::thread::spawn(move || {
                    let mut connection = Connection::new(stream);
                    while let Ok(head) = connection.read_head() {
                        requests.lock().unwrap().push(head.clone());
                        script(head, &mut connection);
                    }
                });
            }
        });
        mock
    }

    /// The heads received so far.
    pub fn requests(&self) -> Vec<Message> {
        self.requests.lock().unwrap().clone()
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}
