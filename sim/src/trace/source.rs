//! Where a log's bytes come from.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::TraceError;
use crate::topology::Topology;

#[derive(Clone)]
pub struct Source {
    /// `None` is standard input.
    path: Option<PathBuf>,
    pub name: String,
    /// Only a regular file has one.
    pub len: Option<u64>,
    /// The border that all of it is from.
    pub border: Option<usize>,
    inode: u64,
}

impl Source {
    /// `argument` is a path, `-`, or `BORDER=` and one of those.
    pub fn of(argument: &Path, topology: &Topology) -> Result<Self, TraceError> {
        let bound =
            argument.to_str().filter(|_| !argument.exists()).and_then(|text| text.split_once('='));
        let border = bound.map(|(border, _)| {
            topology.border(border).ok_or_else(|| {
                let name = argument.display();
                TraceError(format!("{name}: there is no such file, and `{border}` is not a border"))
            })
        });
        let border = border.transpose()?;
        let path = bound.map_or(argument, |(_, file)| Path::new(file));
        if path == Path::new("-") {
            let name = "standard input".into();
            return Ok(Self { path: None, name, len: None, border, inode: 0 });
        }
        let name = path.display().to_string();
        let file = fs::metadata(path).map_err(|error| TraceError(format!("{name}: {error}")))?;
        let len = file.is_file().then_some(file.len());
        Ok(Self { path: Some(path.into()), name, len, border, inode: file.ino() })
    }

    pub fn is_standard_input(&self) -> bool {
        self.path.is_none()
    }

    /// One of many holds no descriptor between its reads, if it is a regular file.
    pub fn open(&self, is_one_of_many: bool) -> io::Result<Box<dyn Read>> {
        Ok(match &self.path {
            None => Box::new(io::stdin()),
            Some(path) if is_one_of_many && self.len.is_some() => {
                let file = Reopened { path: path.clone(), inode: self.inode, offset: 0 };
                Box::new(io::BufReader::with_capacity(64 << 10, file))
            }
            Some(path) => Box::new(File::open(path)?),
        })
    }
}

struct Reopened {
    path: PathBuf,
    inode: u64,
    offset: u64,
}

impl Read for Reopened {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = File::open(&self.path)?;
        if file.metadata()?.ino() != self.inode {
            return Err(io::Error::other("it was replaced while it was being read"));
        }
        let len = file.read_at(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}
