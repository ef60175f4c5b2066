//! TCP socket options and queue lengths.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use libc::{c_int, socklen_t};

pub const ESTABLISHED: u8 = 1;
pub const CLOSE: u8 = 7;
pub const CLOSE_WAIT: u8 = 8;
/// `TCP_MAXSEG` takes no more.
pub const MAX_MSS: u32 = 32_767;

fn check(status: c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Sets an option whose value is `words` 32-bit integers.
pub fn set(socket: BorrowedFd<'_>, level: c_int, option: c_int, words: &[u32]) -> io::Result<()> {
    let len = size_of_val(words) as socklen_t;
    // SAFETY: the pointer and the length describe `words`, which the kernel only reads.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, words.as_ptr().cast(), len)
    })
}

/// Reads an option's first `N` 32-bit integers. Those that the kernel leaves out are zero.
pub fn get<const N: usize>(
    socket: BorrowedFd<'_>,
    level: c_int,
    option: c_int,
) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let mut len = size_of_val(&words) as socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `words`.
    check(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, words.as_mut_ptr().cast(), &mut len)
    })?;
    Ok(words)
}

fn queue_len(socket: BorrowedFd<'_>, request: libc::Ioctl) -> io::Result<usize> {
    let mut len: c_int = 0;
    // SAFETY: both requests that are passed here write one `int`.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut len) })?;
    Ok(len as usize)
}

/// Bytes written, a FIN among them, that the peer has not acknowledged.
pub fn unacknowledged(socket: BorrowedFd<'_>) -> io::Result<usize> {
    queue_len(socket, libc::TIOCOUTQ)
}

/// Bytes received and not yet read.
pub fn unread(socket: BorrowedFd<'_>) -> io::Result<usize> {
    queue_len(socket, libc::FIONREAD)
}

/// The start of `struct tcp_info`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Info {
    pub state: u8,
    pub timestamps: bool,
    /// Their clock counts microseconds, as a route can ask from Linux 6.7 on.
    pub counts_micros: bool,
    pub sack: bool,
    /// The shifts of the peer's window and of ours, if scaling was negotiated.
    pub window_scale: Option<(u8, u8)>,
}

pub fn info(socket: BorrowedFd<'_>) -> io::Result<Info> {
    let [[state, ..], [_, options, scales, _]] =
        get(socket, libc::SOL_TCP, libc::TCP_INFO)?.map(u32::to_ne_bytes);
    let (low, high) = (scales & 0x0f, scales >> 4);
    let scales = if cfg!(target_endian = "little") { (low, high) } else { (high, low) };
    Ok(Info {
        state,
        timestamps: options & 1 != 0,
        counts_micros: options & 64 != 0,
        sack: options & 2 != 0,
        window_scale: (options & 4 != 0).then_some(scales),
    })
}

/// What `struct tcp_info` has counted since the socket was made or restored.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub bytes_acked: u64,
    pub bytes_received: u64,
    /// Written, and not yet sent.
    pub unsent: u32,
    /// Smoothed.
    pub rtt_micros: u32,
    pub segments_in: u32,
    pub data_segments_out: u32,
    pub retransmitted: u32,
    /// Those of them that the peer has reported as duplicates (RFC 2883).
    pub needless: u32,
    /// 0 until one has been measured.
    pub min_rtt_micros: u32,
    /// The time with bytes under way, less that spent waiting for the peer's window.
    pub busy_micros: u64,
    /// The congestion window, in bytes.
    pub window: u32,
    pub has_left_slow_start: bool,
    /// The last sample, in bytes a second.
    pub delivery_rate: u64,
    /// Since data was last sent.
    pub idle_millis: u32,
}

impl Counters {
    /// Zero until one has been measured.
    pub fn min_rtt(&self) -> Duration {
        Duration::from_micros(self.min_rtt_micros.into())
    }

    pub fn lost(&self) -> u32 {
        self.lost_since(&Self::default())
    }

    /// A path that only reorders causes retransmissions too, but loses nothing.
    pub fn lost_since(&self, before: &Self) -> u32 {
        let retransmitted = self.retransmitted.wrapping_sub(before.retransmitted);
        retransmitted.saturating_sub(self.needless.wrapping_sub(before.needless))
    }
}

pub fn counters(socket: BorrowedFd<'_>) -> io::Result<Counters> {
    let words: [u32; 56] = get(socket, libc::SOL_TCP, libc::TCP_INFO)?;
    let wide = |index: usize| {
        let (first, second) = (u64::from(words[index]), u64::from(words[index + 1]));
        if cfg!(target_endian = "little") { second << 32 | first } else { first << 32 | second }
    };
    Ok(Counters {
        bytes_acked: wide(30),
        bytes_received: wide(32),
        unsent: words[36],
        rtt_micros: words[17],
        segments_in: words[35],
        data_segments_out: words[39],
        retransmitted: words[25],
        needless: words[54],
        min_rtt_micros: if words[37] == u32::MAX { 0 } else { words[37] },
        busy_micros: wide(42).saturating_sub(wide(44)),
        window: words[20].saturating_mul(words[4]),
        has_left_slow_start: words[19] < i32::MAX as u32,
        delivery_rate: wide(40),
        idle_millis: words[11],
    })
}

/// In bytes a second. BBR's own estimate is the best of ten round trips, and so steadier than a sample.
pub fn delivery_rate(socket: BorrowedFd<'_>, counters: &Counters) -> u64 {
    // Of the structs that this option gives, only `tcp_bbr_info` has a fifth word.
    match get(socket, libc::SOL_TCP, libc::TCP_CC_INFO) {
        Ok([low, high, _, _, window_gain]) if window_gain > 0 => {
            u64::from(high) << 32 | u64::from(low)
        }
        _ => counters.delivery_rate,
    }
}

/// The most that the socket sends, in bytes a second. `None` leaves that to congestion control.
pub fn set_pace(socket: BorrowedFd<'_>, pace: Option<u64>) -> io::Result<()> {
    /// A lower one would stall a response.
    const LEAST: u64 = 16 << 10;
    let pace = pace.and_then(|pace| pace.max(LEAST).try_into().ok()).unwrap_or(u32::MAX);
    set(socket, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, &[pace])
}

/// Whatever `net.core.rmem_max` is.
pub fn fix_receive_buffer(socket: BorrowedFd<'_>, bytes: usize) -> io::Result<()> {
    // The kernel doubles it.
    set(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &[(bytes / 2) as u32])
}

/// The index of the interface by which an accepted connection's handshake arrived.
pub fn arrival_interface(socket: BorrowedFd<'_>, v6: bool) -> io::Result<u32> {
    const DATA: usize = size_of::<libc::cmsghdr>() / 4;
    // The answer is one control message, an `in6_pktinfo` or an `in_pktinfo`.
    let (level, enable, read, index) = if v6 {
        (libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, libc::IPV6_2292PKTOPTIONS, DATA + 4)
    } else {
        (libc::SOL_IP, libc::IP_PKTINFO, libc::IP_PKTOPTIONS, DATA)
    };
    set(socket, level, enable, &[1])?;
    let message = get::<16>(socket, level, read);
    set(socket, level, enable, &[0])?;
    Ok(message?[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segment_that_arrived_twice_was_not_lost() {
        let counted =
            |retransmitted, needless| Counters { retransmitted, needless, ..Counters::default() };
        assert_eq!(counted(90, 5).lost_since(&counted(10, 5)), 80);
        assert_eq!(counted(90, 83).lost_since(&counted(10, 5)), 2);
        // The report of a duplicate may come after the reading that counted its retransmission.
        assert_eq!(counted(10, 9).lost_since(&counted(10, 5)), 0);
    }
}
