//! Measures how responses reach a client, from `TCP_INFO`.

use std::net::IpAddr;
use std::os::fd::AsFd;

use offramp_policy::Delivery;

use offramp_transport::Socket;
use offramp_transport::sys::tcp::{self, Counters};

use crate::request::Connection;

/// The default is right for a socket that has just been restored.
#[derive(Default)]
pub struct Gauge(Counters);

impl Gauge {
    pub fn start(socket: &Socket) -> Self {
        Self(tcp::counters(socket.as_fd()).unwrap_or_default())
    }

    /// Tells the policy how this node's own exit has reached the client.
    pub fn report_own_exit(&mut self, socket: &Socket, connection: &Connection) {
        let (node, client) = (&connection.node, connection.peer());
        if let Some(delivery) = self.read(socket, client) {
            node.policy.lock().delivered(None, client.into(), &delivery, node.uptime());
        }
    }

    /// What has happened since the last reading, if anything has.
    pub fn read(&mut self, socket: &Socket, client: IpAddr) -> Option<Delivery> {
        let now = tcp::counters(socket.as_fd()).ok()?;
        let before = std::mem::replace(&mut self.0, now);
        // Ethernet, IP, and TCP with a timestamp.
        let ack_len = if client.is_ipv6() { 86 } else { 66 };
        let delivery = Delivery {
            bytes: now.bytes_acked.saturating_sub(before.bytes_acked),
            ack_bytes: u64::from(now.segments_in.wrapping_sub(before.segments_in)) * ack_len,
            segments: now.data_segments_out.wrapping_sub(before.data_segments_out),
            retransmitted: now.lost_since(&before),
            rtt_micros: now.min_rtt_micros,
            busy_micros: now.busy_micros.saturating_sub(before.busy_micros),
        };
        (delivery.segments > 0).then_some(delivery)
    }
}
