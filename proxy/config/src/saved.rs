//! A config file's bytes: read however it was saved, and written back the same way.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use crate::{Problem, text};

pub struct Saved {
    /// With plain line ends.
    pub text: String,
    encoding: &'static Encoding,
    has_mark: bool,
    has_crlf: bool,
}

/// A file's next content, complete on the disk. It goes when it is dropped, unless it is committed.
pub struct Draft {
    draft: PathBuf,
    file: PathBuf,
}

impl Saved {
    pub fn read(file: &Path) -> Result<Self, Problem> {
        let bytes = fs::read(file).map_err(|error| Problem::unreadable(file, error))?;
        let marked = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
        let encoding =
            marked.unwrap_or(if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 });
        let text = encoding.decode(&bytes).0;
        Ok(Self {
            text: text.replace("\r\n", "\n"),
            encoding,
            has_mark: marked.is_some(),
            has_crlf: text.contains("\r\n"),
        })
    }

    fn encode(&self, text: &str) -> Vec<u8> {
        let mark = if self.has_mark { "\u{feff}" } else { "" };
        let text =
            format!("{mark}{}", text.replace('\n', if self.has_crlf { "\r\n" } else { "\n" }));
        match self.encoding.encode(&text) {
            (bytes, _, false) if self.encoding == WINDOWS_1252 => bytes.into_owned(),
            // If the code page lacks a character, the file becomes UTF-8.
            _ => text::encode(Some(self.encoding), &text),
        }
    }

    /// Beside `file`, or what that links to, and with its owner and permissions.
    pub fn draft(&self, file: &Path, text: &str) -> io::Result<Draft> {
        let file = file.canonicalize()?;
        let (old, draft) =
            (file.metadata()?, Draft { draft: file.with_added_extension("new"), file });
        let _ = fs::remove_file(&draft.draft);
        let mut output =
            File::options().write(true).create_new(true).mode(0o600).open(&draft.draft)?;
        // Only root may give a file away, and any other user keeps the group at least.
        let _ = fchown(&output, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(&output, None, Some(old.gid())));
        output.set_permissions(old.permissions())?;
        output.write_all(&self.encode(text))?;
        output.sync_all().map(|()| draft)
    }
}

impl Draft {
    pub fn commit(self) -> io::Result<()> {
        fs::rename(&self.draft, &self.file)?;
        let _ = self.file.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
    }
}
