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
