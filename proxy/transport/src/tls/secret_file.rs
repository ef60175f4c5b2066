//! Files that only the node's user may read. Each is replaced in one step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    path.parent().into_iter().try_for_each(fs::create_dir_all)?;
    let draft = path.with_added_extension(format!("{:x}", getrandom::u64()?));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(content).and_then(|()| file.sync_data());
    written
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))?;
    // Without this, a loss of power can undo the rename. Some file systems cannot sync a folder.
    let _ = path.parent().map(|folder| File::open(folder)?.sync_all());
    Ok(())
}

/// The file is `header`, and then the value in postcard's encoding.
pub(super) fn write(path: &Path, header: &[u8], value: &impl Serialize) -> io::Result<()> {
    let content = postcard::to_extend(value, header.to_vec()).map_err(io::Error::other)?;
    replace(path, &Zeroizing::new(content))
}

pub(super) fn read<T: DeserializeOwned>(path: &Path, header: &[u8]) -> io::Result<T> {
    decode(&Zeroizing::new(fs::read(path)?), header)
        .ok_or_else(|| io::Error::other("it is damaged, or of a later release"))
}

pub(super) fn decode<T: DeserializeOwned>(file: &[u8], header: &[u8]) -> Option<T> {
    postcard::from_bytes(file.strip_prefix(header)?).ok()
}
