//! One server's HTTP/2 connections, and which of them has room for a request.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::pool::Server;

const STREAM_WINDOW: u32 = 1 << 20;
/// So large that no stream whose client has stalled holds the others up.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
const MAX_HEAD: u32 = 128 << 10;
/// On one connection, whatever the server allows.
const MAX_STREAMS: usize = 100;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Channels {
    state: Mutex<State>,
    /// Notified when a seat is freed, and when an attempt to connect ends.
    changed: Arc<Notify>,
}

#[derive(Default)]
struct State {
    open: Vec<Channel>,
    /// The names for which a connection is being made.
    connecting: Vec<Option<Box<str>>>,
}

/// One connection. It closes when this and its last stream have gone.
struct Channel {
    sender: SendRequest<Bytes>,
    name: Option<Box<str>>,
    address: IpAddr,
    usage: Arc<Usage>,
    used_at: Instant,
    driver: JoinHandle<()>,
}

/// What a channel shares with its seats.
struct Usage {
    seats: AtomicUsize,
    is_retired: AtomicBool,
    changed: Arc<Notify>,
}

/// Room for one stream on a channel, until it is dropped.
pub struct Seat {
    pub sender: SendRequest<Bytes>,
    /// The connection was made for this request.
    pub is_first: bool,
    usage: Arc<Usage>,
}

/// While it lasts, no other request makes a connection for this name.
struct Connecting<'a> {
    channels: &'a Channels,
    name: Option<&'a str>,
}

impl Channels {
    pub fn close_idle(&self) {
        self.state.lock().open.retain(|channel| {
            channel.usage.seats.load(SeqCst) > 0 || channel.used_at.elapsed() < IDLE_TIMEOUT
        });
    }

    /// If no connection has room, one request makes another. The others wait for that, or for a
    /// seat that is freed meanwhile.
    pub(super) async fn seat(
        &self,
        server: &Server,
        name: Option<&str>,
        patience: Duration,
    ) -> io::Result<Seat> {
        let seated = timeout(patience, self.wait_or_connect(server, name, patience)).await;
        let seated = seated.map_err(io::Error::from).flatten();
        seated.or_else(|error| self.state.lock().free_seat(server, name).ok_or(error))
    }

    async fn wait_or_connect(
        &self,
        server: &Server,
        name: Option<&str>,
        patience: Duration,
    ) -> io::Result<Seat> {
        let _connecting = loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if let Some(seat) = state.free_seat(server, name) {
                    return Ok(seat);
                }
                if !state.connecting.iter().any(|other| other.as_deref() == name) {
                    state.connecting.push(name.map(Box::from));
                    break Connecting { channels: self, name };
                }
            }
            changed.await;
        };
        let mut channel = self.connect(server, name, patience).await?;
        let seat = channel.take_seat(true);
        self.state.lock().open.push(channel);
        Ok(seat)
    }

    async fn connect(
        &self,
        server: &Server,
        name: Option<&str>,
        patience: Duration,
    ) -> io::Result<Channel> {
        let link = server.connect(name, patience, true).await?;
        let (sender, connection) = Builder::new()
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEAD)
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .handshake(link.wire)
            .await
            .map_err(io::Error::other)?;
        let usage =
            Usage { seats: 0.into(), is_retired: false.into(), changed: self.changed.clone() };
        Ok(Channel {
            sender,
            name: link.name,
            address: link.address,
            usage: Arc::new(usage),
            used_at: Instant::now(),
            driver: tokio::spawn(async { drop(connection.await) }),
        })
    }
}

impl State {
    fn free_seat(&mut self, server: &Server, name: Option<&str>) -> Option<Seat> {
        self.open.retain_mut(|channel| channel.is_usable() && server.has_address(channel.address));
        let suits = |channel: &&mut Channel| channel.name.as_deref() == name && channel.has_room();
        self.open.iter_mut().find(suits).map(|channel| channel.take_seat(false))
    }
}

impl Channel {
    fn is_usable(&mut self) -> bool {
        // One that has been told to go away takes no new stream.
        let ready = poll_fn(|cx| self.sender.poll_ready(cx)).now_or_never();
        !matches!(ready, Some(Err(_)))
            && !self.usage.is_retired.load(Relaxed)
            && !self.driver.is_finished()
    }

    fn has_room(&self) -> bool {
        self.usage.seats.load(SeqCst) < self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    fn take_seat(&mut self, is_first: bool) -> Seat {
        self.used_at = Instant::now();
        self.usage.seats.fetch_add(1, SeqCst);
        Seat { sender: self.sender.clone(), is_first, usage: self.usage.clone() }
    }
}

impl Seat {
    /// The channel takes no further request. Its open streams go on.
    pub fn retire_channel(&self) {
        self.usage.is_retired.store(true, Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.usage.seats.fetch_sub(1, SeqCst);
        self.usage.changed.notify_waiters();
    }
}

impl Drop for Connecting<'_> {
    fn drop(&mut self) {
        self.channels.state.lock().connecting.retain(|other| other.as_deref() != self.name);
        self.channels.changed.notify_waiters();
    }
}
