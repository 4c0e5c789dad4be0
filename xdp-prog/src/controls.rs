//! What can change while the program runs, and what it reports.

use aya::Pod;

/// The settings that a reload can change. The default turns each off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Controls {
    /// The nanoseconds that one query costs its prefix.
    pub rate_step: u64,
    /// The nanoseconds that a prefix may run into debt.
    pub rate_burst: u64,
    /// The key of the hash that picks a prefix's meter.
    pub rate_secret: u64,
    /// The masks for the first eight bytes of an IPv4 and an IPv6 address, in memory order.
    pub rate_masks: [u64; 2],
    /// One in this many queries over the limit gets a truncated reply.
    pub slip: u64,
    /// 1 to answer cookies.
    pub cookies: u64,
    /// The key of SipHash.
    pub cookie_secret: [u64; 2],
    /// The Unix time less the monotonic one, in seconds.
    pub clock_offset: u64,
    /// One in this many exchanges is sampled.
    pub sampling: u64,
    /// 1 if any client is in a group. With 0, those that are go to a worker.
    pub has_groups: u64,
}

/// What the program has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Counts {
    /// Replies sent.
    pub answered: u64,
    /// Those that withheld the answer.
    pub blocked: u64,
    /// Those that the rate limit truncated.
    pub truncated: u64,
    /// Queries that the rate limit dropped.
    pub dropped: u64,
    /// Samples that found the ring full.
    pub lost_samples: u64,
}

// SAFETY: both are `repr(C)` and hold only `u64`, so they have no padding and no invalid value.
unsafe impl Pod for Controls {}
// SAFETY: as above.
unsafe impl Pod for Counts {}
