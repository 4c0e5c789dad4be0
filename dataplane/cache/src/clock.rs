//! The clock that every tier ages TTLs by.

use nix::time::{ClockId, clock_gettime};

/// Whole seconds on the monotonic clock, or a span of them.
pub type Seconds = u32;

/// The time as the XDP program sees it through `bpf_ktime_get_coarse_ns`.
///
/// Sharing the kernel's coarse clock makes all tiers step a TTL at the same instant, and a jump
/// of the wall clock does not touch the cache.
#[inline]
pub fn now() -> Seconds {
    (nanoseconds() / 1_000_000_000) as Seconds
}

/// The same clock in nanoseconds. It steps every few milliseconds.
#[inline]
pub fn nanoseconds() -> u64 {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE)
        .expect("every supported kernel has the coarse monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}
