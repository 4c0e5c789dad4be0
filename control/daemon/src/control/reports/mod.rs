//! What the daemon reports. Operators script against these field names.

mod fleet;
mod odar;
mod policy;
mod resolution;
mod top;
mod zones;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::config::{Attach, Mode};
pub use fleet::*;
pub use odar::*;
pub use policy::*;
pub use resolution::*;
pub use top::*;
pub use zones::*;

/// What is running, and how.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Status {
    /// The daemon's version.
    pub version: String,
    /// Its process ID.
    pub pid: u32,
    /// Time since it started.
    pub uptime_seconds: u64,
    /// The path of its configuration file, if it has one.
    pub config_file: Option<String>,
    /// The addresses that it serves.
    pub listen: Vec<SocketAddr>,
    /// The encrypted listeners, if there are any.
    pub encrypted: Option<EncryptedStatus>,
    /// The mode in effect, which is never `auto`.
    pub mode: Mode,
    /// Each configured interface.
    pub interfaces: Vec<Interface>,
    /// Threads of the socket tier.
    pub socket_workers: usize,
    /// Open connections of clients, on TCP and QUIC.
    pub tcp_connections: usize,
    /// The number of forward zones.
    pub forward_zones: usize,
    /// Whether DNSSEC is validated.
    pub validating: bool,
    /// Whether `drain` is in effect.
    pub drained: bool,
    /// How full the cache is.
    pub cache: CacheStats,
}

/// DoT, DoH and DoQ for clients.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EncryptedStatus {
    /// The addresses for TLS.
    pub dot: Vec<SocketAddr>,
    /// The addresses for HTTP/2 and HTTP/3.
    pub doh: Vec<SocketAddr>,
    /// The addresses for QUIC.
    pub doq: Vec<SocketAddr>,
    /// The name that clients authenticate.
    pub name: Option<String>,
    /// The SHA-256 digest of the certificate.
    pub fingerprint: String,
}

/// The fast path on one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Interface {
    /// The interface's name.
    pub name: String,
    /// How the XDP program is attached, if it is.
    pub attach: Option<Attach>,
    /// Receive queues.
    pub queues: usize,
    /// AF_XDP workers.
    pub workers: usize,
    /// The driver writes frames straight into the workers' memory.
    pub zero_copy: bool,
    /// The cores that the workers are pinned to.
    pub cores: Vec<usize>,
    /// Why the interface fell back to a slower way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// Counters since the start. When idle, `queries` is the sum of `answered` and `dropped`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Stats {
    /// Messages received from clients.
    pub queries: u64,
    /// Replies, by the tier that sent them.
    pub answered: Answered,
    /// Queries that got no reply, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// Queries that wait for their reply.
    pub in_flight: u64,
    /// Replies, counted as answered, that the kernel would not send.
    pub send_errors: u64,
    /// Replies that withheld the answer, by policy.
    pub blocked: u64,
    /// Replies that the rate limit truncated.
    pub rate_truncated: u64,
    /// Messages that dnstap or `top` was too slow for.
    pub lost_samples: u64,
    /// Replies that report a failure, by reason.
    pub failures: BTreeMap<String, u64>,
    /// The cache.
    pub cache: CacheStats,
    /// Traffic to upstream servers.
    pub upstream: UpstreamStats,
    /// The shared cache, if there is one.
    pub fleet: Option<FleetStats>,
    /// Time to answer, by tier.
    pub latency: BTreeMap<String, Latency>,
}

/// Replies by tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Answered {
    /// From the XDP program.
    pub kernel: u64,
    /// From AF_XDP workers.
    pub af_xdp: u64,
    /// From socket workers.
    pub socket: u64,
    /// From the control plane.
    pub control: u64,
}

/// The cache's contents and turnover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CacheStats {
    /// The configured size in bytes.
    pub size: u64,
    /// Entries of the RRset store.
    pub rrsets: u64,
    /// Bytes of the RRset store.
    pub store_bytes: u64,
    /// Bytes of the answer table.
    pub table_bytes: u64,
    /// Finished replies in the answer table.
    pub answers: u64,
    /// Entries pushed out for room.
    pub evictions: u64,
    /// Refreshes ahead of expiry.
    pub prefetches: u64,
    /// Replies made from expired data.
    pub stale_answers: u64,
    /// Answers made from cached NSEC and NSEC3 records, without asking.
    pub synthesised: u64,
}

/// Traffic to all upstream servers together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UpstreamStats {
    /// Queries sent.
    pub queries: u64,
    /// Queries that got no reply in time.
    pub timeouts: u64,
    /// Client queries that joined an equal one under way.
    pub merged: u64,
    /// The queries that went to authoritative servers.
    pub authorities: Transports,
}

/// Percentiles of one tier's time to answer, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Latency {
    /// Replies measured.
    pub count: u64,
    /// The median.
    pub p50_us: f64,
    /// The 90th percentile.
    pub p90_us: f64,
    /// The 99th percentile.
    pub p99_us: f64,
    /// The 99.9th percentile.
    pub p999_us: f64,
    /// The slowest.
    pub max_us: f64,
}

/// One server of one forward zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Upstream {
    /// The forward zone.
    pub zone: String,
    /// The server.
    pub address: String,
    /// Whether it answers.
    pub state: UpstreamState,
    /// Its smoothed round-trip time, once measured.
    pub rtt_ms: Option<f64>,
    /// Queries sent to it.
    pub queries: u64,
    /// Replies accepted from it.
    pub replies: u64,
    /// Queries that it did not answer in time.
    pub timeouts: u64,
    /// Queries that failed in another way.
    pub errors: u64,
    /// Handshakes made with it, if it is encrypted.
    pub handshakes: Option<u64>,
    /// Why the last handshake failed, if it did.
    pub failure: Option<String>,
}

/// Whether a server answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UpstreamState {
    /// It does.
    Up,
    /// It has stopped.
    Down,
    /// It has not been asked.
    Untried,
}

/// An RRset or a denial in the cache, in presentation format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CacheEntry {
    /// The owner name.
    pub name: String,
    /// The record type.
    #[serde(rename = "type")]
    pub rtype: String,
    /// Seconds until it expires.
    pub ttl: u32,
    /// How far it is trusted.
    pub rank: String,
    /// Its DNSSEC state.
    pub security: String,
    /// Where it came from.
    pub source: String,
    /// The data of each record.
    pub records: Vec<String>,
    /// Data or a denial.
    pub kind: EntryKind,
    /// It has expired, and serves only when upstreams fail.
    pub stale: bool,
    /// It was fetched with checking disabled, and serves only such queries.
    pub cd_only: bool,
}

/// What a [`CacheEntry`] says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    /// These are the records.
    Data,
    /// The name has no record of this type.
    NoData,
    /// The name does not exist.
    NxDomain,
    /// The parent's word on this zone's servers.
    Referral,
    /// A validated record from which answers for other names are made.
    Proof,
}

/// The outcome of a flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flushed {
    /// Entries removed.
    pub flushed: u64,
    /// What became of a flush of the whole fleet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fleet: Option<FleetFlushed>,
}

/// The outcome of a reload that was applied.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Reloaded {
    /// Changed keys that keep their old value until a restart.
    pub needs_restart: Vec<String>,
    /// What is unlikely to be meant in the new configuration.
    pub warnings: Vec<String>,
}

/// In the form of RFC 3339, which ends with the year 9999.
pub(crate) fn time(unix: i64) -> String {
    let since = Duration::from_secs(unix.clamp(0, 253_402_300_799).cast_unsigned());
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}
