//! The configs that a node has run, each in a file of its own.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::document::{self, Change};
use offramp_config::problem::warn_rarely;

const VERSION: u32 = 1;
const KEPT: usize = 100;

/// Its fields are public as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revision {
    pub revision: u64,
    pub time: String,
    pub who: String,
    pub changes: Vec<Change>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    #[serde(flatten)]
    about: Revision,
    text: String,
}

pub struct History {
    folder: PathBuf,
    /// Oldest first.
    records: VecDeque<Record>,
}

impl History {
    /// A record that cannot be read is passed over, and left where it is.
    pub fn open(folder: PathBuf) -> Self {
        let files = fs::read_dir(&folder).into_iter().flatten().flatten();
        let records = files
            .filter_map(|file| serde_json::from_slice::<Record>(&fs::read(file.path()).ok()?).ok());
        let mut records: Vec<_> = records.filter(|record| record.version == VERSION).collect();
        records.sort_by_key(|record| record.about.revision);
        Self { folder, records: records.into() }
    }

    pub fn revision(&self) -> u64 {
        self.records.back().map_or(0, |record| record.about.revision)
    }

    pub fn text(&self, revision: u64) -> Option<&str> {
        Some(&self.records.iter().find(|record| record.about.revision == revision)?.text)
    }

    /// Newest first.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.records.iter().rev().map(|record| record.text.as_str())
    }

    /// Newest first.
    pub fn revisions(&self) -> Vec<Revision> {
        self.records.iter().rev().map(|record| record.about.clone()).collect()
    }

    /// Returns what has changed. Text that is the same as the last makes no revision.
    pub fn add(&mut self, who: &str, text: &str) -> Vec<Change> {
        let last = self.records.back().map(|record| record.text.as_str());
        if last == Some(text) {
            return Vec::new();
        }
        let changes = last.map(|last| document::differences(last, text)).unwrap_or_default();
        let about = Revision {
            revision: self.revision() + 1,
            time: format!("{:.0}", jiff::Timestamp::now()),
            who: who.into(),
            changes: changes.clone(),
        };
        let record = Record { version: VERSION, about, text: text.into() };
        let path = |record: &Record| self.folder.join(format!("{}.json", record.about.revision));
        // The text may hold passwords.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        if let Err(error) =
            made.and_then(|()| fs::write(path(&record), serde_json::to_vec(&record)?))
        {
            warn_rarely(format!(
                "the config's history will not outlast this process: {}: {error}",
                self.folder.display()
            ));
        }
        self.records.push_back(record);
        self.records
            .drain(..self.records.len().saturating_sub(KEPT))
            .for_each(|old| drop(fs::remove_file(path(&old))));
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn record_of_version_1_opens() {
        let folder = tempfile::tempdir().unwrap();
        let record = r#"{"version":1,"revision":7,"time":"2026-01-01T00:00:00Z","who":"a","changes":[{"key":"k","from":null,"to":1}],"text":"x = 1"}"#;
        fs::write(folder.path().join("7.json"), record).unwrap();
        fs::write(folder.path().join("8.json"), &record[..50]).unwrap();
        let history = History::open(folder.path().into());
        assert_eq!(
            (history.revision(), history.text(7), history.revisions()[0].changes.len()),
            (7, Some("x = 1"), 1)
        );
    }
}
