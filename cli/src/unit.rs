//! Makes this process what the package's unit would start, so that `check` meets what a start would.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};
use nix::unistd::{User, geteuid, initgroups, setgid, setuid};

const USER: &str = "offramp";
const FOLDER: &str = "/etc/offramp";
const UNIT: &str = include_str!("../../packaging/offramp.service");

/// The unit's user, if root checks a file that the unit would run.
pub fn user_of(file: &Path) -> Option<String> {
    let user = User::from_name(USER).ok()?.filter(|_| geteuid().is_root())?;
    let is_theirs = file.metadata().is_ok_and(|file| file.uid() == user.uid.as_raw());
    (is_theirs || file.canonicalize().is_ok_and(|file| file.starts_with(FOLDER)))
        .then_some(user.name)
}

pub fn become_user(name: &str) -> Result<()> {
    let user = User::from_name(name)?.with_context(|| format!("this host has no user `{name}`"))?;
    if user.uid == geteuid() {
        return Ok(());
    }
    let switch = || -> Result<()> {
        let held = caps::read(None, CapSet::Permitted)?;
        let granted: CapsHashSet =
            granted().filter(|capability| held.contains(capability)).collect();
        caps::securebits::set_keepcaps(true)?;
        initgroups(&CString::new(name)?, user.gid)?;
        setgid(user.gid)?;
        setuid(user.uid)?;
        caps::set(None, CapSet::Permitted, &granted)?;
        Ok(caps::set(None, CapSet::Effective, &granted)?)
    };
    switch().with_context(|| format!("only root can become the user `{name}`"))
}

fn granted() -> impl Iterator<Item = Capability> {
    let lists = UNIT.lines().filter_map(|line| line.strip_prefix("AmbientCapabilities="));
    lists.flat_map(str::split_whitespace).filter_map(|name| name.parse().ok())
}
