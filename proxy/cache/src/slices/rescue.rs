//! Finishes a response whose further slices cannot be had, as when a deployment has given the same file a
//! new `ETag`. The object is fetched once more in one piece. If that starts with the bytes that the client
//! has had, then the client gets exactly that response, whatever its validator is.

use std::ops::Range;

use http::StatusCode;
use offramp_http::{Name, Request};

use super::{Outline, Tap};
use crate::disk::format::Digest;
use crate::rules::range;
use crate::{Query, Source};

/// For each slice that a reader has sent from, in order: its index, and the digest of what there was of it.
pub type Sent = Vec<(u64, Digest)>;

impl Outline {
    /// A response that has `wanted` left. `None` if its earlier bytes are not those that were `sent`.
    pub(super) async fn rescue(
        &self,
        query: &Query,
        source: &dyn Source,
        sent: &Sent,
        wanted: Range<u64>,
    ) -> Option<Tap> {
        let extent = self.extent();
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
        for (index, digest) in sent {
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
