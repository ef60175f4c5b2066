//! The system calls that no library wraps safely. All of the lab's `unsafe` code is here.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// ethtool's commands for turning one offload on or off.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    TransmitChecksum = 0x17,
    TcpSegmentation = 0x1f,
    GenericSegmentation = 0x24,
    GenericReceive = 0x2c,
}

/// `ethtool -K`, in the calling thread's namespace.
pub fn set_offload(interface: &str, offload: Offload, on: bool) -> io::Result<()> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut value = [offload as u32, on.into()];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: the name ends in a zero, and `value` is the `ethtool_value` that these commands take.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Makes `/proc` and `/sys` show the child its own namespaces. The host's mounts do not change.
pub fn with_own_view(command: &mut Command) {
    const NONE: Option<&str> = None;
    let remount = || {
        SigSet::empty().thread_set_mask()?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        // Where these mounts are not allowed, most programs still work with the host's view.
        if mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE).is_ok() {
            let _ = mount(Some("proc"), "/proc", Some("proc"), MsFlags::empty(), NONE);
            let _ = mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE);
        }
        Ok(())
    };
    // SAFETY: the closure makes system calls only, and nix passes short paths on the stack.
    unsafe { command.pre_exec(remount) };
}

/// Has the kernel reap this process's children.
pub fn reap_children() -> io::Result<()> {
    // SAFETY: ignoring a signal installs no handler.
    Ok(unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }.map(drop)?)
}
