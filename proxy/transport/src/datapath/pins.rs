//! Pins a border's flow map and links, so that handed-off downloads outlive its process.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use aya::pin::PinError;
use aya::programs::links::{FdLink, PinnedLink};
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use tracing::warn;

use offramp_config::Config;

/// Of the flow map's keys and values. A release that changes them must take the old map over.
const LAYOUT: u32 = 1;
const USUAL_MOUNT: &str = "/sys/fs/bpf";

/// A node's own folder in a BPF file system.
pub struct Pins(PathBuf);

impl Pins {
    /// Nodes in different network namespaces may share a name.
    pub fn of(config: &Config) -> Self {
        let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino());
        // A BPF file system takes no dots in names.
        let name = config.node.name.replace('.', "%");
        Self(config.node.pin_dir.join(format!("{name}-net{namespace}-v{LAYOUT}")))
    }

    /// `None`, with a warning, if there is nowhere to pin.
    pub fn create(config: &Config) -> Option<Self> {
        let (pins, folder) = (Self::of(config), &config.node.pin_dir);
        let is_bpf = |folder: &Path| {
            statfs(folder).is_ok_and(|mounted| mounted.filesystem_type() == BPF_FS_MAGIC)
        };
        if folder.starts_with(USUAL_MOUNT) && !is_bpf(Path::new(USUAL_MOUNT)) {
            let _ =
                mount(Some("bpf"), USUAL_MOUNT, Some("bpf"), MsFlags::empty(), Some("mode=700"));
        }
        let made = match folder.ancestors().find(|folder| folder.exists()).is_some_and(is_bpf) {
            true => fs::create_dir_all(&pins.0),
            false => Err(io::Error::other("it is not on a BPF file system")),
        };
        let warn = |error: &io::Error| {
            warn!(
                "a restart will cut handed-off downloads, since node.pin_dir, {}, cannot be used: {error}",
                folder.display()
            )
        };
        made.inspect_err(warn).ok().map(|()| pins)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// The path, with whatever was pinned there gone.
    pub fn vacate(&self, name: &str) -> PathBuf {
        let _ = fs::remove_file(self.path(name));
        self.path(name)
    }

    /// The link lasts for as long as the pin or the result does.
    pub fn pin(&self, name: &str, link: FdLink) -> Result<FdLink, PinError> {
        link.pin(self.vacate(name)).map(FdLink::from)
    }

    pub fn link(&self, name: &str) -> Option<FdLink> {
        PinnedLink::from_pin(self.path(name)).ok().map(FdLink::from)
    }

    /// Unpins all but these. A link that nothing else holds is detached by that.
    pub fn keep_only(&self, names: &[String]) {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries
            .filter(|entry| !names.iter().any(|name| entry.file_name() == name.as_str()))
            .for_each(|entry| drop(fs::remove_file(entry.path())));
    }

    /// Returns whether there was anything.
    pub fn remove(&self) -> io::Result<bool> {
        match fs::remove_dir_all(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }
}
