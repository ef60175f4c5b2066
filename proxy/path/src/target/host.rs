//! The target's end of an HTTP/2 connection's visit. The connection may come and go many times.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use offramp_cluster::Caller;
use offramp_cluster::census::Listed;
use offramp_cluster::protocol::streams::{Moving, News, Order};
use offramp_cluster::protocol::{ToEntry, ToTarget, VisitId};
use offramp_transport::{Ending, Endpoints};
use tokio::sync::mpsc;

use super::hosted::Hosted;
use super::socket;
use crate::node::Node;
use crate::node::drops::Cause;
use crate::request::Connection;
use crate::serve::Gauge;
use crate::serve::http2::{Held, Turn};

/// Starts the visit on the next worker.
pub fn host_streams(
    node: &Arc<Node>,
    caller: Arc<Caller>,
    id: VisitId,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
    endpoints: Endpoints,
) {
    let connection = Connection::new(node.clone(), endpoints);
    let visit = async move {
        let _counted = connection.node.metrics.guests.enter();
        let streams = Hosted::new(&connection, &caller, id);
        let mut host =
            Host { connection: &connection, caller: &caller, inbox, streams, stay: None };
        loop {
            match poll_fn(|cx| host.poll(cx)).await {
                Step::Yield => tokio::task::yield_now().await,
                Step::Close(ending) => return host.close(ending).await,
                Step::Leave => return,
            }
        }
    };
    node.tasks.spawn_on(visit, node.workers.next());
}

struct Host<'a> {
    connection: &'a Connection,
    caller: &'a Caller,
    inbox: mpsc::UnboundedReceiver<ToTarget>,
    streams: Hosted<'a>,
    stay: Option<Stay<'a>>,
}

/// The connection, while it is here.
struct Stay<'a> {
    held: Held,
    alias: SocketAddr,
    listed: Listed<'a>,
}

enum Step {
    Yield,
    Close(Ending),
    /// A connection that is here is reset.
    Leave,
}

impl Host<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        while !self.streams.is_orphaned
            && let Poll::Ready(message) = self.inbox.poll_recv(cx)
        {
            match (message, &mut self.stay) {
                (None, None) => return Poll::Ready(Step::Leave),
                (None, Some(Stay { held, .. })) => {
                    held.stay();
                    self.streams.orphan(&mut held.wire);
                }
                (Some(message), _) if !self.streams.custody.handle(&message) => {}
                (Some(ToTarget::Streams(order)), _) => self.obey(order),
                (Some(ToTarget::Release), Some(stay)) => stay.held.begin_closing(),
                (Some(ToTarget::Cancel), stay) => {
                    if stay.is_some() {
                        self.connection.node.count_drop(Cause::EntryCancelled);
                    }
                    return Poll::Ready(Step::Leave);
                }
                _ => {}
            }
        }
        let Some(stay) = &mut self.stay else {
            self.streams.poll_away(cx);
            return Poll::Pending;
        };
        let turn = stay.held.poll(cx, &mut self.streams);
        if self.streams.report_progress() && self.streams.is_orphaned {
            self.streams.orphan(&mut stay.held.wire);
            cx.waker().wake_by_ref();
        }
        let ending = stay.held.ending();
        turn.map(|turn| match turn {
            Ok(Turn::Yield) => Step::Yield,
            Ok(Turn::Drained) => self.give_back(cx).map_or(Step::Leave, |()| Step::Yield),
            Ok(Turn::Done) => Step::Close(ending),
            Err(_) => Step::Close(Ending::Reset),
        })
    }

    fn obey(&mut self, order: Order) {
        let held = self.stay.as_mut().map(|stay| &mut stay.held);
        match (order, held) {
            (Order::Take { pass, connection }, _) => {
                let news =
                    self.take_over(*connection).map_or(News::NotTaken(pass), |()| News::Taken);
                self.streams.tell(news);
            }
            (Order::Recall { within }, Some(held)) => {
                let now = Instant::now();
                held.leave_by(now.checked_add(within).unwrap_or(now));
            }
            (order, held) => self.streams.obey(order, held.map(|held| &mut held.wire)),
        }
    }

    fn take_over(&mut self, Moving { machine, frames, snapshot }: Moving) -> Option<()> {
        let alias = self.streams.alias?;
        let mut wire = Held::import(&machine, &frames).ok()?;
        let client = socket::take_over(self.connection, snapshot, alias)?;
        self.streams.welcome(&mut wire);
        let listed = self.connection.node.array.guests.list(self.connection.endpoints);
        self.stay = Some(Stay { held: Held::new(client, wire, false), alias, listed });
        Some(())
    }

    fn give_back(&mut self, cx: &mut Context<'_>) -> Option<()> {
        let Stay { mut held, alias, .. } = self.stay.take()?;
        self.report_delivery(&held);
        let (machine, frames) = held.export();
        let snapshot = socket::give_back(self.connection, held.client, alias)?;
        let progress = self.streams.see_off(cx);
        let connection = Box::new(Moving { machine, frames, snapshot });
        self.streams.tell(News::Returned {
            pass: self.streams.custody.pass(),
            progress,
            connection,
        });
        Some(())
    }

    async fn close(mut self, ending: Ending) {
        let Some(Stay { mut held, mut listed, alias }) = self.stay.take() else { return };
        self.streams.clear();
        let patience = self.connection.node.config.load().limits.stall_timeout;
        let cancel = async {
            while let Some(message) = self.inbox.recv().await {
                if let ToTarget::Cancel = message {
                    return Some(());
                }
            }
            None
        };
        let is_closed = tokio::select! {
            is_closed = socket::close(&mut held.client, ending, patience) => is_closed,
            Some(()) = cancel => false,
        };
        self.report_delivery(&held);
        listed.has_closed_unheard = is_closed && self.inbox.is_closed();
        if socket::let_go(self.connection, held.client, alias, is_closed) {
            self.streams.send(ToEntry::Closed);
        }
    }

    fn report_delivery(&self, held: &Held) {
        let address = self.connection.peer();
        if let Some(delivery) = Gauge::default().read(&held.client.socket, address) {
            self.caller.report(address.into(), delivery);
        }
    }
}
