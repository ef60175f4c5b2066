//! HTTP/1.1 on a bare socket, so that a test controls every byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use offramp_netns::content::Content;

use super::PATIENCE;

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// Their lines, in lower case.
    pub trailers: Vec<String>,
}

impl Message {
    /// All values of a field, joined by commas. Empty if there is none.
    pub fn field(&self, name: &str) -> String {
        let values = self.fields.iter().filter(|(present, _)| present == name);
        values.map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn status(&self) -> u16 {
        self.first_line[9..12].parse().unwrap()
    }

    pub fn path(&self) -> &str {
        self.first_line.split(' ').nth(1).unwrap()
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The node that sent it, and `hit`, `fetch` or `handoff`.
    pub fn served(&self) -> String {
        let status = self.field("cache-status");
        let how = [("detail=handoff", "handoff"), ("; hit", "hit")]
            .into_iter()
            .find(|(mark, _)| status.contains(mark));
        format!("{} {}", status.split(';').next().unwrap(), how.map_or("fetch", |(_, how)| how))
    }

    /// Checks that this is the lab's object at `path`, and returns who served it.
    #[track_caller]
    pub fn intact(&self, path: &str) -> String {
        let mut checker = Content::at(path).unwrap().checker();
        checker.push(&self.body);
        assert!(
            checker.is_intact(),
            "{path}: wrong body of {} bytes, {}",
            self.body.len(),
            self.first_line
        );
        self.served()
    }
}

pub struct Connection(pub BufReader<TcpStream>);

pub fn get_request(path: &str, fields: &str) -> String {
    let fields: String = fields.lines().map(|line| format!("{line}\r\n")).collect();
    format!("GET {path} HTTP/1.1\r\nHost: lab.example\r\n{fields}\r\n")
}

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn to(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn get(&mut self, path: &str) -> Message {
        self.get_with(path, "")
    }

    pub fn get_with(&mut self, path: &str, fields: &str) -> Message {
        self.send(get_request(path, fields)).read().unwrap()
    }

    pub fn request(&mut self, method: &str, path: &str, fields: &str, body: &str) -> Message {
        let fields: String = fields.lines().map(|line| format!("{line}\r\n")).collect();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{fields}Content-Length: {}",
            body.len()
        );
        self.send(format!("{head}\r\n\r\n{body}")).read().unwrap()
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = String::from_utf8_lossy(&line);
        line.strip_suffix("\r\n").map(str::to_owned).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    pub fn read_head(&mut self) -> io::Result<Message> {
        let mut message = Message { first_line: self.line()?, ..Message::default() };
        while let Some((name, value)) = self.line()?.split_once(':') {
            message.fields.push((name.to_lowercase(), value.trim().into()));
        }
        Ok(message)
    }

    pub fn read_exactly(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn read_chunk(&mut self) -> io::Result<Vec<u8>> {
        let len = usize::from_str_radix(&self.line()?, 16).unwrap();
        let chunk = self.read_exactly(len)?;
        assert_eq!(self.line()?, "");
        Ok(chunk)
    }

    pub fn read_body(&mut self, mut message: Message) -> io::Result<Message> {
        let is_response = message.first_line.starts_with("HTTP/");
        if is_response && matches!(message.status(), ..200 | 204 | 304) {
            return Ok(message);
        }
        if message.field("transfer-encoding") == "chunked" {
            while let len @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                message.body.extend(self.read_exactly(len)?);
                assert_eq!(self.line()?, "");
            }
            while let Some(line) = Some(self.line()?).filter(|line| !line.is_empty()) {
                message.trailers.push(line.to_lowercase());
            }
        } else if let Ok(len) = message.field("content-length").parse() {
            message.body = self.read_exactly(len)?;
        } else if is_response {
            self.0.read_to_end(&mut message.body)?;
        }
        Ok(message)
    }

    pub fn read(&mut self) -> io::Result<Message> {
        let head = self.read_head()?;
        self.read_body(head)
    }

    /// Checks that the other side closes in order, with nothing more to say.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(self.0.fill_buf().unwrap(), b"");
    }
}
