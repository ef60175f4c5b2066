//! What an array's borders know together of ACME: accounts, certificates, orders under way and their
//! challenges. Of two records with one name the greater stays, so all come to the same with no leader.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Bound;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::secret_file;

const CERTIFICATE: &str = "certificate ";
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

/// For each name, the last certificate that has it: all of its names, joined by spaces, and its record.
pub type Newest<'a> = HashMap<&'a str, (&'a str, &'a Record)>;

/// What one peer has been sent.
#[derive(Default)]
pub struct Told(HashMap<String, Record>);

impl Ledger {
    /// The name of the answer to a challenge.
    pub fn challenge(token: &str) -> String {
        format!("challenge {token}")
    }

    /// The name of a certificate. `names` are sorted.
    pub fn certificate(directory: &str, names: &[String]) -> String {
        format!("{CERTIFICATE}{directory} {}", names.join(" "))
    }

    /// Each with its authority's directory, and its names joined by spaces.
    pub fn certificates(&self, now: SystemTime) -> impl Iterator<Item = (&str, &str, &Record)> {
        self.starting_with(CERTIFICATE, now).filter_map(|(rest, record)| {
            rest.split_once(' ').map(|(directory, names)| (directory, names, record))
        })
    }

    /// Among the certificates of one authority, or of all.
    pub fn newest(&self, directory: Option<&str>, now: SystemTime) -> Newest<'_> {
        let mut all = Vec::from_iter(self.certificates(now));
        all.retain(|(own, ..)| directory.is_none_or(|directory| directory == *own));
        all.sort_by_key(|(.., record)| record.rank);
        let all = all.into_iter();
        all.flat_map(|(_, names, record)| names.split(' ').map(move |name| (name, (names, record))))
            .collect()
    }

    /// The records whose names start so, each with the rest of its name.
    pub fn starting_with<'a>(
        &'a self,
        start: &'a str,
        now: SystemTime,
    ) -> impl Iterator<Item = (&'a str, &'a Record)> {
        let from = self.0.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        from.map_while(move |(name, record)| Some((name.strip_prefix(start)?, record)))
            .filter(move |(_, record)| record.until > now)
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
