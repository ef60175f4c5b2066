//! The system calls that no library wraps safely. All of the lab's `unsafe` code is here.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const NONE: Option<&str> = None;

/// ethtool's commands for turning one offload on or off.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    TransmitChecksum = 0x17,
    TcpSegmentation = 0x1f,
    GenericSegmentation = 0x24,
    GenericReceive = 0x2c,
}

fn about(interface: &str, ifr_ifru: libc::__c_anonymous_ifr_ifru) -> libc::ifreq {
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    request
}

/// A tap device, which goes when the file is closed. Reading it does not block.
pub fn create_tap(name: &str) -> io::Result<File> {
    let mut options = File::options();
    let tap = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as _;
    let mut request = about(name, libc::__c_anonymous_ifr_ifru { ifru_flags });
    // SAFETY: the name ends in a zero, and this command reads only that and the flags.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
    Ok(tap)
}

/// Each write to it is a frame that leaves by `interface`, past its filters.
pub fn frame_writer(interface: &str) -> io::Result<File> {
    let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    let mut addresses =
        nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
    let link = addresses
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .ok_or(io::ErrorKind::NotFound)?;
    nix::sys::socket::bind(socket.as_raw_fd(), &link)?;
    let on: libc::c_int = 1;
    // SAFETY: the pointer and the length describe `on`.
    Errno::result(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_QDISC_BYPASS,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        )
    })?;
    Ok(socket.into())
}

/// Gives this process mounts of its own, and among them a BPF file system that goes with it.
pub fn mount_own_bpf() -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    Ok(mount(Some("bpf"), "/sys/fs/bpf", Some("bpf"), MsFlags::empty(), NONE)?)
}

/// `ethtool -K`, in the calling thread's namespace.
pub fn set_offload(interface: &str, offload: Offload, on: bool) -> io::Result<()> {
    let socket = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut value = [offload as u32, on.into()];
    let mut request =
        about(interface, libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() });
    // SAFETY: the name ends in a zero, and `value` is the `ethtool_value` that these commands take.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    Ok(Errno::result(status).map(drop)?)
}

/// Makes `/proc` and `/sys` show the child its own namespaces. The host's mounts do not change.
pub fn with_own_view(command: &mut Command) {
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

/// Loads an XDP program that passes every packet, as a stand-in for another tool's.
pub fn load_idle_xdp_program() -> io::Result<OwnedFd> {
    const BPF_PROG_LOAD: libc::c_int = 5;
    const BPF_PROG_TYPE_XDP: u32 = 6;
    /// The start of the kernel's `bpf_attr`, which takes the rest for zero.
    #[repr(C)]
    struct Load {
        kind: u32,
        len: u32,
        instructions: u64,
        license: u64,
    }
    // `r0 = XDP_PASS`, and `exit`.
    let instructions: [[u8; 8]; 2] = [(0xb7, 2_i32), (0x95, 0)].map(|(code, value)| {
        let [a, b, c, d] = value.to_ne_bytes();
        [code, 0, 0, 0, a, b, c, d]
    });
    let load = Load {
        kind: BPF_PROG_TYPE_XDP,
        len: 2,
        instructions: instructions.as_ptr() as u64,
        license: c"MIT".as_ptr() as u64,
    };
    // SAFETY: the pointer and the length describe `load`, and its own pointers outlive the call.
    let descriptor =
        unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_LOAD, &raw const load, size_of::<Load>()) }
            as libc::c_int;
    Errno::result(descriptor)?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}
