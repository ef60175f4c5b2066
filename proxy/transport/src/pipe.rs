//! Kernel pipes, through which a body passes from one socket to another without being copied.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use nix::unistd::pipe2;
use parking_lot::Mutex;

const CAPACITY: usize = 512 << 10;
/// Together they take half of what the kernel allows an ordinary user. A slow client holds on to
/// its pipe, and when none is left bodies are copied.
const MAX_PIPES: usize = 64;

static STOCK: Mutex<Stock> = Mutex::new(Stock { idle: Vec::new(), open: 0 });

struct Stock {
    idle: Vec<Ends>,
    open: usize,
}

struct Ends {
    out: OwnedFd,
    into: OwnedFd,
}

pub struct Pipe {
    /// `None` only while it is dropped.
    ends: Option<Ends>,
    len: usize,
}

impl Pipe {
    /// An empty one.
    pub fn take() -> Option<Self> {
        let mut stock = STOCK.lock();
        if stock.idle.is_empty() && stock.open < MAX_PIPES {
            let (out, into) = pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).ok()?;
            fcntl(&into, FcntlArg::F_SETPIPE_SZ(CAPACITY as i32)).ok()?;
            stock.idle.push(Ends { out, into });
            stock.open += 1;
        }
        stock.idle.pop().map(|ends| Self { ends: Some(ends), len: 0 })
    }

    pub fn close_idle() {
        let mut stock = STOCK.lock();
        stock.open -= std::mem::take(&mut stock.idle).len();
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn ends(&self) -> io::Result<&Ends> {
        self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe.into())
    }

    pub fn fill(&mut self, from: impl AsFd, most: u64) -> io::Result<usize> {
        let most = most.min(CAPACITY as u64) as usize;
        let len =
            splice(from, None, &self.ends()?.into, None, most, SpliceFFlags::SPLICE_F_NONBLOCK)?;
        self.len += len;
        Ok(len)
    }

    pub fn drain(&mut self, to: impl AsFd) -> io::Result<usize> {
        let len =
            splice(&self.ends()?.out, None, to, None, self.len, SpliceFFlags::SPLICE_F_NONBLOCK)?;
        self.len -= len;
        Ok(len)
    }
}

impl Drop for Pipe {
    /// One client's bytes must never reach another, so a pipe that holds any is closed.
    fn drop(&mut self) {
        let reusable = self.ends.take().filter(|_| self.len == 0);
        let mut stock = STOCK.lock();
        match reusable {
            Some(ends) => stock.idle.push(ends),
            None => stock.open -= 1,
        }
    }
}
