//! Finishes a response whose further slices cannot be had, as when a deployment has given the same file a
//! new `ETag`. The object is fetched once more in one piece. If that starts with the bytes that the client
//! has had, then the client gets exactly that response, whatever its validator is.

use std::collections::BTreeMap;
use std::ops::Range;

use http::StatusCode;
use offramp_http::{Name, Request};

use super::{Outline, Tap};
use crate::disk::format::Digest;
use crate::rules::range;
use crate::{Query, Source};

/// For each slice that a reader has sent from, in order: its index, and the digest of what there was of it.
pub type Sent = Vec<(u64, Digest)>;

/// By the index of a slice.
pub type Digests = BTreeMap<u64, Digest>;

impl Outline {
    /// Removes an outline whose object has changed at the slice `index`. The responses that are under way
    /// still need the digests of the slices before that.
    pub(super) async fn remove_changed(&self, index: u64) {
        let mut digests = Digests::new();
        for index in self.runs(0..index).into_iter().flatten() {
            digests.extend(self.slice(index).await.map(|slice| (index, slice.content.digest())));
        }
        if !digests.is_empty() {
            self.cache.removed.insert(self.layout.edition, digests.into());
        }
        self.remove().await;
    }

    /// For the rest of a response. Earlier senders had this version too, so this node's own slices show what
    /// they have sent. `None` if it lacks any of those.
    async fn sent_by_others(&self, query: &Query) -> Option<Sent> {
        let Some(begun_at) = query.begun_at else { return Some(Sent::new()) };
        let mut sent = Sent::new();
        for index in self.extent().indices(begun_at..query.first_range()?.0) {
            let digest = match self.slice(index).await {
                Some(slice) => slice.content.digest(),
                None => *self.cache.removed.get(&self.layout.edition)?.get(&index)?,
            };
            sent.push((index, digest));
        }
        Some(sent)
    }

    /// A response that has `wanted` left. `None` if its earlier bytes are not those that were `sent`.
    pub(super) async fn rescue(
        &self,
        query: &Query,
        source: &dyn Source,
        sent: Sent,
        wanted: Range<u64>,
    ) -> Option<Tap> {
        let extent = self.extent();
        let sent = [self.sent_by_others(query).await?, sent].concat();
        let bytes = extent.bytes(sent.first()?.0..extent.indices(wanted).end);
        let mut request = query.for_range(bytes.clone()).request;
        if bytes.start == 0 {
            request =
                request.changed(|request: &mut Request| request.fields.remove(Name::Range)).into();
        }
        let response = source.ask_server(&request, 0).await.ok()?;
        let fields = response.head.fields().into_owned();
        let (range, len) = match response.status() {
            StatusCode::OK => response.body.length().map(|len| (0..len, len))?,
            StatusCode::PARTIAL_CONTENT => range::delivered(&fields)?,
            _ => return None,
        };
        let coding = self.stored.head.fields().get(Name::ContentEncoding);
        (len == extent.len && fields.get(Name::ContentEncoding) == coding).then_some(())?;

        let mut tap = Tap::new(range, response.body);
        for (index, digest) in &sent {
            let (start, mut slice) = (index * extent.slice, Vec::new());
            while (slice.len() as u64) < digest.len {
                slice.extend(tap.take(start + slice.len() as u64..start + digest.len).await?);
            }
            (crc32fast::hash(&slice) == digest.checksum).then_some(())?;
            // The next digest may be of this slice too, and the client may not have had all of it.
            tap.put_back(slice);
        }
        self.cache.note_unsliced(query);
        Some(tap)
    }
}
