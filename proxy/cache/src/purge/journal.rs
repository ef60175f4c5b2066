//! The purge log's file: `OFRJ` and a version, then records, each behind its length and CRC-32.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use super::log::Record;

const HEADER: [u8; 8] = *b"OFRJ\x01\0\0\0";

enum Order {
    Append(Record),
    Replace(Vec<Record>),
    Confirm(Depth, oneshot::Sender<bool>),
}

/// How far a write must have got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Kernel,
    Disk,
}

/// Writes on a thread of its own.
pub struct Journal(mpsc::UnboundedSender<Order>);

/// The records in a file, and whether it was whole.
pub fn decode(file: &[u8]) -> (Vec<Record>, bool) {
    fn next(rest: &[u8]) -> Option<(Record, &[u8])> {
        let ((len, rest), checksum) = (rest.split_first_chunk::<4>()?, rest.get(4..8)?);
        let (encoded, rest) = rest[4..].split_at_checked(u32::from_le_bytes(*len) as usize)?;
        (crc32fast::hash(encoded).to_le_bytes() == checksum)
            .then_some((postcard::from_bytes(encoded).ok()?, rest))
    }
    let mut records = Vec::new();
    let Some(mut rest) = file.strip_prefix(&HEADER) else { return (records, false) };
    while let Some((record, after)) = next(rest) {
        records.push(record);
        rest = after;
    }
    (records, rest.is_empty())
}

fn encode(record: &Record, out: &mut Vec<u8>) {
    // Encoding into a `Vec` cannot fail.
    let encoded = postcard::to_stdvec(record).unwrap_or_default();
    out.extend((encoded.len() as u32).to_le_bytes());
    out.extend(crc32fast::hash(&encoded).to_le_bytes());
    out.extend(encoded);
}

impl Journal {
    /// Also returns what [`decode`] makes of the file.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<Record>, bool)> {
        let (records, is_whole) = match fs::read(path) {
            Ok(file) => decode(&file),
            Err(error) => (Vec::new(), error.kind() == ErrorKind::NotFound),
        };
        let (sender, orders) = mpsc::unbounded_channel();
        let writer = Writer { path: path.into(), unwritten: Vec::new(), replaces: !path.exists() };
        std::thread::Builder::new().name("purge journal".into()).spawn(|| writer.run(orders))?;
        Ok((Self(sender), records, is_whole))
    }

    pub fn append(&self, record: Record) {
        let _ = self.0.send(Order::Append(record));
    }

    pub fn replace(&self, records: Vec<Record>) {
        let _ = self.0.send(Order::Replace(records));
    }

    /// Whether all that was given so far has got that far.
    pub async fn confirm(&self, depth: Depth) -> bool {
        let (sender, written) = oneshot::channel();
        let _ = self.0.send(Order::Confirm(depth, sender));
        written.await.unwrap_or(false)
    }
}

struct Writer {
    path: PathBuf,
    /// Kept over a failure, such as a full disk, and tried again with the next order.
    unwritten: Vec<u8>,
    /// `unwritten` is the whole log, and not an addition to it.
    replaces: bool,
}

impl Writer {
    fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let (mut batch, mut was_failing) = (Vec::new(), false);
        while orders.blocking_recv_many(&mut batch, 4096) > 0 {
            let mut waiting = Vec::new();
            for order in batch.drain(..) {
                match order {
                    Order::Append(record) => encode(&record, &mut self.unwritten),
                    Order::Replace(records) => {
                        (self.unwritten, self.replaces) = (Vec::new(), true);
                        records.iter().for_each(|record| encode(record, &mut self.unwritten));
                    }
                    Order::Confirm(depth, sender) => waiting.push((depth, sender)),
                }
            }
            let result = self.write(waiting.iter().any(|(depth, _)| *depth == Depth::Disk));
            if !was_failing && let Err(error) = &result {
                warn!("could not write {}: {error}", self.path.display());
            }
            was_failing = result.is_err();
            waiting.into_iter().for_each(|(_, sender)| _ = sender.send(result.is_ok()));
        }
    }

    fn write(&mut self, sync: bool) -> io::Result<()> {
        if self.replaces {
            let draft = self.path.with_extension("new");
            let mut file = File::create(&draft)?;
            file.write_all(&[&HEADER[..], &self.unwritten].concat())?;
            file.sync_data()?;
            fs::rename(draft, &self.path)?;
            self.path.parent().into_iter().try_for_each(|folder| File::open(folder)?.sync_all())?;
        } else {
            let mut file = File::options().append(true).open(&self.path)?;
            let len = file.metadata()?.len();
            // Half a record would make the whole file doubtful.
            file.write_all(&self.unwritten).inspect_err(|_| drop(file.set_len(len)))?;
            if sync {
                file.sync_data()?;
            }
        }
        (self.unwritten, self.replaces) = (Vec::new(), false);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::purge::{Purge, Scope};

    #[test]
    fn version_1_opens_and_is_still_what_is_written() {
        let purge = |number: u64, scope: Scope| {
            Record::Purge(100 + number, Purge { issuer: 7, number, scope })
        };
        let records = vec![
            Record::Checkpoint { floor: 50, known: [(9, 4)].into() },
            purge(1, Scope::Object(5)),
            purge(2, Scope::Prefix("http://a/".into())),
            purge(3, Scope::Tag("t".into())),
        ];
        let mut written = HEADER.to_vec();
        records.iter().for_each(|record| encode(record, &mut written));
        let released = include_bytes!("version-1.journal");
        assert_eq!(written, released);
        assert_eq!(decode(released), (records.clone(), true));
        assert_eq!(decode(&released[..released.len() - 1]), (records[..3].to_vec(), false));
    }
}
