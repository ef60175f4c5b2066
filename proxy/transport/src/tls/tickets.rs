//! The keys of session tickets, one for each hour. Any border makes the next a turn ahead, and of two
//! for one turn the older stays. So all that hear of each other come to the same ones, with no leader.

use std::collections::btree_map::{BTreeMap, Entry};
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::secret_file;

pub const TURN: Duration = Duration::from_secs(3600);
/// For how many turns a key is kept.
pub const TURNS: u64 = 12;
const HEADER: [u8; 8] = *b"OFRT\x01\0\0\0";

/// By the turn's number since 1970. The order of fields is the format of the file and the wire.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TicketKeys(BTreeMap<u64, Key>);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Key {
    made: SystemTime,
    name: [u8; 16],
    secret: Zeroizing<[u8; 32]>,
}

fn turn_at(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() / TURN.as_secs()
}

fn is_current(turn: u64, now: SystemTime) -> bool {
    (turn_at(now).saturating_sub(TURNS - 1)..=turn_at(now) + 2).contains(&turn)
}

impl TicketKeys {
    /// Drops the old ones, and makes those that are missing. Returns whether that is a change.
    pub fn rotate(&mut self, now: SystemTime) -> io::Result<bool> {
        let mut has_changed = self.0.extract_if(.., |turn, _| !is_current(*turn, now)).count() > 0;
        for turn in [turn_at(now), turn_at(now) + 1] {
            if let Entry::Vacant(place) = self.0.entry(turn) {
                let mut key = Key { made: now, name: [0; 16], secret: Zeroizing::new([0; 32]) };
                getrandom::fill(&mut key.name)?;
                getrandom::fill(&mut *key.secret)?;
                place.insert(key);
                has_changed = true;
            }
        }
        Ok(has_changed)
    }

    /// Returns whether that is a change.
    pub fn merge(&mut self, other: Self, now: SystemTime) -> bool {
        let mut has_changed = false;
        for (turn, theirs) in other.0.into_iter().filter(|(turn, _)| is_current(*turn, now)) {
            let is_older_than = |ours: &Key| (theirs.made, theirs.name) < (ours.made, ours.name);
            if self.0.get(&turn).is_none_or(is_older_than) {
                self.0.insert(turn, theirs);
                has_changed = true;
            }
        }
        has_changed
    }

    /// Each one's name, its secret, and when it comes into use.
    pub fn each(&self) -> impl Iterator<Item = (&[u8], &[u8], SystemTime)> {
        self.0.iter().map(|(turn, key)| {
            (&key.name[..], &key.secret[..], SystemTime::UNIX_EPOCH + TURN * *turn as u32)
        })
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
    use super::*;

    fn at(hours: f64) -> SystemTime {
        SystemTime::UNIX_EPOCH + TURN.mul_f64(1000.0 + hours)
    }

    fn made_at(hours: f64) -> TicketKeys {
        let mut keys = TicketKeys::default();
        assert!(keys.rotate(at(hours)).unwrap());
        keys
    }

    #[test]
    fn newcomer_takes_the_older_keys_and_changes_none() {
        let (mut old, mut new) = (made_at(0.1), made_at(0.2));
        assert!(!old.merge(new.clone(), at(0.3)));
        assert!(new.merge(old.clone(), at(0.3)));
        assert!(old == new);
    }

    #[test]
    fn each_turn_has_a_new_key_ahead_of_time_and_old_ones_go_for_good() {
        let first = made_at(0.0);
        let mut keys = first.clone();
        assert!(!keys.rotate(at(0.9)).unwrap());
        for hour in 1..=20 {
            assert!(keys.0.contains_key(&turn_at(at(hour.into()))));
            assert!(keys.rotate(at(hour.into())).unwrap());
        }
        assert!(!keys.merge(first, at(20.0)));
        let secrets =
            std::collections::HashSet::<&[u8]>::from_iter(keys.each().map(|(_, secret, _)| secret));
        assert_eq!(secrets.len() as u64, TURNS + 1);
    }

    #[test]
    fn file_of_version_1_is_read() {
        let file = [&b"OFRT\x01\0\0\0"[..], &[1, 7, 9, 0], &[1; 16], &[2; 32]].concat();
        let keys: TicketKeys = secret_file::decode(&file, &HEADER).unwrap();
        assert_eq!(
            Vec::from_iter(keys.each()),
            [(&[1; 16][..], &[2; 32][..], SystemTime::UNIX_EPOCH + 7 * TURN)]
        );
        assert!(secret_file::decode::<TicketKeys>(&file[..50], &HEADER).is_none());
    }
}
