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
/// Once it has waited this long for a fleet's cache, its further steps go straight to servers.
pub const SHARED_WAIT: Duration = Duration::from_millis(250);
/// Name servers used of one delegation. No honest one needs more.
pub const NAME_SERVERS: usize = 13;
/// Addresses used of one name server, in each family.
pub const ADDRESSES_PER_NAME: usize = 4;
/// Name servers whose address turns out not to exist. A referral to many such names would
/// otherwise turn one query into a flood at the zone that holds them.
pub const FAILED_LOOKUPS: u32 = 5;
/// Look-ups that wait for one another. Cached delegations could otherwise nest them without a
/// single query, until the stack ran out.
pub const NESTING: usize = 20;
/// Minimised names sent for one name, of which the first few add one label each (RFC 9156
/// section 2.3).
pub const MINIMISED_STEPS: (usize, usize) = (10, 4);
/// How long a minimised name waits for a reply, before the whole name is sent.
pub const PROBE_TIME: Duration = Duration::from_millis(2500);
/// Signature checks for one RRset. A rollover of algorithm and keys at once needs four.
pub const SIGNATURES_PER_RRSET: usize = 8;
/// Signature checks in all. From a cold cache each zone takes two, and a denial up to four.
pub const SIGNATURES_PER_QUERY: u32 = 48;
/// Keys tried that share a tag. Honest tags collide rarely, and three at once never.
pub const KEYS_PER_TAG: usize = 2;
/// DS records of one set that are compared with keys, each at the cost of a digest.
pub const DS_RECORDS: usize = 32;
/// With more NSEC3 iterations than this, a denial counts as insecure (RFC 9276 section 3.2).
pub const NSEC3_ITERATIONS: u16 = 50;
/// Names hashed for NSEC3. A proof takes one for each label of the name, and two more.
pub const NSEC3_HASHES: u32 = 600;
/// Servers that are asked for an answer while each gives a bogus one.
pub const BOGUS_REPLIES: usize = 5;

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
/// The default for resolutions under one name. Twice this is still less than one client may wait for.
pub const ZONE_RESOLUTIONS: u32 = 400;
/// That default holds from this many resolutions in all, or queries of one client, so that an honest
/// burst is not refused while there is room.
pub const CROWDED: (usize, u32) = (RESOLUTIONS / 4, WAITING_QUERIES_PER_CLIENT - 50);
/// How long a resolution waits for a task that another is doing, before it does the task too.
pub const ERRAND_PATIENCE: Duration = Duration::from_secs(1);
/// Signature checks that one thread makes before all other waiting work has had a turn.
pub const CHECKS_PER_TURN: usize = 8;
/// A query that has had this many signature checks takes turns with its like for any more.
pub const LIGHT_CHECKS: u32 = 12;
/// Resolutions that are fetching zones' own NS sets in the background, and those that wait to.
/// Beyond that the parents' data has to do.
pub const UPGRADES: (usize, usize) = (8, 1024);
/// The index of cached NSEC and NSEC3 records may take this share of `cache.size`, beside it.
pub const PROOF_INDEX_DIVISOR: usize = 32;
/// Negative trust anchors added while running.
pub const NEGATIVE_ANCHORS: usize = 10_000;
/// How long one lasts by default, and at most (RFC 7646 section 4).
pub const NEGATIVE_ANCHOR_TIME: (Duration, Duration) =
    (Duration::from_hours(1), Duration::from_hours(7 * 24));

// Clients on TCP, TLS, HTTPS and QUIC. The number of connections and the idle time are settings.

/// Unanswered queries on one connection. Further ones wait in the kernel.
pub const QUERIES_PER_CONNECTION: usize = 128;
/// Replies held for a client that does not read: a few of the largest size.
pub const UNSENT_BYTES: usize = 256 << 10;
/// Connections from outside the access list, which get one refusal each.
pub const REFUSED_CONNECTIONS: usize = 32;
/// How long such a connection may take to send its query.
pub const REFUSED_CONNECTION_TIME: Duration = Duration::from_secs(2);
/// How long a handshake may take. An honest one needs three round trips at most.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// QUIC handshakes from addresses that may be forged. Beyond this a client must first echo a token,
/// which costs it a round trip and us no state.
pub const UNPROVEN_HANDSHAKES: usize = 64;
/// Streams on one HTTP or QUIC connection, which is the least that RFC 9113 advises.
pub const STREAMS: u32 = 100;
/// Requests that such a connection may reset or spoil, beyond those that it completes. A browser
/// that leaves a page cancels no more than it had open.
pub const WASTED_STREAMS: u32 = 200;
/// The longest query over HTTP or QUIC. The longest name, padded, takes a tenth of this.
pub const QUERY_SIZE: usize = 4096;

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

// Asking servers.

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
/// An authority that is not the fastest leads one query after this long, and one that fails after
/// up to ten times as long.
pub const REMEASURE_INTERVAL: Duration = Duration::from_secs(60);
/// Time-outs in a row after which an authority gets only one query a second. It is more than a few
/// queries can cause, since a server may ignore just those.
pub const SILENCES_TO_SPARE: u32 = 24;
/// How long a server that did not serve a zone is asked last for it.
pub const LAME_TIME: Duration = Duration::from_secs(300);
/// Authorities whose latency is remembered, and as many that are lame. They take about 350 bytes
/// each, beside `cache.size`.
pub const AUTHORITIES: usize = 16_384;

// Failures and stale data.

/// A failure is remembered for the first of these, doubling to the second while it recurs. RFC 9520
/// section 3.2 allows 1 s to 5 min, and RFC 8767 section 5 suggests rechecking every 30 s.
pub const FAILURE_TTL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(30));
/// Failures remembered. They take about 100 bytes each, beside `cache.size`.
pub const FAILURES: usize = 32_768;
/// How long bogus data is kept for queries with CD. Its own TTL is not to be trusted.
pub const BOGUS_TTL: Seconds = 60;
/// The least time between two warnings that a forward zone does not validate.
pub const ADVICE_INTERVAL: Duration = Duration::from_secs(600);
/// How long a client waits for fresh data when there is stale data (RFC 8767 section 5).
pub const STALE_AFTER: Duration = Duration::from_millis(1800);
/// The TTL of a stale record (RFC 8767 section 4).
pub const STALE_TTL: Seconds = 30;

// Trust anchors, hints and local zones. Times are in seconds where they are not durations.

/// How long a new key must stay before it is trusted, and a revoked one be gone before it is
/// removed (RFC 5011 section 2.4).
pub const HOLD_DOWN: u64 = 30 * 86_400;
/// Bounds on the time between looks at a zone's keys (RFC 5011 section 2.3).
pub const KEY_REFRESH: (u64, u64) = (3600, 15 * 86_400);
/// The same after a look that failed.
pub const KEY_RETRY: (u64, u64) = (3600, 86_400);
/// Keys of one zone whose state is kept. RFC 5011 section 2.4.3 asks for five.
pub const TRACKED_KEYS: usize = 32;
/// How long a hint outlives its `_in-tree` record (draft-kolkman-in-tree-hints section 3.1).
pub const SIGNAL_GRACE: i64 = 30 * 86_400;
/// A hint's servers, signal and parent are checked by their TTLs, but within these.
pub const HINT_RECHECK: (Duration, Duration) = (Duration::from_secs(5), Duration::from_hours(24));
/// The wait after such a check failed.
pub const HINT_RETRY: Duration = Duration::from_secs(30);
/// How long a referral lasts that came from an address which the zone's hint does not have.
pub const OUTSIDER_TTL: Seconds = 30;
/// The wait after the state could not be saved.
pub const SAVE_RETRY: Duration = Duration::from_secs(300);
/// Records in one RRset of a local zone. No message holds more than about 4,000 addresses.
pub const RECORDS_PER_RRSET: usize = 4096;
/// The size of a zone's files. The root's has 2 MiB.
pub const ZONE_BYTES: u64 = 256 << 20;
/// The memory that a transferred zone may take, which is enough for over a million records.
pub const ZONE_MEMORY: u64 = 512 << 20;

// TLS to authoritative servers.

/// Servers of a zone whose signals are fetched together. Each costs three queries, and the rest are
/// looked at only if none of these has TLS.
pub const SIGNALS_AT_ONCE: usize = 4;
/// TLSADOT records used of one server. A rollover needs two.
pub const TLSA_RECORDS: usize = 16;
/// Servers that have sessions or tickets. Each has four connections at most, and usually one.
pub const TLS_AUTHORITIES: usize = 1024;
/// How long TLS is used after its last success, avoided after a failure, and waited for (RFC 9539
/// section 4.3).
pub const PROBING_PERSISTENCE: Duration = Duration::from_hours(3 * 24);
/// See [`PROBING_PERSISTENCE`].
pub const PROBING_DAMPING: Duration = Duration::from_hours(24);
/// See [`PROBING_PERSISTENCE`].
pub const PROBING_TIMEOUT: Duration = Duration::from_secs(4);
