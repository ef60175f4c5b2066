//! The flow of a connection that has left its entry.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use offramp_config::problem::warn_rarely;
use offramp_ebpf::Thinning;
use offramp_session::Cause;
use offramp_transport::datapath::Flow;
use offramp_transport::repair::{Frozen, Snapshot, provoke_reset};
use offramp_transport::sys::tcp;
use offramp_transport::{Client, Endpoints};
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::request::Connection;

/// Long enough for the kernel to repeat a lost SYN once.
const RESET_PATIENCE: Duration = Duration::from_millis(1500);
/// A connection with more unread bytes stays here. They would cross the control connection, and
/// each move would add a receive buffer to them.
const MAX_UNREAD: usize = 64 << 10;
/// How far ahead acknowledgements are thinned. It is well within the half of the sequence space in
/// which numbers can be compared.
const MAX_SPAN: u64 = 1 << 30;

/// If it is dropped while the flow is still set, the connection's fate is unknown, and the client is
/// reset rather than left waiting.
pub struct Steering<'a> {
    connection: &'a Connection,
    flow: Option<Flow>,
    alias: SocketAddr,
    thins: bool,
    thinning: Thinning,
    /// The steered packets, when they were last looked at.
    packets: Option<u32>,
    /// The number of the first byte that the client had not sent when the connection left.
    receive_next: u32,
    /// The client's last acknowledgement that has been read, and the bytes since the departure up to it.
    acknowledged: (u32, u64),
}

impl<'a> Steering<'a> {
    /// Diverts the client's packets, then reads the socket out. All that it has sent must be
    /// acknowledged. The error is the client, if its connection is still of use.
    pub fn begin(
        connection: &'a Connection,
        client: Client,
        alias: SocketAddr,
    ) -> Result<(Snapshot, Self), Option<Client>> {
        let (node, endpoints) = (&connection.node, connection.endpoints);
        let forwarding = &node.config.load().forwarding;
        let Some(datapath) = node.datapath.as_ref().filter(|it| it.reaches_by_backbone(alias.ip()))
        else {
            warn_rarely(format!("no route over the backbone to the alias {}", alias.ip()));
            return Err(Some(client));
        };
        let unread = client.unread.len() + tcp::unread(client.socket.as_fd()).unwrap_or(0);
        if unread > MAX_UNREAD || datapath.flows.in_use() >= forwarding.max_flows {
            return Err(Some(client));
        }
        let flow = match datapath.flows.steer(endpoints.client, endpoints.service, alias) {
            Ok(flow) => flow,
            Err(error) => {
                debug!("could not steer {}: {error}", endpoints.client);
                return Err(Some(client));
            }
        };
        let frozen = Frozen::freeze(client, endpoints.client.is_ipv6());
        let snapshot = frozen.map(Frozen::into_snapshot).map_err(|(client, error)| {
            debug!("could not freeze the connection of {}: {error}", endpoints.client);
            if client.is_none() {
                let cause = if error.is_reset() { Cause::ClientLeft } else { Cause::MoveFailed };
                connection.count_drop(cause);
            }
            client
        })?;
        node.note_departure(endpoints.client, endpoints.service);
        let thinning = snapshot.thinning();
        let steering = Self {
            connection,
            flow: Some(flow),
            alias,
            thins: forwarding.thin_acks,
            thinning,
            packets: None,
            receive_next: snapshot.receive_next(),
            acknowledged: (thinning.seen, 0),
        };
        Ok((snapshot, steering))
    }

    /// With no `cause`, the connection has been closed in order. With one, the client is reset.
    pub fn end(mut self, cause: Option<Cause>) {
        match cause {
            Some(cause) if self.is_set() => self.connection.count_drop(cause),
            _ => self.flow = None,
        }
    }

    /// A flow that has been replaced belongs to a new connection, which must be left alone.
    fn is_set(&self) -> bool {
        self.flow.as_ref().and_then(Flow::packets).is_some()
    }

    /// The client's highest acknowledgement, and the bytes since the departure up to it. It must be
    /// read before it has gone 2 GiB further.
    pub fn read_acknowledged(&mut self) -> Option<(u32, u64)> {
        let (seen, (last, bytes)) = (self.flow.as_ref()?.acknowledged()?, self.acknowledged);
        if let Ok(more) = u64::try_from(seen.wrapping_sub(last).cast_signed()) {
            self.acknowledged = (seen, bytes + more);
        }
        Some((seen, self.acknowledged.1))
    }

    /// Whether a packet has come since the last call. The first call has nothing to compare with.
    pub fn has_been_used(&mut self) -> bool {
        let packets = self.flow.as_ref().and_then(Flow::packets);
        let is_used = packets.is_some() && std::mem::replace(&mut self.packets, packets) != packets;
        if !is_used {
            debug!("the flow of {} has expired", self.connection.endpoints.client);
        }
        is_used
    }

    /// Lets XDP thin the acknowledgements of `len` more bytes. They follow those that it has been told
    /// of, and do not start before `acknowledged`. The last acknowledgements must pass, so a body of
    /// unknown length counts as empty.
    pub fn thin_more(&mut self, acknowledged: Option<u32>, len: u64) {
        let Thinning { seen, until, .. } = &mut self.thinning;
        *seen = acknowledged.unwrap_or(*seen);
        let ahead = Some(u64::from(until.wrapping_sub(*seen))).filter(|ahead| *ahead <= MAX_SPAN);
        *until = seen.wrapping_add(ahead.unwrap_or(0).saturating_add(len).min(MAX_SPAN) as u32);
        self.apply_thinning();
    }

    /// Up to `len` of those bytes will not be sent.
    pub fn thin_less(&mut self, len: u64) {
        self.thinning.until = self.thinning.until.wrapping_sub(len.min(MAX_SPAN) as u32);
        self.apply_thinning();
    }

    /// XDP must know what has been acknowledged even if it thins nothing.
    fn apply_thinning(&self) {
        let stride = if self.thins { self.thinning.stride } else { 0 };
        let thinning = Thinning { stride, passed: self.thinning.seen, ..self.thinning };
        // It fails only if the flow has been replaced.
        let _ = self.flow.as_ref().map(|flow| flow.thin(thinning));
    }

    /// Sends the target what the client has sent since the departure, which may have come before its socket.
    pub fn repeat(&self) {
        repeat(self.connection, self.receive_next, self.alias);
        self.connection.node.note_departure(self.connection.endpoints.client, self.alias);
    }

    /// Restores the connection here. The flow goes only once a socket stands ready for its packets.
    pub fn resume(mut self, snapshot: Snapshot) -> Option<Client> {
        let connection = self.connection;
        let (node, Endpoints { client, service, .. }) = (&connection.node, connection.endpoints);
        self.flow.as_ref()?.packets()?;
        let sequence = snapshot.receive_next();
        let restored =
            Frozen::restore(snapshot, service, client, node.windows()).and_then(|frozen| {
                frozen.thaw_after(|| {
                    node.note_arrival(client, service);
                    self.flow = None;
                })
            });
        match restored {
            Ok(restored) => {
                repeat(connection, sequence, service);
                Some(restored)
            }
            Err(error) => {
                warn!("could not restore the connection of {client}: {error}");
                connection.count_drop(Cause::MoveFailed);
                self.flow = None;
                reset(connection.endpoints);
                None
            }
        }
    }
}

impl Drop for Steering<'_> {
    fn drop(&mut self) {
        if self.is_set() {
            self.flow = None;
            reset(self.connection.endpoints);
        }
    }
}

fn repeat(Connection { node, endpoints, .. }: &Connection, sequence: u32, to: SocketAddr) {
    if let Some(datapath) = &node.datapath
        && let Err(error) = datapath.recent.repeat(*endpoints, sequence, to)
    {
        warn_rarely(format!(
            "a request that is sent during a move waits 200 ms or more, for want of CAP_NET_RAW: {error}"
        ));
    }
}

pub fn reset(Endpoints { client, service, .. }: Endpoints) {
    debug!("resetting the connection of {client}");
    if let (Ok(socket), Ok(runtime)) =
        (provoke_reset(service, client), tokio::runtime::Handle::try_current())
    {
        runtime.spawn(async move {
            let deadline = Instant::now() + RESET_PATIENCE;
            // A client that has closed answers with a reset, and may want its port again at once.
            while Instant::now() < deadline
                && tcp::info(socket.as_fd()).is_ok_and(|info| info.state != tcp::CLOSE)
            {
                sleep(RESET_PATIENCE / 30).await;
            }
        });
    }
}
