//! The calls that no library wraps. All of the proxy's `unsafe` code is here.
#![allow(unsafe_code)]

pub(crate) mod s2n;
pub mod tcp;

use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

/// Has this worker's event loop watch a socket.
pub(crate) fn watch(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor for as long as it lives.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

/// Starts a program that is no child of this process. systemd sees only an orphan's exit.
pub fn spawn_orphan(command: &mut Command) -> io::Result<()> {
    // SAFETY: both calls are safe between a fork and an exec.
    unsafe {
        command.pre_exec(|| match libc::fork() {
            -1 => Err(io::Error::last_os_error()),
            0 => Ok(()),
            _ => libc::_exit(0),
        });
    }
    command.spawn()?.wait().map(drop)
}

/// Reads one byte from a Unix socket, and returns the descriptor that has come with it.
pub fn receive_descriptor(socket: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(libc::c_int));
    let mut parts = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let received = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
    match received.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(all)) if all.len() == 1 => {
            // SAFETY: the kernel has just made it, so nothing else owns it.
            Ok(unsafe { OwnedFd::from_raw_fd(all[0]) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Gives free pages back to the kernel: this thread's of mimalloc, and glibc's, which s2n-tls uses.
pub fn release_free_memory() {
    // SAFETY: it takes no pointers, and may be called at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and may be called at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Whether all of `range` is in the page cache. False also if the kernel will not tell.
pub fn is_in_page_cache(file: BorrowedFd<'_>, range: &Range<u64>) -> bool {
    /// Linux 6.5 and later, with this number on every architecture.
    const CACHESTAT: libc::c_long = 451;
    // SAFETY: it takes no pointers.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.max(1) as u64;
    let (asked, mut counts) = ([range.start, range.end - range.start], [0_u64; 5]);
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    let status = unsafe {
        libc::syscall(CACHESTAT, file.as_raw_fd(), asked.as_ptr(), counts.as_mut_ptr(), 0)
    };
    status == 0 && counts[0] >= range.end.div_ceil(page) - range.start / page
}

/// Up to `most` bytes of a file: as many as the kernel can find and read without waiting for the disk.
pub fn read_if_cached(folder: BorrowedFd<'_>, name: &str, most: usize) -> Option<Vec<u8>> {
    let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC | OFlag::O_NOATIME | OFlag::O_NONBLOCK;
    let cached = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    let file = openat2(folder, name, OpenHow::new().flags(flags).resolve(cached)).ok()?;
    read_cached(file.as_fd(), 0, most)
}

/// The same for an open file, from `offset` on. `None` also if its file system cannot promise that.
pub fn read_cached(file: BorrowedFd<'_>, offset: u64, most: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::<u8>::with_capacity(most);
    let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: most };
    let offset = offset.try_into().ok()?;
    // SAFETY: `room` is the vector's own capacity, and the kernel has filled as much as it reports.
    unsafe {
        let len = libc::preadv2(file.as_raw_fd(), &room, 1, offset, libc::RWF_NOWAIT);
        bytes.set_len(len.try_into().ok()?);
    }
    Some(bytes)
}
