//! Holds a body to its route's pace, at whichever node sends it.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use offramp_config::route::Pace;
use offramp_transport::{Body, Piece, Reader};
use tokio::time::{Instant, sleep_until};

use crate::request::Exchange;

/// A body goes in about this many parts a second.
const PARTS: u64 = 20;
const MAX_PART: u64 = 256 << 10;
/// A client that has paused may catch up by this much.
const CREDIT: Duration = Duration::from_millis(250);

impl Exchange<'_> {
    #[inline]
    pub(crate) fn paced(&self, body: Body) -> Body {
        match self.route.as_ref().and_then(|route| route.treatment.pace) {
            // The first sender has had the head start.
            Some(pace) if self.resumed.is_some() => paced(body, Pace { after: 0, ..pace }),
            Some(pace) if body.length().is_none_or(|len| len > pace.after) => paced(body, pace),
            _ => body,
        }
    }
}

fn paced(body: Body, Pace { bytes_per_second, after }: Pace) -> Body {
    let (len, part) = (body.length(), (bytes_per_second / PARTS).clamp(1, MAX_PART));
    let pieces = stream::unfold(
        (Reader::new(body), after, None),
        move |(mut body, free, due): (Reader, u64, Option<Instant>)| async move {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            let most = if free > 0 { free.min(MAX_PART) } else { part };
            let bytes = match std::future::poll_fn(|cx| body.poll_next(cx, most as usize)).await {
                Some(Ok(bytes)) => bytes,
                Some(Err(error)) => return Some((Err(error), (body, free, None))),
                None => {
                    return Some((Ok(Piece::Trailers(body.trailers.take()?)), (body, free, None)));
                }
            };
            let (sent, now) = (bytes.len() as u64, Instant::now());
            let start = due.map_or(now, |due| due.max(now.checked_sub(CREDIT).unwrap_or(now)));
            let due = (free == 0)
                .then(|| start + Duration::from_secs_f64(sent as f64 / bytes_per_second as f64));
            Some((Ok(Piece::Bytes(bytes)), (body, free.saturating_sub(sent), due)))
        },
    );
    Body::Stream { len, pieces: pieces.fuse().boxed() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn bytes_past_the_head_start_take_their_time() {
        let (started, pace) = (Instant::now(), Pace { bytes_per_second: 100_000, after: 300_000 });
        let mut body = paced(Body::Full(vec![7; 800_000].into()), pace);
        let mut arrived = Vec::new();
        while let Some(piece) = body.next().await {
            arrived.push((started.elapsed().as_millis(), piece.unwrap().length()));
        }
        let by = |millis: u128| {
            arrived.iter().filter(|(at, _)| *at <= millis).map(|(_, len)| len).sum::<u64>()
        };
        assert_eq!([by(0), by(2010), by(5000)], [305_000, 505_000, 800_000]);
    }
}
