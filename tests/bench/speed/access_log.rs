//! Holds a server to one line in its access log for each of the browser's requests.

use std::cell::Cell;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::fcntl::{FallocateFlags, fallocate};

use crate::browser::{REFERER, USER_AGENT};
use crate::support::PATIENCE;

pub struct AccessLog {
    file: PathBuf,
    offset: Cell<u64>,
    lines: Cell<usize>,
    requests: Cell<usize>,
}

impl AccessLog {
    pub fn new(file: PathBuf) -> Self {
        Self { file, offset: Cell::new(0), lines: Cell::new(0), requests: Cell::new(0) }
    }

    /// The server has answered this many more requests.
    pub fn expect(&self, requests: usize) {
        self.requests.set(self.requests.get() + requests);
    }

    /// Counts the new lines and frees their blocks. Truncation would lose what is written meanwhile.
    pub fn consume(&self) {
        let mut file = match File::options().read(true).write(true).open(&self.file) {
            // Traffic Server creates it with the first line.
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            file => file.unwrap(),
        };
        let mut text = String::new();
        file.seek(SeekFrom::Start(self.offset.get())).unwrap();
        file.read_to_string(&mut text).unwrap();
        let Some(last) = text.rfind('\n') else { return };
        let mark = format!("\"{REFERER}\" \"{USER_AGENT}\"");
        self.lines.set(self.lines.get() + text[..last].matches(&mark).count());
        self.offset.set(self.offset.get() + last as u64 + 1);
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&file, hole, 0, self.offset.get() as i64).unwrap();
    }

    /// One line in a thousand may be missing: HAProxy drops a line when its threads collide.
    pub fn assert_complete(&self, server: &str) {
        let deadline = Instant::now() + PATIENCE;
        let requests = self.requests.get();
        loop {
            self.consume();
            let lines = self.lines.get();
            if lines >= requests - requests / 1000 {
                return;
            }
            assert!(Instant::now() < deadline, "{server} logged {lines} of {requests} requests");
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
