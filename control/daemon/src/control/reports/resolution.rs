//! Reports on how names are resolved and validated.

use serde::{Deserialize, Serialize};

use super::CacheEntry;

/// One resolution from an empty cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Trace {
    /// What happened, in order.
    pub steps: Vec<TraceStep>,
    /// The response code that a client would get.
    pub rcode: String,
    /// Whether DNSSEC proves the whole answer.
    pub secure: bool,
    /// The aliases, and then the RRset or denial.
    pub answer: Vec<CacheEntry>,
    /// Why there is no answer.
    pub error: Option<ExtendedError>,
}

/// One thing that happened in a [`Trace`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct TraceStep {
    /// The time since the start.
    pub at_ms: f64,
    /// How many look-ups wait for the one that this is part of.
    pub depth: usize,
    /// What kind of thing it is.
    pub event: String,
    /// The name that it concerns.
    pub name: String,
    /// The type that it concerns.
    #[serde(rename = "type")]
    pub rtype: String,
    /// The server, if one has a part in it.
    pub server: Option<String>,
    /// How the message travelled.
    pub transport: Option<String>,
    /// The rank of what was found.
    pub rank: Option<String>,
    /// Its DNSSEC state.
    pub security: Option<String>,
    /// The rest, in words.
    pub text: String,
}

/// An Extended DNS Error (RFC 8914).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExtendedError {
    /// Its number.
    pub code: u16,
    /// The reason in words.
    pub text: String,
}

/// A name at and below which nothing is validated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct NegativeAnchor {
    /// The name.
    pub name: String,
    /// The time that it has left. One from the configuration has no end.
    pub seconds_left: Option<u64>,
}

/// TLS to authoritative servers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdotStatus {
    /// When signals are looked for.
    pub mode: String,
    /// Whether other servers are tried without authentication.
    pub probe: bool,
    /// Queries to authorities so far.
    pub queries: Transports,
    /// The servers that TLS was used or tried with.
    pub servers: Vec<AdotServer>,
}

/// Queries to authoritative servers, by how they travelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transports {
    /// Over TLS, to a server that was signalled or pinned.
    pub authenticated: u64,
    /// Over TLS, to whoever answered.
    pub opportunistic: u64,
    /// In clear text.
    pub clear: u64,
}

/// One authoritative server that is asked over TLS.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdotServer {
    /// Where it listens.
    pub address: std::net::SocketAddr,
    /// The name that it is authenticated as.
    pub name: Option<String>,
    /// Whether its certificate is checked.
    pub authenticated: bool,
    /// Open connections.
    pub sessions: usize,
    /// Handshakes that succeeded.
    pub handshakes: u64,
    /// Those that resumed a session.
    pub resumed: u64,
    /// Queries for it.
    pub queries: u64,
    /// Why the last handshake failed, if it did.
    pub failure: Option<String>,
}
