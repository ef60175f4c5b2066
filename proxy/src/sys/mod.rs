//! The system calls that no library wraps. All of the proxy's `unsafe` code is here.
#![allow(unsafe_code)]

pub mod tcp;

/// Gives the heap's free pages back to the kernel. glibc keeps those below a live allocation.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and may be called at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
