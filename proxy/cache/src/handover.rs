//! Passes a store from one process to the next. The disk passes as it is. Without one, the objects
//! are copied, in the form that their files would have.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;

use crate::clock::wall;
use crate::disk::format::{self, Digest};
use crate::stored::{Content, Head, Stored};
use crate::{Store, now};

impl Store {
    /// From now on this process writes nothing to the disk, and another may open it.
    pub async fn release(&self) -> io::Result<()> {
        self.purges.release().await;
        let disk = self.disk.clone();
        spawn_blocking(move || disk.map_or(Ok(()), |disk| disk.release())).await?
    }

    /// Takes the disk back. False while the other process still has it.
    pub fn reclaim(&self) -> bool {
        let is_ours = self.disk.as_ref().is_none_or(|disk| disk.reclaim());
        if is_ours {
            self.purges.reclaim();
        }
        is_ours
    }

    /// Each response that would be lost with this process. No slice comes before its outline.
    pub fn export(&self) -> impl Iterator<Item = Vec<u8>> + Send {
        let mut all = Vec::from_iter(self.memory.iter().filter(|_| self.disk.is_none()));
        all.sort_by_key(|stored| stored.head.slot().number);
        all.into_iter()
            .filter(|stored| !self.purges.has_killed(stored))
            .filter_map(|stored| file_of(&stored))
    }

    /// This store must know all purges that the other did. One of an unknown version is left out.
    pub fn import(&self, file: &[u8]) {
        let Some((head, body)) = format::read_whole(file) else { return };
        let slot = head.slot();
        let freshness = head.freshness.shifted(now() - wall());
        let head = Head { stamp: self.purges.stamp(), freshness, ..head };
        self.memory.insert(Stored::new(head, Content::Bytes(Bytes::copy_from_slice(body))), now());
        if let Some(outline) = slot.as_slice().and_then(|(outline, _)| self.memory.get(outline)) {
            self.catalog.describe(&outline.head, now());
        }
    }
}

fn file_of(stored: &Arc<Stored>) -> Option<Vec<u8>> {
    let mut file = match &stored.content {
        Content::Bytes(body) => body.to_vec(),
        Content::Spool(spool) => {
            Some(spool.chunks().concat()).filter(|body| spool.len() == Some(body.len() as u64))?
        }
        Content::File(_) => return None,
    };
    let digest = Digest::of(&[&file]);
    // Without a disk, the two processes share only the wall clock.
    let freshness = stored.head.freshness.shifted(wall() - now());
    file.extend(format::trailer(&Head { freshness, ..stored.head.clone() }, digest).ok()?);
    Some(file)
}
