//! What an array's borders know together of ACME: accounts, certificates, orders under way and their
//! challenges. Of two records with one name the greater stays, so all come to the same with no leader.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::secret_file;

const HEADER: [u8; 8] = *b"OFRA\x01\0\0\0";

/// The order of fields is the format of the file and the wire.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger(BTreeMap<String, Record>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Record {
    pub rank: u64,
    /// From then on it counts as gone.
    pub until: SystemTime,
    pub value: String,
}

/// What one peer has been sent.
#[derive(Default)]
pub struct Told(HashMap<String, Record>);

impl Ledger {
    /// The name of the answer to a challenge.
    pub fn challenge(token: &str) -> String {
        format!("challenge {token}")
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &str, now: SystemTime) -> Option<&Record> {
        self.0.get(name).filter(|record| record.until > now)
    }

    /// This and the next return whether that is a change.
    pub fn put(&mut self, name: String, record: Record, now: SystemTime) -> bool {
        self.merge(Self([(name, record)].into()), now)
    }

    pub fn merge(&mut self, other: Self, now: SystemTime) -> bool {
        self.0.retain(|_, record| record.until > now);
        let mut has_changed = false;
        for (name, theirs) in other.0 {
            if theirs.until > now && self.0.get(&name).is_none_or(|ours| theirs > *ours) {
                self.0.insert(name, theirs);
                has_changed = true;
            }
        }
        has_changed
    }

    pub fn news(&self, told: &mut Told) -> Self {
        told.0.retain(|name, record| self.0.get(name) == Some(record));
        let news = self.0.iter().filter(|(name, _)| !told.0.contains_key(*name));
        let news = Self(news.map(|(name, record)| (name.clone(), record.clone())).collect());
        told.0.extend(news.0.clone());
        news
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        secret_file::read(path, &HEADER)
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        secret_file::write(path, &HEADER, self)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    #[test]
    fn greater_record_stays_until_its_time_and_is_told_once() {
        let record =
            |rank: u64, until: u64| Record { rank, until: at(until), value: rank.to_string() };
        let (mut ledger, mut told) = (Ledger::default(), Told::default());
        assert!(
            ledger.put("a".into(), record(2, 10), at(0))
                && !ledger.put("a".into(), record(1, 20), at(0))
        );
        assert_eq!(
            [ledger.news(&mut told).is_empty(), ledger.news(&mut told).is_empty()],
            [false, true]
        );
        assert!(ledger.get("a", at(10)).is_none() && ledger.put("a".into(), record(1, 20), at(10)));
        assert_eq!(ledger.news(&mut told).get("a", at(10)).unwrap().value, "1");
    }

    #[test]
    fn file_of_version_1_is_read() {
        let file = std::env::temp_dir().join(format!("ledger-{}", std::process::id()));
        std::fs::write(&file, b"OFRA\x01\0\0\0\x01\x01a\x07\x09\0\x01v").unwrap();
        let ledger = Ledger::read(&file);
        std::fs::remove_file(file).unwrap();
        assert!(
            ledger.unwrap().get("a", at(8))
                == Some(&Record { rank: 7, until: at(9), value: "v".into() })
        );
    }
}
