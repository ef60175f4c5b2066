//! The flow of a connection that has left its entry.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use offramp_config::problem::warn_rarely;
use offramp_ebpf::Thinning;
use offramp_transport::datapath::{Datapath, Flow};
use offramp_transport::repair::{Frozen, Snapshot, provoke_reset};
use offramp_transport::sys::tcp;
use offramp_transport::{Client, Endpoints};
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::node::Node;
use crate::node::drops::{Cause, Drops};

/// Long enough for the kernel to repeat a lost SYN once.
const RESET_PATIENCE: Duration = Duration::from_millis(1500);
/// A connection with more unread bytes stays here. They would cross the control connection, and
/// each move would add a receive buffer to them.
pub const MAX_UNREAD: usize = 64 << 10;
/// How far ahead acknowledgements are thinned. It is well within the half of the sequence space in
/// which numbers can be compared.
const MAX_SPAN: u64 = 1 << 30;

/// If it is dropped while the flow is still set, the connection's fate is unknown, and the client is
/// reset rather than left waiting.
pub struct Steering {
    flow: Option<Flow>,
    endpoints: Endpoints,
    alias: SocketAddr,
    thins: bool,
    thinning: Thinning,
    /// The steered packets, when they were last looked at.
    packets: Option<u32>,
    drops: Arc<Drops>,
    /// What a reset is put down to.
    pub blame: Cause,
}

/// The datapath, if it can steer packets to `alias`.
pub fn datapath_to(node: &Node, alias: SocketAddr) -> Option<&Datapath> {
    let datapath =
        node.datapath.as_ref().filter(|datapath| datapath.reaches_by_backbone(alias.ip()));
    if datapath.is_none() {
        warn_rarely(format!("no route over the backbone to the alias {}", alias.ip()));
    }
    datapath
}

impl Steering {
    /// Diverts the client's packets, then reads the socket out. All that it has sent must be
    /// acknowledged. The error is the client, if its connection is still of use.
    pub fn begin(
        node: &Node,
        client: Client,
        endpoints: Endpoints,
        alias: SocketAddr,
    ) -> Result<(Snapshot, Self), Option<Client>> {
        let forwarding = &node.config.load().forwarding;
        let unread = client.unread.len() + tcp::unread(client.socket.as_fd()).unwrap_or(0);
        let has_room = |datapath: &&Datapath| datapath.flows.in_use() < forwarding.max_flows;
        let Some(datapath) =
            datapath_to(node, alias).filter(has_room).filter(|_| unread <= MAX_UNREAD)
        else {
            return Err(Some(client));
        };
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
                node.count_drop(Cause::MoveFailed);
            }
            client
        })?;
        node.note_departure(endpoints.client, endpoints.service);
        let (thins, thinning) = (forwarding.thin_acks, snapshot.thinning());
        let drops = node.metrics.drops.clone();
        let blame = Cause::TargetLost;
        Ok((
            snapshot,
            Self {
                flow: Some(flow),
                endpoints,
                alias,
                thins,
                thinning,
                packets: None,
                drops,
                blame,
            },
        ))
    }

    /// The connection goes on to another target, as `snapshot` has it.
    pub fn redirect(&mut self, alias: SocketAddr, snapshot: &Snapshot) -> Option<()> {
        (self.alias, self.thinning) = (alias, snapshot.thinning());
        self.flow.as_ref()?.redirect(alias).ok()
    }

    /// The connection has been closed in order.
    pub fn end(&mut self) {
        self.flow = None;
    }

    /// The highest acknowledgement that the client has sent.
    pub fn acknowledged(&self) -> Option<u32> {
        self.flow.as_ref()?.acknowledged()
    }

    /// Whether a packet has come since the last call. The first call has nothing to compare with.
    pub fn has_been_used(&mut self) -> bool {
        let packets = self.flow.as_ref().and_then(Flow::packets);
        let is_used = packets.is_some() && std::mem::replace(&mut self.packets, packets) != packets;
        if !is_used {
            self.blame = Cause::FlowIdle;
            debug!("the flow of {} has expired", self.endpoints.client);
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

    /// Sends the target what the client has sent from `sequence` on, which may have come before its socket.
    pub fn repeat(&self, node: &Node, sequence: u32) {
        repeat(node, self.endpoints, sequence, self.alias);
        node.note_departure(self.endpoints.client, self.alias);
    }

    /// Restores the connection here. The flow goes only once a socket stands ready for its packets.
    pub fn resume(mut self, node: &Node, snapshot: Snapshot) -> Option<Client> {
        let Endpoints { client, service, .. } = self.endpoints;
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
                repeat(node, self.endpoints, sequence, service);
                Some(restored)
            }
            Err(error) => {
                warn!("could not restore the connection of {client}: {error}");
                node.count_drop(Cause::MoveFailed);
                self.flow = None;
                reset(self.endpoints);
                None
            }
        }
    }
}

impl Drop for Steering {
    fn drop(&mut self) {
        // A flow that has been replaced belongs to a new connection, which must be left alone.
        if self.flow.take().and_then(|flow| flow.packets()).is_some() {
            self.drops.count(self.blame);
            reset(self.endpoints);
        }
    }
}

fn repeat(node: &Node, endpoints: Endpoints, sequence: u32, to: SocketAddr) {
    if let Some(datapath) = &node.datapath
        && let Err(error) = datapath.recent.repeat(endpoints, sequence, to)
    {
        warn_rarely(format!(
            "a request that is sent during a move waits 200 ms or more, for want of CAP_NET_RAW: {error}"
        ));
    }
}

pub(super) fn reset(Endpoints { client, service, .. }: Endpoints) {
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
