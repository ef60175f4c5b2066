//! An HTTP/2 connection at its entry, which decides, counts and logs every stream wherever the socket
//! is. `roaming` is what the entry knows of other nodes' part in it. `offers` puts streams to them, `news`
//! takes in what they say, `moves` brings connection and responses together, and `passage` is the
//! socket's way there and back.

mod moves;
mod news;
mod offers;
mod passage;
mod roaming;
mod round;
mod visit;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use offramp_transport::{Client, Ending};

use super::Ended;
use crate::plan::Mobility;
use crate::request::Connection;
use crate::serve::http2::{Held, Opening, Own, Streams, Turn};
use roaming::Roaming;

struct Driver<'a> {
    own: Own<'a>,
    /// `None` while the connection is at a target.
    held: Option<Held>,
    /// `None` while no other node has a part in it.
    roaming: Option<Box<Roaming<'a>>>,
    is_stopping: bool,
}

/// Serves the connection from its opening on, until it ends here or elsewhere.
pub async fn serve(
    connection: &Connection,
    client: Client,
    opening: Opening,
    mobility: Mobility<'static>,
) {
    let (own, held) = Own::open(connection, client, opening, mobility);
    let mut driver = Driver { own, held: Some(held), roaming: None, is_stopping: false };
    let mut stop = pin!(connection.node.ending().cancelled());
    let ending = loop {
        match poll_fn(|cx| driver.poll(cx, stop.as_mut())).await {
            Ok(Turn::Done) => break driver.held.as_ref().map_or(Ending::Close, Held::ending),
            Ok(_) => tokio::task::yield_now().await,
            Err(Ended) => break Ending::Reset,
        }
    };
    Box::pin(driver.finish(ending)).await;
}

impl Driver<'_> {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Poll<Result<Turn, Ended>> {
        let Self { own, held, roaming, is_stopping } = self;
        *is_stopping = *is_stopping || stop.poll(cx).is_ready();
        loop {
            if let Some(roaming) = roaming {
                roaming.receive(cx, own, held)?;
            }
            let turn = match held {
                Some(held) => {
                    if *is_stopping {
                        held.begin_closing();
                    }
                    held.poll(cx, own).map_err(|_| Ended)?
                }
                None => {
                    own.poll_answers(cx, None);
                    own.uploads.forget_ended();
                    Poll::Pending
                }
            };
            if turn == Poll::Ready(Turn::Done) {
                return turn.map(Ok);
            }
            if let Some(held) =
                held.as_ref().filter(|_| roaming.is_none() && !own.undecided.is_empty())
            {
                *roaming = Some(Roaming::new(own, held));
            }
            let mut has_changed = false;
            if let Some(active) = roaming {
                let is_drained = turn == Poll::Ready(Turn::Drained);
                has_changed = active.arrange(cx, own, held, is_drained, *is_stopping)?;
                if active.is_over() {
                    *roaming = None;
                    own.cancelled = None;
                }
            }
            let may_move = roaming.is_some() || own.answers.is_planning_first();
            if let Some(held) = held.as_mut().filter(|_| !may_move) {
                has_changed |= held.speak();
            }
            match turn {
                Poll::Ready(_) => return Poll::Ready(Ok(Turn::Yield)),
                Poll::Pending if has_changed => {}
                Poll::Pending => return Poll::Pending,
            }
        }
    }

    async fn finish(self, ending: Ending) {
        let Self { own, held, roaming, .. } = self;
        let patience = own.connection().node.config.load().limits.stall_timeout;
        drop(roaming);
        own.finish().await;
        if let Some(mut held) = held {
            held.client.finish(ending, patience).await;
        }
    }
}
