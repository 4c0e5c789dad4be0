//! Forwarding: which servers to ask, and how.

mod ask;
mod server;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shrike_cache::{Name, Rtype};

use crate::ForwardZone;
pub(crate) use server::Server;

/// The forward zones, by name.
#[derive(Clone, Default)]
pub(crate) struct Zones(HashMap<Name, Zone>);

#[derive(Clone)]
pub(crate) struct Zone {
    pub(crate) name: Name,
    servers: Vec<Arc<Server>>,
}

/// One server of one forward zone, as last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    /// The forward zone.
    pub zone: Name,
    /// The server.
    pub address: SocketAddr,
    /// Whether it answers.
    pub state: ServerState,
    /// Its smoothed round-trip time.
    pub rtt: Option<Duration>,
    /// Queries sent to it.
    pub queries: u64,
    /// Replies that matched one.
    pub replies: u64,
    /// Queries that were given up on, or sent again.
    pub timeouts: u64,
    /// Queries that ended in a network error or an unusable reply.
    pub errors: u64,
}

/// Whether a server answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    /// It answered last time.
    Up,
    /// Nothing is known of it yet.
    Untried,
    /// It failed last time, and is asked after the others.
    Down,
}

impl Zones {
    /// The zones of `settings`. A server that `previous` has too keeps what is known of it.
    pub(crate) fn new(settings: &[ForwardZone], previous: &Zones) -> Self {
        let zones = settings.iter().map(|ForwardZone { zone, servers }| {
            let known = previous.0.get(zone).map_or(&[][..], |zone| &zone.servers);
            let server = |&address| match known.iter().find(|server| server.address == address) {
                Some(server) => Arc::clone(server),
                None => Arc::new(Server::new(address)),
            };
            let (name, servers) = (zone.clone(), servers.iter().map(server).collect());
            (zone.clone(), Zone { name, servers })
        });
        Self(zones.collect())
    }

    /// The longest zone that holds `name`. A DS set belongs to the parent's side of a zone's top,
    /// if there is one to ask.
    pub(crate) fn route(&self, name: &Name, rtype: Rtype) -> Option<&Zone> {
        let longest = |skip| {
            name.suffixes()
                .skip(skip)
                .find_map(|suffix| self.0.get(suffix))
        };
        if rtype == Rtype::DS {
            longest(1).or_else(|| longest(0))
        } else {
            longest(0)
        }
    }

    pub(crate) fn has_same_names(&self, other: &Zones) -> bool {
        self.0.len() == other.0.len() && self.0.keys().all(|name| other.0.contains_key(name))
    }

    pub(crate) fn upstreams(&self, zone: &Name) -> impl Iterator<Item = Upstream> {
        let zone = self.0.get(zone).into_iter();
        zone.flat_map(|zone| zone.servers.iter().map(|server| server.report(&zone.name)))
    }
}
