//! Tells when a file has new content that is complete. A list that is half written looks like a shorter one.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::inotify::{AddWatchFlags as Mask, InitFlags, Inotify};

pub struct Watch {
    file: PathBuf,
    /// At the last poll.
    seen: Option<Stamp>,
    /// When it was last read whole.
    read: Option<Stamp>,
    is_settling: bool,
    /// `None` where inotify is not to be had. A pause in the changes is then the only sign.
    writers: Option<Writers>,
}

pub enum State {
    Unchanged,
    /// It has changed since the last poll.
    Settling,
    /// A process has changed it, and still has it open.
    BeingWritten,
    /// It is to be read. So is one that is missing, for the error.
    Ready,
}

/// The inode, the length and the time of the last change. Unlike the time of modification, that one
/// cannot be copied from another file, and it also moves when the permissions do.
type Stamp = (u64, u64, i64, i64);

fn stamp(file: &Path) -> Option<Stamp> {
    file.metadata().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())).ok()
}

impl Watch {
    /// The first poll finds the file ready, so that a node starts with its content.
    pub fn new(file: PathBuf) -> Self {
        Self {
            writers: Writers::of(&file),
            seen: stamp(&file),
            read: None,
            is_settling: false,
            file,
        }
    }

    pub fn poll(&mut self) -> State {
        let now = stamp(&self.file);
        self.is_settling = std::mem::replace(&mut self.seen, now) != now;
        let is_being_written = self.writers.as_mut().is_some_and(Writers::are_at_work);
        if self.is_settling {
            // A link may lead elsewhere by now, or the folder may have been made again.
            if !is_being_written
                && now.is_some()
                && !self.writers.as_ref().is_some_and(|writers| writers.follow(&self.file))
            {
                self.writers = Writers::of(&self.file);
            }
            State::Settling
        } else if is_being_written {
            State::BeingWritten
        } else if now.is_some() && now == self.read {
            State::Unchanged
        } else {
            State::Ready
        }
    }

    pub fn is_settling(&self) -> bool {
        self.is_settling
    }

    /// Call it after reading. It returns whether the file is still the one that was ready.
    pub fn confirm_read(&mut self) -> bool {
        let is_same = stamp(&self.file) == self.seen;
        if is_same {
            self.read = self.seen;
        }
        is_same
    }
}

/// Follows the opening, writing and closing of a file. It watches the folder, since a writer may
/// delete the file and make a new one.
struct Writers {
    events: Inotify,
    /// With no link in it.
    file: PathBuf,
    is_watching: bool,
    opened: usize,
    is_modified: bool,
}

impl Writers {
    fn of(file: &Path) -> Option<Self> {
        let file = file.canonicalize().ok()?;
        let events = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?;
        let mask = Mask::IN_OPEN
            | Mask::IN_CLOSE
            | Mask::IN_MODIFY
            | Mask::IN_CREATE
            | Mask::IN_MOVED_TO
            | Mask::IN_MOVE_SELF;
        events.add_watch(file.parent()?, mask).ok()?;
        Some(Self { events, file, is_watching: true, opened: 0, is_modified: false })
    }

    fn follow(&self, file: &Path) -> bool {
        self.is_watching && file.canonicalize().is_ok_and(|file| file == self.file)
    }

    fn are_at_work(&mut self) -> bool {
        while let Ok(events) = self.events.read_events() {
            let about_file = events.iter().filter(|event| {
                event.name.is_none() || event.name.as_deref() == self.file.file_name()
            });
            for event in about_file {
                let is = |mask: Mask| event.mask.intersects(mask);
                if is(Mask::IN_IGNORED | Mask::IN_MOVE_SELF) {
                    self.is_watching = false;
                }
                if is(Mask::IN_CLOSE_WRITE | Mask::IN_MOVED_TO | Mask::IN_Q_OVERFLOW)
                    || !self.is_watching
                {
                    (self.opened, self.is_modified) = (0, false);
                } else if is(Mask::IN_ISDIR) {
                    // Somebody has listed the folder.
                } else if is(Mask::IN_OPEN) {
                    self.opened += 1;
                } else if is(Mask::IN_CLOSE_NOWRITE) {
                    self.opened = self.opened.saturating_sub(1);
                } else {
                    self.is_modified = true;
                }
            }
        }
        // A link or a new time of modification is a change that no close follows.
        self.is_modified && self.opened > 0
    }
}
