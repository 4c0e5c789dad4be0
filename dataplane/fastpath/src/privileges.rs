//! Linux capabilities, which each thread has by itself.

use std::io;

/// Reading and writing files whatever their modes.
pub const DAC_OVERRIDE: u64 = 1 << 1;
/// Ports below 1024.
pub const NET_BIND_SERVICE: u64 = 1 << 10;
/// Attaching XDP, and busy-polling.
pub const NET_ADMIN: u64 = 1 << 12;
/// Opening AF_XDP sockets.
pub const NET_RAW: u64 = 1 << 13;
/// Locking their frames in memory, whatever the limit.
pub const IPC_LOCK: u64 = 1 << 14;
/// Pointer arithmetic in the XDP program.
pub const PERFMON: u64 = 1 << 38;
/// Loading it.
pub const BPF: u64 = 1 << 39;

const VERSION_3: u32 = 0x2008_0522;

/// The effective, permitted and inheritable sets, each in two halves.
type Sets = [[u32; 3]; 2];

fn call(number: libc::c_long, mut sets: Sets) -> io::Result<Sets> {
    let mut header = [VERSION_3, 0];
    // SAFETY: `capget` and `capset` use a header and two groups of three words, as given here.
    match unsafe { libc::syscall(number, &raw mut header, &raw mut sets) } {
        0 => Ok(sets),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The capabilities that this thread can use.
pub fn held() -> u64 {
    call(libc::SYS_capget, Sets::default()).map_or(0, |[low, high]| {
        u64::from(low[0]) | u64::from(high[0]) << 32
    })
}

/// Gives up all others for good, for this thread and those that it starts.
pub fn keep_only(wanted: u64) {
    let kept = held() & wanted;
    for bit in (0..64).filter(|bit| kept >> bit & 1 == 0) {
        // SAFETY: this takes no pointer. It fails without CAP_SETPCAP, and then the next call is what counts.
        unsafe { libc::prctl(libc::PR_CAPBSET_DROP, bit as libc::c_ulong) };
    }
    let sets = [kept as u32, (kept >> 32) as u32].map(|half| [half, half, 0]);
    if let Err(error) = nix::sys::prctl::set_no_new_privs()
        .map_err(io::Error::from)
        .and(call(libc::SYS_capset, sets))
    {
        tracing::warn!("cannot drop capabilities: {error}");
    }
}
