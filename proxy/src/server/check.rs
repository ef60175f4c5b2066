//! Tries what a start does, and finds what would keep handoffs from working after it.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use nix::unistd::{AccessFlags, eaccess};
use offramp_cluster::location::Icp;
use offramp_config::{Config, Problem};
use offramp_transport::host::{self, Announcement};
use offramp_transport::{datapath, tls};

use super::start::wanted_ports;
use super::take_over;

/// Finds what on this host would keep `config` from working. It leaves nothing changed.
pub fn check(config: &Config) -> Result<(), Problem> {
    let mut problems =
        [tls::inspect(config)?, Icp::inspect(config), Announcement::inspect(config)].concat();
    problems.extend(unwritable_log(config));
    problems.extend(unwritable_acme_folder(config));
    let lacks_privileges = host::privileges().filter(|_| config.hands_off());
    if config.hands_off() {
        let survey = host::inspect(config)?;
        if lacks_privileges.is_none() {
            problems.extend(datapath::try_out(config, &survey)?);
        }
        problems.extend([Vec::from_iter(lacks_privileges), survey.faults, survey.wants].concat());
    }
    let may_run = may_be_running(config);
    for (port, _) in wanted_ports(config) {
        match port.bind(false) {
            Err(error) if error.kind() != ErrorKind::AddrInUse || !may_run => {
                problems.push(port.problem(&error))
            }
            _ => {}
        }
    }
    Problem::all(problems)
}

/// A node that runs from another file, such as the one that this is to replace, shows only by the lock on
/// its disk cache.
fn may_be_running(config: &Config) -> bool {
    let is_locked = |folder: File| folder.try_lock_shared().is_err();
    take_over::is_running(config)
        || config.cache.disk == 0
        || File::open(config.cache_folder()).is_ok_and(is_locked)
}

fn unwritable_acme_folder(config: &Config) -> Option<Problem> {
    crate::acme::sites(config).next()?;
    let folder = config.acme_folder();
    let nearest = folder.ancestors().find(|above| above.exists()).unwrap_or(Path::new("."));
    // The final dot makes a plain file in a folder's place an error.
    let error = std::io::Error::from(eaccess(&nearest.join("."), AccessFlags::W_OK).err()?);
    let cause =
        format!("could not keep certificates in {}, so none is ordered: {error}", folder.display());
    let help = "set node.state_dir to a folder that the node's user can write to";
    Some(Problem::new(cause).help(help))
}

fn unwritable_log(config: &Config) -> Option<Problem> {
    let file = config.log.access.as_deref().filter(|file| *file != Path::new("-"))?;
    let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let error = eaccess(if file.exists() { file } else { folder }, AccessFlags::W_OK).err()?;
    let error = std::io::Error::from(error);
    let cause = format!("could not open the access log {}: {error}", file.display());
    Some(Problem::new(cause).help("its folder must exist, and be writable"))
}
