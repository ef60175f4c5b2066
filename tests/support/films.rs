//! An origin of large objects that takes ranges, and whose objects a test can replace.

use std::io::Write;
use std::net::{Shutdown, TcpListener};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use offramp_netns::content::Content;

use super::http::{Connection, Message, get_request};
use super::mock::Mock;

pub const MIB: u64 = 1 << 20;

#[derive(Clone, Default)]
pub struct Films {
    version: Arc<AtomicU64>,
    sent: Arc<AtomicU64>,
    /// In place of the usual `Cache-Control` and `ETag`. `TAG` and `VERSION` are filled in.
    fields: Arc<Mutex<Option<String>>>,
    hindrance: Arc<OnceLock<Hindrance>>,
}

type Hindrance = Box<dyn Fn(u64) -> bool + Send + Sync>;

/// `variant` is the request's `X-Variant`.
pub fn film(path: &str, version: u64, variant: &str) -> Content {
    Content::at(&format!("{path}{variant}{}", "+".repeat(version as usize))).unwrap()
}

impl Films {
    pub fn start() -> (Mock, Self) {
        let films = Self::default();
        (films.serve(TcpListener::bind("127.0.0.1:0").unwrap()), films)
    }

    pub fn serve(&self, listener: TcpListener) -> Mock {
        let films = self.clone();
        Mock::on(listener, move |request, connection| drop(films.answer(&request, connection)))
    }

    fn answer(&self, request: &Message, connection: &mut Connection) -> std::io::Result<()> {
        let version = self.version.load(SeqCst);
        let content = film(request.path(), version, &request.field("x-variant"));
        let tag = format!("\"{:x}\"", content.seed);
        let fields = self
            .fields
            .lock()
            .unwrap()
            .clone()
            .unwrap_or("Cache-Control: max-age=600\nETag: TAG".into());
        let fields = fields
            .replace("TAG", &tag)
            .replace("VERSION", &version.to_string())
            .replace('\n', "\r\n");
        let is_current = ["", &tag].contains(&request.field("if-range").as_str());
        let (start, part) = match content.range(&request.field("range")).filter(|_| is_current) {
            _ if request.field("if-none-match") == tag => ("304 X".into(), 0..0),
            Some(part) if part.is_empty() => {
                (format!("416 X\r\nContent-Range: bytes */{}", content.size), 0..0)
            }
            Some(part) => (
                format!(
                    "206 X\r\nContent-Range: bytes {}-{}/{}",
                    part.start,
                    part.end - 1,
                    content.size
                ),
                part,
            ),
            None => ("200 OK\r\nAccept-Ranges: bytes".into(), 0..content.size),
        };
        let stream = connection.0.get_mut();
        // The kernel's buffer would hide how much has been asked for.
        socket2::SockRef::from(&*stream).set_send_buffer_size(256 << 10)?;
        write!(
            stream,
            "HTTP/1.1 {start}\r\n{fields}\r\nContent-Length: {}\r\n\r\n",
            part.end - part.start
        )?;
        let mut offset = part.start;
        for chunk in content.chunks_of(part) {
            if self.hindrance.get().is_some_and(|goes_on| !goes_on(offset)) {
                return stream.shutdown(Shutdown::Both);
            }
            offset += chunk.len() as u64;
            self.sent.fetch_add(chunk.len() as u64, SeqCst);
            stream.write_all(&chunk)?;
        }
        Ok(())
    }

    /// `goes_on` gets the offset of each chunk before that is sent. It may wait, or cut the response.
    pub fn hinder(&self, goes_on: impl Fn(u64) -> bool + Send + Sync + 'static) {
        assert!(self.hindrance.set(Box::new(goes_on)).is_ok());
    }

    /// Returns the new version.
    pub fn replace(&self) -> u64 {
        self.version.fetch_add(1, SeqCst) + 1
    }

    pub fn set_fields(&self, fields: &str) {
        *self.fields.lock().unwrap() = Some(fields.into());
    }

    /// A slice is still fetched when its client has had its part.
    #[track_caller]
    pub fn assert_sends(&self, bytes: u64) {
        super::wait_until("that much is sent", || self.sent.load(SeqCst) >= bytes);
        assert_eq!(self.take_sent(), bytes);
    }

    /// Of bodies, since the last call.
    pub fn take_sent(&self) -> u64 {
        self.sent.swap(0, SeqCst)
    }
}

impl Connection {
    /// Asks for a range of the first version, checks it, and returns who has served it.
    #[track_caller]
    pub fn get_range(&mut self, path: &str, range: Range<u64>) -> String {
        let response =
            self.get_with(path, &format!("Range: bytes={}-{}", range.start, range.end - 1));
        let content = film(path, 0, "");
        assert_eq!(
            response.field("content-range"),
            format!("bytes {}-{}/{}", range.start, range.end - 1, content.size)
        );
        assert!(
            response.body == content.bytes(range.start, (range.end - range.start) as usize),
            "{range:?} is wrong"
        );
        response.served()
    }

    /// Asks for `bytes=0-`, checks the first `len`, and leaves.
    #[track_caller]
    pub fn watch(mut self, path: &str, len: u64) -> String {
        let head = self.send(get_request(path, "Range: bytes=0-")).read_head().unwrap();
        assert!(
            self.read_exactly(len as usize).unwrap() == film(path, 0, "").bytes(0, len as usize)
        );
        head.served()
    }
}
