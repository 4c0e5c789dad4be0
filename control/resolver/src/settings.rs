//! What the operator decides about resolution.

use std::net::SocketAddr;
use std::sync::Arc;

use shrike_cache::{Name, Rtype, Seconds};

use crate::adot::Adot;
use crate::dnssec::TrustAnchor;
use crate::{Hint, LocalZone, Protocol, RootHints};

/// The resolver's part of the configuration. All of it can change while it runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Where queries go. Names under no forward zone are resolved from the root.
    pub forward: Vec<ForwardZone>,
    /// The zones that are answered from a copy.
    pub zones: Vec<Arc<LocalZone>>,
    /// The in-tree hints that are in use.
    pub hints: Vec<Hint>,
    /// Zones whose queries wait for the next settings.
    pub waiting: Vec<Name>,
    /// Zones whose queries fail.
    pub unavailable: Vec<Name>,
    /// How names are resolved from the root.
    pub recursion: Recursion,
    /// What is validated.
    pub dnssec: Dnssec,
    /// When authorities are asked over TLS.
    pub adot: Adot,
    /// How the resolver names itself to servers.
    pub identifier: Identifier,
    /// Answer special-use names and private reverse zones locally.
    pub special_use: bool,
    /// What the resolver says of itself.
    pub own_records: Vec<OwnRecord>,
    /// Shorter TTLs are raised to this.
    pub min_ttl: Seconds,
    /// Longer TTLs are cut to this.
    pub max_ttl: Seconds,
    /// How long after its expiry data may stand in for a failed resolution.
    pub serve_stale: Seconds,
    /// Refresh what is in use before it expires.
    pub prefetch: bool,
    /// Resolutions at a time for the children of one name. A top-level domain's children get twice
    /// that, and so does all that lies under each of them. With none, a default holds while room is short.
    pub zone_limit: Option<u32>,
}

/// How names are resolved from the root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recursion {
    /// Where to start.
    pub root_hints: RootHints,
    /// Tell each server no more of a name than it needs (RFC 9156).
    pub qname_minimisation: bool,
    /// Follow a delegation to a loopback address.
    pub allow_loopback_servers: bool,
    /// Ask servers over IPv4.
    pub ipv4: bool,
    /// Ask servers over IPv6.
    pub ipv6: bool,
    /// Prime the root's NS set, and fetch each zone's own after a referral.
    pub upgrades: bool,
}

/// What is validated.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dnssec {
    /// Names under none of these are not validated.
    pub anchors: Vec<TrustAnchor>,
    /// Nor are names under these, down to the next anchor (RFC 7646).
    pub negative_anchors: Vec<Name>,
    /// Zones whose anchors are all revoked, so that nothing under them validates.
    pub closed: Vec<Name>,
}

impl Settings {
    pub(crate) fn ttl_range(&self) -> (Seconds, Seconds) {
        (self.min_ttl, self.max_ttl)
    }
}

impl Default for Settings {
    /// A validating resolver for the public internet.
    fn default() -> Self {
        Self {
            forward: Vec::new(),
            zones: Vec::new(),
            hints: Vec::new(),
            waiting: Vec::new(),
            unavailable: Vec::new(),
            recursion: Recursion {
                root_hints: RootHints::built_in(),
                qname_minimisation: true,
                allow_loopback_servers: false,
                ipv4: true,
                ipv6: true,
                upgrades: true,
            },
            dnssec: Dnssec {
                anchors: TrustAnchor::root(),
                ..Dnssec::default()
            },
            adot: Adot::default(),
            identifier: Identifier::default(),
            special_use: true,
            own_records: Vec::new(),
            min_ttl: 0,
            max_ttl: 86_400,
            serve_stale: 86_400,
            prefetch: true,
            zone_limit: None,
        }
    }
}

/// The servers that answer for a name and all below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardZone {
    /// The top of the zone.
    pub zone: Name,
    /// Its servers.
    pub servers: Vec<Forwarder>,
    /// What they were chosen and authenticated by, if that is more than their addresses. Data from another
    /// process is then taken on equal terms, wherever the servers were found.
    pub terms: Vec<String>,
}

/// A server that recurses for us.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forwarder {
    /// Where it listens.
    pub address: SocketAddr,
    /// How queries go to it. Only UDP ever gives way to another, which is TCP.
    pub protocol: Protocol,
    /// It is asked only when the others fail.
    pub is_reserve: bool,
    /// The resolver-id that it was authenticated as. If it returns another, its reply is refused.
    pub identity: Option<String>,
}

impl From<SocketAddr> for Forwarder {
    fn from(address: SocketAddr) -> Self {
        Self {
            address,
            protocol: Protocol::Udp,
            is_reserve: false,
            identity: None,
        }
    }
}

/// A record that describes this resolver, and that it answers with by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnRecord {
    /// Its owner.
    pub owner: Name,
    /// Its type.
    pub rtype: Rtype,
    /// Its data in wire form.
    pub data: Vec<u8>,
    /// The name's other types are resolved as usual. Otherwise it has none.
    pub is_added: bool,
}

/// The Recursive-Identifier (draft-author-out-of-band-authentic-resolvers section 6.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identifier {
    /// Its EDNS option.
    pub code: u16,
    /// The resolver-id to send over encrypted transports.
    pub own: Option<String>,
    /// Send it in clear text too.
    pub in_clear: bool,
}

impl Default for Identifier {
    fn default() -> Self {
        Self {
            code: 65_403,
            own: None,
            in_clear: false,
        }
    }
}
