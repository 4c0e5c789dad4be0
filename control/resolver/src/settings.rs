//! What the operator decides about resolution.

use std::net::SocketAddr;

use shrike_cache::{Name, Seconds};

/// The resolver's part of the configuration. All of it can change while it runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where queries go.
    pub forward: Vec<ForwardZone>,
    /// Shorter TTLs are raised to this.
    pub min_ttl: Seconds,
    /// Longer TTLs are cut to this.
    pub max_ttl: Seconds,
    /// How long after its expiry data may stand in for a failed resolution.
    pub serve_stale: Seconds,
    /// Refresh what is in use before it expires.
    pub prefetch: bool,
}

/// The servers that answer for a name and all below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardZone {
    /// The top of the zone.
    pub zone: Name,
    /// Its servers.
    pub servers: Vec<SocketAddr>,
}
