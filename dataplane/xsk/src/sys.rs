//! The socket calls that `xsk-rs` does not wrap.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

/// How long one system call may spin on the driver, and how many frames it may take. These are
/// the values of the kernel's own AF_XDP sample.
const BUSY_POLL_MICROSECONDS: libc::c_int = 20;
const BUSY_POLL_BUDGET: libc::c_int = 64;

pub(crate) fn prefer_busy_poll(socket: BorrowedFd<'_>) -> io::Result<()> {
    set(socket, libc::SO_PREFER_BUSY_POLL, 1)?;
    set(socket, libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS)?;
    set(socket, libc::SO_BUSY_POLL_BUDGET, BUSY_POLL_BUDGET)
}

/// libxdp leaves the descriptor inheritable, so a child process would keep the queue bound.
pub(crate) fn close_on_exec(socket: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the descriptor is open, and F_SETFD takes an integer.
    check(unsafe { libc::fcntl(socket.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC) })
}

pub(crate) fn is_zero_copy(socket: BorrowedFd<'_>) -> io::Result<bool> {
    let [flags] = get::<u32, 1>(socket, libc::XDP_OPTIONS)?;
    Ok(flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
}

/// Frames that reached the socket and were dropped. The kernel also counts each time that it
/// found the fill ring empty, but those frames are in `rx_dropped` already.
pub(crate) fn dropped(socket: BorrowedFd<'_>) -> io::Result<u64> {
    let [rx_dropped, _, _, rx_ring_full, ..] = get::<u64, 6>(socket, libc::XDP_STATISTICS)?;
    Ok(rx_dropped + rx_ring_full)
}

/// Runs the driver's receive path, or wakes it. The rings show the result, and a failure (the
/// link is down, say) only means that nothing arrives.
pub(crate) fn drive_receive(socket: BorrowedFd<'_>) {
    // SAFETY: the descriptor is open, and a length of zero means that nothing is written.
    unsafe { libc::recv(socket.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
}

fn set(socket: BorrowedFd<'_>, option: libc::c_int, value: libc::c_int) -> io::Result<()> {
    let (fd, size) = (socket.as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    let value = (&raw const value).cast();
    // SAFETY: the pointer and the size describe a local that outlives the call.
    check(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, option, value, size) })
}

/// Reads an option that the kernel defines as a struct of `N` integers.
fn get<T, const N: usize>(socket: BorrowedFd<'_>, option: libc::c_int) -> io::Result<[T; N]>
where
    T: Copy + Default + Into<u64>,
{
    let mut fields = [T::default(); N];
    let mut size = size_of_val(&fields) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), fields.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `size` bytes, and any bytes are valid integers.
    check(unsafe { libc::getsockopt(fd, libc::SOL_XDP, option, value, &mut size) })?;
    Ok(fields)
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}
