//! Reads a TCP connection out of the kernel, and builds it again elsewhere (`TCP_REPAIR`).
//!
//! A connection moves only when all that it sent is acknowledged, and its unread bytes travel in
//! our own buffer. So both kernel queues are empty, and only numbers need restoring.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use libc::{SOL_TCP, c_int};
use offramp_ebpf::Thinning;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Type};

use super::first_flight::{Ends, FirstFlight};
use crate::datapath::Windows;
use crate::ramp::Ramp;
use crate::sys::tcp;
use crate::tls::{self, Session};
use crate::warmth::Warmth;
use crate::{Client, Socket};

const REPAIR_ON: u32 = 1;
const REPAIR_OFF: u32 = 0;
const REPAIR_OFF_WITHOUT_PROBE: u32 = u32::MAX;
const RECEIVE_QUEUE: u32 = 1;
const SEND_QUEUE: u32 = 2;
/// The kinds of TCP's own options, by which `TCP_REPAIR_OPTIONS` takes them.
const OPTION_MSS: u32 = 2;
const OPTION_WINDOW_SCALE: u32 = 3;
const OPTION_SACK: u32 = 4;
const OPTION_TIMESTAMPS: u32 = 8;

/// All that another kernel needs to carry a connection on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    send_next: u32,
    receive_next: u32,
    mss: u32,
    window_scale: Option<(u8, u8)>,
    sack: bool,
    timestamp: Option<u32>,
    /// `struct tcp_repair_window`: snd_wl1, snd_wnd, max_window, rcv_wnd and rcv_wup.
    window: [u32; 5],
    /// The client has sent its FIN, and `receive_next` is past it.
    read_closed: bool,
    unread: Bytes,
    rtt_micros: u32,
    tls: Option<tls::State>,
    warmth: Option<Warmth>,
    /// The timestamp's clock counts microseconds.
    counts_micros: bool,
}

/// From Linux 6.7 on, bit 0 of `TCP_TIMESTAMP` chooses the clock, and before that it is part of the time.
/// This sets it for the clock that is meant, and never goes back in time.
fn on_clock(timestamp: u32, counts_micros: bool) -> u32 {
    timestamp.wrapping_add((timestamp ^ u32::from(counts_micros)) & 1)
}

impl Snapshot {
    /// Of a connection that has never had a handshake, and has no options.
    pub(crate) fn made_up(send_next: u32, receive_next: u32, mss: u32) -> Self {
        let open = u16::MAX.into();
        let window = [receive_next, open, open, open, receive_next];
        Self { send_next, receive_next, mss, window, ..Self::default() }
    }

    /// The sequence number of the client's next byte.
    pub fn receive_next(&self) -> u32 {
        self.receive_next
    }

    pub fn round_trip(&self) -> Duration {
        Duration::from_micros(self.rtt_micros.into())
    }

    pub fn warmth(&self) -> Option<Warmth> {
        self.warmth
    }

    pub fn unread_len(&self) -> usize {
        self.unread.len() + self.tls.as_ref().map_or(0, |tls| tls.incoming.len())
    }

    /// How XDP may thin this connection's acknowledgements. It is off until it is given an end.
    pub fn thinning(&self) -> Thinning {
        let (shift, _) = self.window_scale.unwrap_or_default();
        Thinning {
            // BBR's smallest window is four segments, and must draw an acknowledgement that passes.
            stride: 3 * self.mss,
            until: self.send_next,
            seen: self.send_next,
            min_window: u16::try_from((16 * self.mss).div_ceil(1 << shift.min(14)))
                .unwrap_or(u16::MAX),
            plain_header_len: if self.timestamp.is_some() { 32 } else { 20 },
            ..Thinning::default()
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{call} failed: {source}")]
pub struct RepairError {
    call: &'static str,
    source: io::Error,
}

impl RepairError {
    fn at(call: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self { call, source }
    }

    /// The client has reset the connection, so there was nothing left to move.
    pub fn is_reset(&self) -> bool {
        self.source.kind() == io::ErrorKind::ConnectionReset
    }
}

/// A connection that takes no packets and cannot be written to. Dropping it sends nothing.
pub struct Frozen {
    socket: socket2::Socket,
    v6: bool,
    snapshot: Snapshot,
    /// It has got the window that the snapshot has.
    is_widened: bool,
}

impl Frozen {
    /// Freezes a connection with nothing unacknowledged. The datapath must already mute it: an
    /// acknowledgement that left after this would promise bytes that the snapshot lacks.
    /// On failure the client comes back with the error, if its connection is still of use.
    pub fn freeze(mut client: Client, v6: bool) -> Result<Self, (Option<Client>, RepairError)> {
        let tls = match client.socket.export_tls() {
            Ok(tls) => tls,
            Err(error) => {
                return Err((Some(client), RepairError::at("s2n_connection_serialize")(error)));
            }
        };
        let Client { socket, unread } = client;
        let (round_trip, warmth) = socket.path();
        let rtt_micros = round_trip.as_micros().try_into().unwrap_or(u32::MAX);
        let socket =
            socket.into_std().map_err(|error| (None, RepairError::at("epoll_ctl")(error)))?;
        let mut frozen =
            Self { socket: socket.into(), v6, snapshot: Snapshot::default(), is_widened: false };
        // What the kernel still holds follows what TLS has not decrypted yet.
        let mut last = tls.as_ref().map_or_else(|| unread.clone(), |tls| tls.incoming[..].into());
        let result = frozen.read_out(&mut last);
        frozen.snapshot =
            Snapshot { tls, unread: unread.freeze(), rtt_micros, warmth, ..frozen.snapshot };
        let Snapshot { tls, unread, .. } = &mut frozen.snapshot;
        *tls.as_mut().map_or(unread, |tls| &mut tls.incoming) = last.freeze();
        match result {
            Ok(()) => Ok(frozen),
            Err(_) if tcp::info(frozen.socket.as_fd()).is_ok_and(|it| it.state == tcp::CLOSE) => {
                Err((None, RepairError::at("TCP_INFO")(io::ErrorKind::ConnectionReset.into())))
            }
            Err(error) => Err((frozen.thaw().ok(), error)),
        }
    }

    fn read_out(&mut self, unread: &mut BytesMut) -> Result<(), RepairError> {
        self.deafen(true)?;
        // A packet that was already inside the kernel can still land. Then read it, and go again.
        for _ in 0..8 {
            let before = tcp::info(self.socket.as_fd()).map_err(RepairError::at("TCP_INFO"))?;
            let queued =
                tcp::unacknowledged(self.socket.as_fd()).map_err(RepairError::at("SIOCOUTQ"))?;
            if !matches!(before.state, tcp::ESTABLISHED | tcp::CLOSE_WAIT) || queued > 0 {
                return Err(RepairError::at("TCP_INFO")(io::ErrorKind::NotConnected.into()));
            }
            let read_closed = self.drain(unread)?;
            self.set(libc::TCP_REPAIR, &[REPAIR_ON], "TCP_REPAIR")?;
            let window = self.get(libc::TCP_REPAIR_WINDOW, "TCP_REPAIR_WINDOW")?;
            let (send_next, receive_next) =
                (self.sequence(SEND_QUEUE)?, self.sequence(RECEIVE_QUEUE)?);
            let [mss] = self.get(libc::TCP_MAXSEG, "TCP_MAXSEG")?;
            let [clock] = self.get(libc::TCP_TIMESTAMP, "TCP_TIMESTAMP")?;

            let after = tcp::info(self.socket.as_fd()).map_err(RepairError::at("TCP_INFO"))?;
            if after == before
                && tcp::unread(self.socket.as_fd()).map_err(RepairError::at("FIONREAD"))? == 0
            {
                self.snapshot = Snapshot {
                    send_next,
                    receive_next,
                    mss,
                    window_scale: after.window_scale,
                    sack: after.sack,
                    // The kernel may have rounded it down.
                    timestamp: after
                        .timestamps
                        .then_some(on_clock(clock.wrapping_add(2), after.counts_micros)),
                    counts_micros: after.counts_micros,
                    window,
                    read_closed,
                    ..Snapshot::default()
                };
                return Ok(());
            }
            self.set(libc::TCP_REPAIR, &[REPAIR_OFF_WITHOUT_PROBE], "TCP_REPAIR")?;
        }
        Err(RepairError::at("FIONREAD")(io::Error::other("packets keep arriving")))
    }

    /// Moves the receive queue to `unread`. Returns whether the client's FIN follows it.
    fn drain(&self, unread: &mut BytesMut) -> Result<bool, RepairError> {
        let mut rest = Vec::new();
        let result = (&self.socket).read_to_end(&mut rest);
        unread.extend_from_slice(&rest);
        match result {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(RepairError::at("recv")(error)),
        }
    }

    fn sequence(&self, queue: u32) -> Result<u32, RepairError> {
        self.set(libc::TCP_REPAIR_QUEUE, &[queue], "TCP_REPAIR_QUEUE")?;
        self.get(libc::TCP_QUEUE_SEQ, "TCP_QUEUE_SEQ").map(|[sequence]| sequence)
    }

    /// Closes the socket in silence, and leaves only its state.
    pub fn into_snapshot(self) -> Snapshot {
        self.snapshot
    }

    /// Builds the connection between `local` and `client`. Nothing is sent until it thaws.
    pub fn restore(
        snapshot: Snapshot,
        local: SocketAddr,
        client: SocketAddr,
        windows: Option<&Windows>,
    ) -> Result<Self, RepairError> {
        let socket =
            socket2::Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)
                .map_err(RepairError::at("socket"))?;
        let mut frozen = Self { socket, v6: local.is_ipv6(), snapshot, is_widened: false };
        let state = &frozen.snapshot;
        frozen.deafen(true)?;
        frozen.set(libc::TCP_REPAIR, &[REPAIR_ON], "TCP_REPAIR")?;
        for (queue, sequence) in
            [(SEND_QUEUE, state.send_next), (RECEIVE_QUEUE, state.receive_next)]
        {
            frozen.set(libc::TCP_REPAIR_QUEUE, &[queue], "TCP_REPAIR_QUEUE")?;
            frozen.set(libc::TCP_QUEUE_SEQ, &[sequence], "TCP_QUEUE_SEQ")?;
        }
        frozen.socket.bind(&local.into()).map_err(RepairError::at("bind"))?;
        // The kernel derives the MSS at connect time, so this must come first.
        frozen.set(libc::TCP_MAXSEG, &[state.mss.clamp(88, tcp::MAX_MSS)], "TCP_MAXSEG")?;
        let connect = || frozen.socket.connect(&client.into());
        let segments = state.warmth.and_then(|warmth| warmth.segments(state.mss));
        let is_widened = match windows.zip(segments) {
            Some((windows, segments)) => windows.widen(&frozen.socket, segments, connect),
            None => connect().map(|()| false),
        };
        frozen.is_widened = is_widened.map_err(RepairError::at("connect"))?;

        // Without scaling, 0/0 must be set too: connect has chosen a shift of its own.
        let (theirs, ours) = state.window_scale.unwrap_or_default();
        let scales = u32::from(ours) << 16 | u32::from(theirs);
        let mut options = vec![OPTION_MSS, state.mss, OPTION_WINDOW_SCALE, scales];
        options.extend(state.sack.then_some([OPTION_SACK, 0]).into_iter().flatten());
        options.extend(state.timestamp.map(|_| [OPTION_TIMESTAMPS, 0]).into_iter().flatten());
        frozen.set(libc::TCP_REPAIR_OPTIONS, &options, "TCP_REPAIR_OPTIONS")?;
        if let Some(timestamp) = state.timestamp {
            let timestamp = on_clock(timestamp, state.counts_micros);
            frozen.set(libc::TCP_TIMESTAMP, &[timestamp], "TCP_TIMESTAMP")?;
            let has_micros = || tcp::info(frozen.socket.as_fd()).is_ok_and(|it| it.counts_micros);
            if state.counts_micros && !has_micros() {
                let error = io::Error::other("this kernel has no clock in microseconds");
                return Err(RepairError::at("TCP_TIMESTAMP")(error));
            }
        }
        frozen.set(libc::TCP_REPAIR_WINDOW, &state.window, "TCP_REPAIR_WINDOW")?;
        if state.read_closed {
            // The kernel cannot restore CLOSE_WAIT, but this reads and acknowledges the same.
            frozen.socket.shutdown(Shutdown::Read).map_err(RepairError::at("shutdown"))?;
        }
        Ok(frozen)
    }

    /// Makes this node the connection's sender. On failure nothing has been sent.
    pub fn thaw(self) -> Result<Client, RepairError> {
        self.thaw_after(|| ())
    }

    /// `unmute` is called once the socket takes packets, and before it sends any.
    pub fn thaw_after(self, unmute: impl FnOnce()) -> Result<Client, RepairError> {
        // The update that reopened a full window may have been lost in the move. A probe asks again.
        let [_, send_window, ..] = self.snapshot.window;
        let off =
            if send_window < 2 * self.snapshot.mss { REPAIR_OFF } else { REPAIR_OFF_WITHOUT_PROBE };
        let handle = self.socket.try_clone().map_err(RepairError::at("dup"))?;
        let tls = self.snapshot.tls.as_ref().map(Session::import).transpose();
        let tls = tls.map_err(RepairError::at("s2n_connection_deserialize"))?;
        let first_flight = self.first_flight().map_err(RepairError::at("SO_MAX_PACING_RATE"))?;
        let socket = Socket::restored(handle.into(), tls, first_flight)
            .map_err(RepairError::at("epoll_ctl"))?;
        self.deafen(false)?;
        unmute();
        self.set(libc::TCP_REPAIR, &[off], "TCP_REPAIR")?;
        // Leaving repair mode clears this, and the next listener could not bind beside a TIME_WAIT.
        let _ = self.socket.set_reuse_address(true);
        Ok(Client { socket, unread: self.snapshot.unread.into() })
    }

    fn first_flight(&self) -> io::Result<FirstFlight> {
        let Snapshot { send_next, receive_next, mss, window_scale, warmth, .. } = self.snapshot;
        let [_, window, ..] = self.snapshot.window;
        let local = self.socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?;
        let client = self.socket.peer_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?;
        let window =
            u16::try_from(window >> window_scale.unwrap_or_default().0.min(14)).unwrap_or(u16::MAX);
        let rtt = self.snapshot.round_trip();
        let ramp =
            warmth.map(|warmth| Ramp::start(self.socket.as_fd(), warmth, self.is_widened, rtt));
        let ends = Ends { local, client, send_next, receive_next, window, mss };
        Ok(FirstFlight::new(ends, rtt, ramp.transpose()?))
    }

    /// Repair mode does not stop a socket from taking packets. A minimum TTL of 255 does, for
    /// every packet that has crossed a router.
    fn deafen(&self, deaf: bool) -> Result<(), RepairError> {
        let (level, option) = match self.v6 {
            true => (libc::SOL_IPV6, libc::IPV6_MINHOPCOUNT),
            false => (libc::SOL_IP, libc::IP_MINTTL),
        };
        let min_ttl = if deaf { 255 } else { 0 };
        tcp::set(self.socket.as_fd(), level, option, &[min_ttl])
            .map_err(RepairError::at("IP_MINTTL"))
    }

    fn set(&self, option: c_int, words: &[u32], name: &'static str) -> Result<(), RepairError> {
        tcp::set(self.socket.as_fd(), SOL_TCP, option, words).map_err(RepairError::at(name))
    }

    fn get<const N: usize>(
        &self,
        option: c_int,
        name: &'static str,
    ) -> Result<[u32; N], RepairError> {
        tcp::get(self.socket.as_fd(), SOL_TCP, option).map_err(RepairError::at(name))
    }
}

/// Closes a finished connection without a packet, and without leaving it in FIN_WAIT2.
pub fn discard(client: Client) {
    // If this fails, the close is an ordinary one.
    let _ = tcp::set(client.socket.as_fd(), SOL_TCP, libc::TCP_REPAIR, &[REPAIR_ON]);
}

/// Resets a connection whose sequence numbers only the client still knows.
///
/// Our SYN draws an acknowledgement from the client (RFC 5961, 4.2), and the kernel answers that
/// with a reset at exactly the right number (RFC 9293, 3.5.1). No data is ever sent.
/// The socket must be kept until then.
pub fn provoke_reset(service: SocketAddr, client: SocketAddr) -> io::Result<socket2::Socket> {
    let socket =
        socket2::Socket::new(Domain::for_address(service), Type::STREAM.nonblocking(), None)?;
    // Repair mode lets it bind beside the listener.
    tcp::set(socket.as_fd(), SOL_TCP, libc::TCP_REPAIR, &[REPAIR_ON])?;
    socket.bind(&service.into())?;
    tcp::set(socket.as_fd(), SOL_TCP, libc::TCP_REPAIR, &[REPAIR_OFF_WITHOUT_PROBE])?;
    socket.set_reuse_address(true)?;
    match socket.connect(&client.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn low_bit_of_a_timestamp_names_its_clock_and_time_never_goes_back() {
        for timestamp in [0, 1, 76, 77, u32::MAX - 1, u32::MAX] {
            for counts_micros in [false, true] {
                let set = on_clock(timestamp, counts_micros);
                assert_eq!(set & 1 == 1, counts_micros);
                assert!(set.wrapping_sub(timestamp) <= 1);
            }
        }
    }

    #[tokio::test]
    async fn freeze_tells_of_a_client_that_has_reset() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let far_end = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (stream, _) = listener.accept().unwrap();
        stream.set_nonblocking(true).unwrap();
        let socket = Socket::new(stream).unwrap();
        socket2::Socket::from(far_end).set_linger(Some(Duration::ZERO)).unwrap();
        socket.until_reset().await;
        let frozen = Frozen::freeze(Client { socket, unread: BytesMut::new() }, false);
        assert!(matches!(frozen, Err((None, error)) if error.is_reset()));
    }
}
