//! Every bound and timer of the control plane that is not a setting, with its reason.

use std::time::Duration;

use shrike_cache::Seconds;

// One client query.

/// Upstream queries, resends and TCP retries included. One budget covers them all, because the
/// known attacks find whichever side path has no limit.
pub const UPSTREAM_QUERIES: u32 = 128;
/// CNAME and DNAME steps. Real chains through content networks reach about eight.
pub const ALIAS_STEPS: usize = 12;
/// The whole resolution. Most clients have given up before this.
pub const RESOLUTION_TIME: Duration = Duration::from_secs(8);

// All clients together.

/// Misses that wait for the control plane to look at them. At its rate of work this is a few
/// tenths of a second, after which dropping is kinder than answering late.
pub const QUEUED_MISSES: usize = 8192;
/// Distinct questions being resolved. Each holds a socket, or a few while it is resent.
pub const RESOLUTIONS: usize = 8192;
/// Client queries that wait for those.
pub const WAITING_QUERIES: usize = 32_768;
/// The same for one address, so that one client cannot take all the room.
pub const WAITING_QUERIES_PER_CLIENT: u32 = 1000;

// TCP clients. The number of connections and the idle time are settings.

/// Unanswered queries on one connection. Further ones wait in the kernel.
pub const QUERIES_PER_CONNECTION: usize = 128;
/// Replies held for a client that does not read: a few of the largest size.
pub const UNSENT_BYTES: usize = 256 << 10;
/// Connections from outside the access list, which get one refusal each.
pub const REFUSED_CONNECTIONS: usize = 32;
/// How long such a connection may take to send its query.
pub const REFUSED_CONNECTION_TIME: Duration = Duration::from_secs(2);

// One upstream reply.

/// RRsets read from one section. An honest reply has a few dozen at most, and grouping is
/// quadratic in this.
pub const RRSETS_PER_SECTION: usize = 128;
/// NSEC and NSEC3 sets kept with one entry. A proof needs three at most, and a reply may carry
/// the proofs of a few steps.
pub const PROOFS: usize = 8;
/// The TTL of a denial. RFC 2308 section 5 finds one to three hours sensible.
pub const DENIAL_TTL: Seconds = 3 * 3600;
/// The TTL of the record that stands in when the servers do not take ANY. It is short, because
/// it says nothing of whether the name exists.
pub const PLACEHOLDER_TTL: Seconds = 60;

// Asking forwarders.

/// RFC 9520 section 3.1 allows two resends to one address.
pub const SENDS_PER_SERVER: u8 = 3;
/// The least wait before a server is asked again. A forwarder that seems slow is usually busy
/// resolving, and a second copy does not help it.
pub const RESEND_GAP: Duration = Duration::from_secs(1);
/// The wait after the last send. With one server the failure then comes after 4.2 s, before a
/// stub's usual time-out of 5 s.
pub const LAST_WAIT: Duration = Duration::from_millis(2200);
/// Bounds on the wait before the next server is asked too, which follows the measured latency.
pub const PATIENCE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(1));
/// That wait for a server that has not been measured.
pub const FIRST_PATIENCE: Duration = Duration::from_millis(400);
/// A server that is down gets a copy of a query after the first of these, doubling to the second.
/// A server that is merely slower is measured again after the second.
pub const PROBE_INTERVAL: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(8));

// Failures and stale data.

/// A failure is remembered for the first of these, doubling to the second while it recurs. RFC 9520
/// section 3.2 allows 1 s to 5 min, and RFC 8767 section 5 suggests rechecking every 30 s.
pub const FAILURE_TTL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(30));
/// Failures remembered. They take about 100 bytes each, beside `cache.size`.
pub const FAILURES: usize = 32_768;
/// How long a client waits for fresh data when there is stale data (RFC 8767 section 5).
pub const STALE_AFTER: Duration = Duration::from_millis(1800);
/// The TTL of a stale record (RFC 8767 section 4).
pub const STALE_TTL: Seconds = 30;
