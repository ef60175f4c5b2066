//! The system calls that no library wraps. All of the proxy's `unsafe` code is here.
#![allow(unsafe_code)]

pub mod tcp;

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

/// Gives the heap's free pages back to the kernel. glibc keeps those below a live allocation.
pub fn release_free_memory() {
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
