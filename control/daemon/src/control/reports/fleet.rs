//! Reports on a node among others.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// The use of the shared cache since it was configured.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct FleetStats {
    /// Whether it is in use just now.
    pub up: bool,
    /// Why it was last cut off, while it is.
    pub failure: Option<String>,
    /// Misses that asked it.
    pub lookups: u64,
    /// Those that found anything.
    pub hits: u64,
    /// Entries sent to it.
    pub writes: u64,
    /// Entries from it that were not authentic.
    pub rejected: u64,
    /// The times that it was cut off.
    pub cut_offs: u64,
}

/// How far a flush has reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FleetFlushed {
    /// Entries removed from Redis.
    pub removed: u64,
    /// The nodes that are in touch with Redis.
    pub nodes: usize,
    /// Those that have carried it out.
    pub confirmed: usize,
}

/// Whether clients should be sent to this node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// They should.
    pub ready: bool,
    /// Why not.
    pub reason: Option<String>,
    /// The addresses that it answers on.
    pub addresses: Vec<IpAddr>,
}

/// The outcome of `drain` or `undrain`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Drained {
    /// Whether it is in effect now.
    pub drained: bool,
    /// Whether the route is announced, if `shrike anycast` is there to say.
    pub announced: Option<bool>,
    /// Whether queries have stopped coming.
    pub quiet: bool,
    /// Queries that wait for their reply.
    pub in_flight: u64,
}
