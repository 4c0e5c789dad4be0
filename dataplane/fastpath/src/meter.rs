//! The rate limit, in memory that the XDP program shares. `xdp-prog/bpf/meter.h` is the same in C.
//!
//! A prefix hashes to one meter, which holds the time by which its queries so far are paid for, and
//! below that eight bits of the hash. While another prefix is in debt on the same meter, a query
//! goes free, so that a flood costs no one else their answers. Races lose a charge, and no more.

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapRaw;
use shrike_xdp::{Controls, METERS};

const TAG: u64 = 0xff;
/// A debt of over an hour is a time long past, which has wrapped around.
const STALE_DEBT: u64 = 3_600_000_000_000 << 8;
const MIX: u64 = 0x9e37_79b9_7f4a_7c15;

/// How many UDP queries a prefix may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    /// In the long run. At least 1.
    pub per_second: u32,
    /// At once. At least 1, and less than an hour's worth.
    pub burst: u32,
    /// One in this many of the others gets a truncated reply, and the rest none.
    pub slip: u32,
    /// The length of an IPv4 and of an IPv6 prefix, 1 to 32 and 1 to 64.
    pub prefix_lengths: [u8; 2],
}

#[derive(Debug)]
pub(crate) struct Meters {
    memory: MmapRaw,
    secret: u64,
}

impl Meters {
    pub(crate) fn new(memory: MmapRaw) -> Arc<Self> {
        assert!(memory.len() >= METERS * 8);
        Arc::new(Self {
            memory,
            secret: rand::random(),
        })
    }

    #[inline]
    fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, long enough and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), METERS) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Limiter {
    meters: Arc<Meters>,
    /// Only the fields of the rate limit are set.
    pub(crate) controls: Controls,
}

impl Limiter {
    pub(crate) fn new(limit: RateLimit, meters: &Arc<Meters>) -> Self {
        let step = 1_000_000_000 / u64::from(limit.per_second);
        let controls = Controls {
            rate_step: step,
            rate_burst: step * u64::from(limit.burst),
            rate_secret: meters.secret,
            rate_masks: limit
                .prefix_lengths
                .map(|length| (u64::MAX << (64 - length)).to_be()),
            slip: limit.slip.into(),
            ..Controls::default()
        };
        Self {
            meters: Arc::clone(meters),
            controls,
        }
    }

    /// Charges for a query at `now`, in nanoseconds, unless that would pass the limit.
    #[inline]
    pub(crate) fn allows(&self, client: IpAddr, now: u64) -> bool {
        let Controls {
            rate_step,
            rate_burst,
            rate_secret,
            rate_masks,
            ..
        } = self.controls;
        let prefix = match client {
            IpAddr::V4(address) => {
                u64::from(u32::from_ne_bytes(address.octets())) & rate_masks[0] | u64::MAX << 32
            }
            IpAddr::V6(address) => {
                u64::from_ne_bytes(address.octets().as_chunks().0[0]) & rate_masks[1]
            }
        };
        let hash = (prefix ^ rate_secret).wrapping_mul(MIX);
        let hash = (hash ^ hash >> 32).wrapping_mul(MIX);
        let (meter, tag) = (
            &self.meters.all()[(hash >> (64 - METERS.ilog2())) as usize],
            hash >> 32 & TAG,
        );
        let (seen, now) = (meter.load(Relaxed), now << 8);
        let debt = Some((seen & !TAG).wrapping_sub(now))
            .filter(|&debt| debt <= STALE_DEBT)
            .unwrap_or(0);
        if debt > 0 && seen & TAG != tag {
            return true;
        }
        let debt = debt + (rate_step << 8);
        let is_allowed = debt <= rate_burst << 8;
        if is_allowed {
            meter.store(now.wrapping_add(debt) | tag, Relaxed);
        }
        is_allowed
    }

    /// Whether a query over the limit gets a truncated reply.
    pub(crate) fn slips(&self) -> bool {
        one_in(self.controls.slip)
    }
}

/// True by chance, and never for 0. Taking turns would always pick the same of a client's A and AAAA queries.
#[inline]
pub(crate) fn one_in(count: u64) -> bool {
    thread_local!(static STATE: Cell<u64> = const { Cell::new(0) });
    count != 0 && {
        let state = STATE.get().wrapping_add(MIX);
        STATE.set(state);
        ((state ^ state >> 32).wrapping_mul(MIX) >> 32).is_multiple_of(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_gets_its_burst_and_then_its_rate_even_when_the_clock_wraps() {
        for start in [1 << 44, (1 << 56) - 100_000_000] {
            let meters = Meters::new(memmap2::MmapMut::map_anon(METERS * 8).unwrap().into());
            let limiter = Limiter::new(
                RateLimit {
                    per_second: 10,
                    burst: 5,
                    slip: 2,
                    prefix_lengths: [24, 56],
                },
                &meters,
            );
            for client in ["10.0.0.1", "fd00::", "fd00:0:0:100::"] {
                limiter.allows(client.parse().unwrap(), start - (1 << 43));
            }
            let allowed = |client: &str, after: u64| {
                (0..20)
                    .filter(|_| limiter.allows(client.parse().unwrap(), start + after * 1_000_000))
                    .count()
            };
            assert_eq!(
                [
                    allowed("10.0.0.1", 0),
                    allowed("10.0.0.255", 0),
                    allowed("10.0.0.1", 300),
                    allowed("10.0.0.1", 9000)
                ],
                [5, 0, 3, 5]
            );
            assert_eq!(
                [
                    allowed("fd00:0:0:1::", 20_000),
                    allowed("fd00:0:0:ff::", 20_000),
                    allowed("fd00:0:0:100::", 30_000)
                ],
                [5, 0, 5]
            );
        }
    }
}
