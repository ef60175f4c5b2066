//! What s2n-tls's safe binding lacks: I/O through plain functions, a write of many parts, and a
//! KeyUpdate with no data behind it.

use std::ffi::{c_int, c_void};
use std::io::{self, IoSlice};
use std::ptr::{self, NonNull};

use nix::errno::Errno;
use s2n_tls::connection::Connection;
use s2n_tls::error::Error;
use s2n_tls_sys::{s2n_blocked_status, s2n_connection, s2n_connection_free_handshake, s2n_sendv};

/// A connection's ciphertext.
pub trait Wire {
    /// Up to `most` bytes. None means that more must arrive first.
    fn read(&mut self, most: usize) -> &[u8];
    /// It takes all of them.
    fn write(&mut self, bytes: &[u8]);
}

/// Runs `work`, during which `connection` reads from and writes to `wire`.
pub fn with_wire<W: Wire, T>(
    connection: &mut Connection,
    wire: &mut W,
    work: impl FnOnce(&mut Connection) -> T,
) -> Result<T, Error> {
    let point_at = |connection: &mut Connection, context: *mut c_void| {
        // SAFETY: the context is null, or `wire`, which outlives its use below.
        unsafe { connection.set_receive_context(context)?.set_send_context(context).map(drop) }
    };
    connection.set_receive_callback(Some(read::<W>))?.set_send_callback(Some(write::<W>))?;
    point_at(connection, ptr::from_mut(wire).cast())?;
    let outcome = work(connection);
    point_at(connection, ptr::null_mut()).map(|()| outcome)
}

unsafe extern "C" fn read<W: Wire>(context: *mut c_void, into: *mut u8, most: u32) -> c_int {
    // SAFETY: `with_wire` has set it to null, or to a `W` that nothing else uses meanwhile.
    let wire = unsafe { context.cast::<W>().as_mut() };
    let bytes = wire.map_or(&[][..], |wire| wire.read(most as usize));
    let len = bytes.len().min(most as usize);
    if len == 0 {
        Errno::EAGAIN.set();
        return -1;
    }
    // SAFETY: s2n-tls has room for `most` bytes there, in a buffer of its own.
    unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), into, len) };
    len as c_int
}

unsafe extern "C" fn write<W: Wire>(context: *mut c_void, bytes: *const u8, len: u32) -> c_int {
    // SAFETY: as in `read`.
    let Some(wire) = (unsafe { context.cast::<W>().as_mut() }) else {
        Errno::EAGAIN.set();
        return -1;
    };
    // SAFETY: s2n-tls passes `len` bytes that it has written.
    wire.write(unsafe { std::slice::from_raw_parts(bytes, len as usize) });
    len as c_int
}

fn handle(connection: &mut Connection) -> *mut s2n_connection {
    const _: () = assert!(size_of::<Connection>() == size_of::<NonNull<s2n_connection>>());
    // SAFETY: the binding keeps its accessor private, but this pointer is the one field of its
    // struct. The workspace pins the exact version for which that is so.
    unsafe { ptr::from_mut(connection).cast::<NonNull<s2n_connection>>().read() }.as_ptr()
}

/// Encrypts all of `parts` as if they were one, so that they share records without being joined.
pub fn send_vectored(connection: &mut Connection, parts: &[IoSlice<'_>]) -> io::Result<()> {
    let mut blocked = s2n_blocked_status::NOT_BLOCKED;
    // SAFETY: an `IoSlice` is an `iovec`, and s2n-tls only reads them, during this call.
    let sent = unsafe {
        s2n_sendv(handle(connection), parts.as_ptr().cast(), parts.len() as _, &mut blocked)
    };
    if usize::try_from(sent) == Ok(parts.iter().map(|part| part.len()).sum()) {
        Ok(())
    } else {
        Err(io::Error::other("TLS takes no more data"))
    }
}

unsafe extern "C" {
    /// It is not public, but the library is linked statically, at the version that the workspace pins.
    fn s2n_key_update_send(
        connection: *mut s2n_connection,
        blocked: *mut s2n_blocked_status::Type,
    ) -> c_int;
}

/// Writes the KeyUpdate that the client has asked for, if one is owed. Only for TLS 1.3.
pub fn send_owed_key_update(connection: &mut Connection) {
    let mut blocked = s2n_blocked_status::NOT_BLOCKED;
    // SAFETY: the connection is valid, and `s2n_send` makes this same call before each record.
    unsafe { s2n_key_update_send(handle(connection), &mut blocked) };
}

/// Frees what only the handshake has needed.
pub fn free_handshake(connection: &mut Connection) {
    // SAFETY: the connection is valid, and nothing borrows from it.
    unsafe { s2n_connection_free_handshake(handle(connection)) };
}
