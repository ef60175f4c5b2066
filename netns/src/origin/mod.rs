//! The lab's origin server: the built-in one, nginx, or any command.

mod built_in;

use std::convert::Infallible;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

pub use built_in::serve;

use crate::lab::installed;
use crate::{Lab, Options, content};

pub const PORT: u16 = 8080;
/// Its name among the lab's processes.
pub const PROCESS: &str = "origin-server";
/// What an origin that serves files has, unless it is given a folder.
const SAMPLES: [&str; 4] =
    ["/objects/1KB/sample", "/objects/1MB/sample", "/objects/20MB/sample", "/dynamic/1MB/sample"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    BuiltIn,
    Nginx,
    /// Run by `sh -c` in the folder of files, with `PORT` set.
    Command(String),
}

impl FromStr for Origin {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text {
            "built-in" | "builtin" => Self::BuiltIn,
            "nginx" => Self::Nginx,
            command => Self::Command(command.into()),
        })
    }
}

impl Lab {
    /// The folder that nginx or a command serves by default.
    fn default_root(&self) -> PathBuf {
        self.folder().join("www")
    }

    /// Puts the lab's objects in that folder. The built-in origin makes them up, and needs no files.
    pub(crate) fn write_objects(
        &self,
        options: &Options,
        paths: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        let mut paths = paths.into_iter().filter(|_| options.origin != Origin::BuiltIn);
        Ok(paths.try_for_each(|path| content::write_file(&self.default_root(), path.as_ref()))?)
    }

    pub fn start_origin(&mut self, options: &Options) -> Result<()> {
        let root =
            options.root.as_deref().map_or_else(|| Ok(self.default_root()), std::path::absolute)?;
        if options.root.is_some() {
            ensure!(
                options.origin != Origin::BuiltIn,
                "the built-in origin serves no files\nhelp:  add --origin nginx"
            );
            ensure!(root.is_dir(), "{} is not a folder", root.display());
        } else {
            self.write_objects(options, SAMPLES)?;
        }
        let mut command;
        match &options.origin {
            Origin::BuiltIn => {
                command = Command::new(&options.binary);
                command.args(["lab", "origin"]).current_dir("/");
            }
            Origin::Nginx => {
                fs::write(self.folder().join("nginx.conf"), include_str!("nginx.conf"))?;
                std::os::unix::fs::symlink(&root, self.folder().join("nginx.root"))?;
                command = Command::new(installed("nginx", "nginx-light")?);
                command.arg("-p").arg(self.folder()).args(["-c", "nginx.conf", "-e", "stderr"]);
            }
            Origin::Command(line) => {
                command = Command::new("sh");
                command.args(["-c", line]).env("PORT", PORT.to_string()).current_dir(&root);
            }
        }
        self.start_server(PROCESS, &mut command, PORT).with_context(|| {
            format!("the origin must stay in the foreground, and listen on 0.0.0.0:{PORT}")
        })
    }
}
