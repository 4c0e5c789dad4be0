//! Each query is counted once as it comes in, and once as it is answered or dropped.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;

const LONGEST_NANOSECONDS: u64 = 60_000_000_000;

/// Where a query was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// In the XDP program.
    Kernel,
    /// By an AF_XDP worker.
    AfXdp,
    /// By a socket worker.
    Socket,
    /// By the control plane: misses, and all queries over TCP.
    Control,
}

impl Tier {
    /// Every tier, fastest first.
    pub const ALL: [Tier; 4] = [Self::Kernel, Self::AfXdp, Self::Socket, Self::Control];

    /// The name in statistics.
    pub fn name(self) -> &'static str {
        ["kernel", "af-xdp", "socket", "control"][self as usize]
    }
}

/// Why a message got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// Shorter than a DNS header, or cut short in a stream.
    Malformed,
    /// A response. Replying could start a loop between two servers.
    Response,
    /// From port 0, or from or to a multicast or broadcast address.
    BadAddress,
    /// The control plane's queue was full.
    QueueFull,
    /// An AF_XDP worker fell behind.
    RingFull,
    /// A socket's receive buffer overflowed, or the kernel found the checksum wrong.
    SocketBuffer,
    /// Its prefix was over the rate limit.
    RateLimited,
    /// A policy zone says to drop it.
    Policy,
}

/// What is counted of a reply, besides that it was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// Policy withheld the answer.
    Blocked,
    /// The rate limit truncated it.
    Truncated,
}

impl Dropped {
    /// Every reason.
    pub const ALL: [Dropped; 8] = [
        Self::Malformed,
        Self::Response,
        Self::BadAddress,
        Self::QueueFull,
        Self::RingFull,
        Self::SocketBuffer,
        Self::RateLimited,
        Self::Policy,
    ];

    /// The name in statistics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Response => "response",
            Self::BadAddress => "bad-address",
            Self::QueueFull => "queue-full",
            Self::RingFull => "ring-full",
            Self::SocketBuffer => "socket-buffer",
            Self::RateLimited => "rate-limited",
            Self::Policy => "policy",
        }
    }
}

/// The counts of one worker, or of the control plane, on cache lines of their own.
pub struct Counters {
    tier: Tier,
    counts: CachePadded<Counts>,
    latency: Mutex<Histogram<u64>>,
}

#[derive(Default)]
struct Counts {
    received: AtomicU64,
    answered: AtomicU64,
    dropped: [AtomicU64; Dropped::ALL.len()],
    marked: [AtomicU64; 2],
    send_errors: AtomicU64,
}

impl Counters {
    pub(crate) fn new(tier: Tier) -> Self {
        Self {
            tier,
            counts: CachePadded::default(),
            latency: Mutex::new(histogram()),
        }
    }

    /// Counts messages that came in.
    #[inline]
    pub fn received(&self, count: usize) {
        self.counts.received.fetch_add(count as u64, Relaxed);
    }

    /// Counts replies, just before they are sent, that took `latency` to make.
    #[inline]
    pub fn answered(&self, count: usize, latency: Duration) {
        if count == 0 {
            return;
        }
        self.counts.answered.fetch_add(count as u64, Relaxed);
        // While someone else holds the histogram, the sample is left out, so that no one waits.
        if let Ok(mut histogram) = self.latency.try_lock() {
            histogram.saturating_record_n(latency.as_nanos() as u64, count as u64);
        }
    }

    /// Counts a message that gets no reply.
    #[inline]
    pub fn dropped(&self, reason: Dropped) {
        self.counts.dropped[reason as usize].fetch_add(1, Relaxed);
    }

    /// Counts a reply's mark, if it has one.
    #[inline]
    pub fn marked(&self, mark: Option<Mark>) {
        mark.map(|mark| self.counts.marked[mark as usize].fetch_add(1, Relaxed));
    }

    /// Counts an answered query whose reply the kernel would not take.
    pub(crate) fn send_failed(&self) {
        self.counts.send_errors.fetch_add(1, Relaxed);
    }
}

/// The sum of all counters.
#[derive(Clone, Debug)]
pub struct Totals {
    /// Messages that came in.
    pub queries: u64,
    answered: [u64; Tier::ALL.len()],
    dropped: [u64; Dropped::ALL.len()],
    marked: [u64; 2],
    /// Samples that their reader was too slow for.
    pub lost_samples: u64,
    /// Replies, counted as answered, that the kernel would not take.
    pub send_errors: u64,
    latency: [Histogram<u64>; Tier::ALL.len()],
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            queries: 0,
            answered: Default::default(),
            dropped: Default::default(),
            marked: [0; 2],
            lost_samples: 0,
            send_errors: 0,
            latency: std::array::from_fn(|_| histogram()),
        }
    }
}

impl Totals {
    /// Replies from one tier.
    pub fn answered(&self, tier: Tier) -> u64 {
        self.answered[tier as usize]
    }

    /// Messages dropped for one reason.
    pub fn dropped(&self, reason: Dropped) -> u64 {
        self.dropped[reason as usize]
    }

    /// Replies with this mark.
    pub fn marked(&self, mark: Mark) -> u64 {
        self.marked[mark as usize]
    }

    /// Queries that are neither answered nor dropped yet.
    pub fn in_flight(&self) -> u64 {
        self.queries
            .saturating_sub(self.answered.iter().chain(&self.dropped).sum())
    }

    /// Nanoseconds from reading a query to having its reply ready. The kernel tier has no samples,
    /// since two more clock reads would be a large part of its cost.
    pub fn latency(&self, tier: Tier) -> &Histogram<u64> {
        &self.latency[tier as usize]
    }

    pub(crate) fn add(&mut self, counters: &Counters) {
        let (counts, tier) = (&counters.counts, counters.tier as usize);
        self.answered[tier] += counts.answered.load(Relaxed);
        for (total, count) in (self.dropped.iter_mut().chain(&mut self.marked))
            .zip(counts.dropped.iter().chain(&counts.marked))
        {
            *total += count.load(Relaxed);
        }
        self.queries += counts.received.load(Relaxed);
        self.send_errors += counts.send_errors.load(Relaxed);
        let latency = counters
            .latency
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        self.latency[tier]
            .add(&*latency)
            .expect("all histograms have the same bounds");
    }

    pub(crate) fn merge(&mut self, other: &Totals) {
        self.queries += other.queries;
        self.send_errors += other.send_errors;
        let ours = self
            .answered
            .iter_mut()
            .chain(&mut self.dropped)
            .chain(&mut self.marked);
        for (total, count) in ours.zip(
            other
                .answered
                .iter()
                .chain(&other.dropped)
                .chain(&other.marked),
        ) {
            *total += count;
        }
        for (total, latency) in self.latency.iter_mut().zip(&other.latency) {
            total
                .add(latency)
                .expect("all histograms have the same bounds");
        }
    }

    /// Adds what the XDP program has done.
    pub(crate) fn add_kernel(&mut self, counts: shrike_xdp::Counts) {
        self.queries += counts.answered;
        self.answered[Tier::Kernel as usize] += counts.answered;
        self.marked[Mark::Blocked as usize] += counts.blocked;
        self.marked[Mark::Truncated as usize] += counts.truncated;
        self.lost_samples += counts.lost_samples;
        self.add_kernel_drops(Dropped::RateLimited, counts.dropped);
    }

    /// Adds queries that only the kernel saw, and dropped.
    pub(crate) fn add_kernel_drops(&mut self, reason: Dropped, count: u64) {
        self.queries += count;
        self.dropped[reason as usize] += count;
    }
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_NANOSECONDS, 2).expect("the bounds are valid")
}
