//! A guest's socket: it is restored, and then given back or closed.

use std::net::SocketAddr;

use offramp_config::problem::warn_rarely;
use offramp_transport::Client;
use offramp_transport::repair::{self, Frozen, Snapshot};
use tracing::debug;

use crate::request::Connection;
use offramp_session::Cause;

/// On failure nothing has been sent.
pub fn take_over(connection: &Connection, snapshot: Snapshot, alias: SocketAddr) -> Option<Client> {
    let frozen =
        Frozen::restore(snapshot, alias, connection.endpoints.client, connection.node.windows());
    let client = frozen.and_then(|frozen| {
        frozen.thaw_after(|| connection.node.note_arrival(connection.endpoints.client, alias))
    });
    let client = client
        .inspect_err(|error| warn_rarely(format!("could not take a connection over: {error}")))
        .ok()?;
    // However the visit ends from here, the socket must not outlive it.
    client.socket.reset_on_drop();
    Some(client)
}

/// All that it has sent must be acknowledged. On failure the connection is over.
pub fn give_back(
    connection: &Connection,
    client: Client,
    alias: SocketAddr,
) -> Result<Snapshot, Cause> {
    let (node, address) = (&connection.node, connection.endpoints.client);
    let muted = node.datapath.as_ref().and_then(|it| it.flows.mute(address, alias).ok());
    let muted = muted.ok_or(Cause::MoveFailed)?;
    match Frozen::freeze(client, address.is_ipv6()) {
        Ok(frozen) => {
            node.note_departure(address, alias);
            Ok(frozen.into_snapshot())
        }
        Err((client, error)) => {
            debug!("could not give the connection of {address} back: {error}");
            // Its reset must not be muted.
            drop((muted, client));
            Err(if error.is_reset() { Cause::ClientLeft } else { Cause::MoveFailed })
        }
    }
}

/// Returns whether the client knows that the connection is over, so that it needs no reset.
pub fn let_go(connection: &Connection, client: Client, alias: SocketAddr, is_closed: bool) -> bool {
    let is_over = is_closed || client.socket.was_reset();
    if is_closed {
        repair::discard(client);
        connection.node.note_departure(connection.endpoints.client, alias);
    }
    is_over
}
