//! A feed's requests, kept so that they can be replayed many times: about 20 bytes each, and past a
//! limit in a temporary file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use offramp_policy::Subject;
use serde::{Deserialize, Serialize};

use crate::trace::{Access, Request};

#[derive(Serialize, Deserialize)]
struct Record {
    since_last: i64,
    object: u32,
    /// Only if it is not the first one that the object had.
    subject: Option<Subject>,
    border: u16,
    is_storable: bool,
    client: [u8; 8],
    bytes: u64,
    /// Only if it is not for a whole object.
    part: Option<(u64, Option<u64>, u64, bool)>,
}

enum Block {
    Memory(Vec<u8>),
    File { offset: u64, len: usize },
}

pub struct Spool {
    /// How many more bytes may stay in memory.
    room: usize,
    blocks: Vec<Block>,
    /// With its length.
    file: Option<(File, u64)>,
    subjects: Vec<Option<Subject>>,
}

impl Spool {
    pub fn new(room: usize) -> Self {
        Self { room, blocks: Vec::new(), file: None, subjects: Vec::new() }
    }

    pub fn push(&mut self, batch: &[Access]) -> io::Result<()> {
        let (mut block, mut last) = (Vec::new(), 0);
        for access in batch {
            let Access { request, offset, end, len, is_range } = *access;
            let object = request.object as usize;
            self.subjects.resize(self.subjects.len().max(object + 1), None);
            let first = *self.subjects[object].get_or_insert(request.subject);
            let record = Record {
                since_last: request.time.wrapping_sub(std::mem::replace(&mut last, request.time)),
                object: request.object,
                subject: (first != request.subject).then_some(request.subject),
                border: request.border,
                is_storable: request.is_storable,
                client: request.client.to_le_bytes(),
                bytes: request.bytes,
                part: (*access != Access::whole(request)).then_some((offset, end, len, is_range)),
            };
            block = postcard::to_extend(&record, block).map_err(io::Error::other)?;
        }
        if let Some(room) = self.room.checked_sub(block.len()) {
            self.room = room;
            block.shrink_to_fit();
            self.blocks.push(Block::Memory(block));
            return Ok(());
        }
        let (file, written) = match &mut self.file {
            Some(file) => file,
            none => none.insert((tempfile::tempfile()?, 0)),
        };
        file.write_all(&block)?;
        self.blocks.push(Block::File { offset: *written, len: block.len() });
        *written += block.len() as u64;
        Ok(())
    }

    pub fn batches(&self) -> impl ExactSizeIterator<Item = io::Result<Vec<Access>>> {
        self.blocks.iter().map(|block| match (block, &self.file) {
            (Block::Memory(bytes), _) => self.decode(bytes),
            (&Block::File { offset, len }, Some((file, _))) => {
                let mut bytes = vec![0; len];
                file.read_exact_at(&mut bytes, offset)?;
                self.decode(&bytes)
            }
            (Block::File { .. }, None) => Err(io::ErrorKind::NotFound.into()),
        })
    }

    fn decode(&self, mut bytes: &[u8]) -> io::Result<Vec<Access>> {
        let (mut batch, mut time) = (Vec::new(), 0_i64);
        while !bytes.is_empty() {
            let record: Record;
            (record, bytes) = postcard::take_from_bytes(bytes).map_err(io::Error::other)?;
            time = time.wrapping_add(record.since_last);
            let subject = record.subject.or_else(|| *self.subjects.get(record.object as usize)?);
            let request = Request {
                time,
                subject: subject.ok_or(io::ErrorKind::InvalidData)?,
                object: record.object,
                border: record.border,
                is_storable: record.is_storable,
                client: u64::from_le_bytes(record.client),
                bytes: record.bytes,
            };
            batch.push(match record.part {
                Some((offset, end, len, is_range)) => {
                    Access { request, offset, end, len, is_range }
                }
                None => Access::whole(request),
            });
        }
        Ok(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{Viewers, Workload};

    #[test]
    fn gives_back_what_it_took_from_memory_and_from_its_file() {
        let pages =
            Workload { requests: 500, objects: 20, ..Workload::WEB }.generate(4).map(Access::whole);
        let films = Viewers::default().generate(4).map(|view| view.access);
        let all: Vec<Access> = pages.chain(films).collect();
        let mut spool = Spool::new(10_000);
        all.chunks(100).for_each(|batch| spool.push(batch).unwrap());
        assert!(matches!(
            spool.blocks[..],
            [Block::Memory(_), .., Block::File { offset: 1.., .. }]
        ));
        assert_eq!(spool.batches().flat_map(Result::unwrap).collect::<Vec<_>>(), all);
    }
}
