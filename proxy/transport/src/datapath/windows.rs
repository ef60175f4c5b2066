//! Sets the first congestion window of one socket, by a program on this process's cgroup.

use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::path::Path;

use aya::maps::{HashMap, MapData};
use aya::programs::{CgroupAttachMode, SockOps};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};
use parking_lot::Mutex;

const USUAL_MOUNTS: [&str; 2] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"];

/// The segments that sockets are to start with, by cookie. The program takes out what it has set.
pub struct Windows(Mutex<HashMap<MapData, u64, u32>>);

impl Windows {
    pub(super) fn attach(
        program: &mut SockOps,
        map: HashMap<MapData, u64, u32>,
    ) -> Result<Self, Box<dyn Error>> {
        program.load()?;
        program.attach(own_cgroup()?, CgroupAttachMode::Single)?;
        Ok(Self(map.into()))
    }

    /// Runs `connect`. Returns whether the socket has got a window of that many segments by it.
    pub fn widen(
        &self,
        socket: &socket2::Socket,
        segments: u32,
        connect: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<bool> {
        let cookie = socket.cookie()?;
        let is_asked = self.0.lock().insert(cookie, segments, 0).is_ok();
        let connected = connect();
        let is_set = is_asked && self.0.lock().remove(&cookie).is_err();
        connected.map(|()| is_set)
    }
}

fn own_cgroup() -> io::Result<File> {
    let is_cgroup2 = |folder: &&str| {
        statfs(*folder).is_ok_and(|mounted| mounted.filesystem_type() == CGROUP2_SUPER_MAGIC)
    };
    let groups = fs::read_to_string("/proc/self/cgroup")?;
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    match USUAL_MOUNTS.into_iter().find(is_cgroup2).zip(own) {
        Some((root, own)) => File::open(Path::new(root).join(own)),
        None => std::thread::spawn(mount_own_cgroup)
            .join()
            .unwrap_or_else(|_| Err(io::ErrorKind::Other.into())),
    }
}

/// `ip netns exec` hides the host's mount. This one is the calling thread's alone. From a cgroup
/// namespace of its own, it has this process's group as its root, and changes none of the host's options.
fn mount_own_cgroup() -> io::Result<File> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWCGROUP)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
    mount(Some("cgroup2"), USUAL_MOUNTS[0], Some("cgroup2"), MsFlags::empty(), NONE)?;
    File::open(USUAL_MOUNTS[0])
}
