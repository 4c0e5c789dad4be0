//! The TLS sessions with authoritative servers. All zones of a server share them.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use shrike_cache::Name;
use shrike_resolver::adot::Credentials;
use shrike_resolver::{Channel, limits};
use shrike_transport::client::{Client, Peer, Scheme};
use shrike_transport::tls::{Check, Dane, Roots, ServerName, Trust, Unauthenticated};

use super::lock;
use crate::config::values;
use crate::control::AdotServer;

/// The numbers below this are for forwarders.
const FIRST: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct Authorities(Mutex<Pool>);

#[derive(Default)]
struct Pool {
    channels: HashMap<Key, Channel>,
    servers: HashMap<Channel, Server>,
    /// Counts uses, and so gives each new server a number.
    clock: u64,
}

/// An address, the name that it is authenticated as, and the operator's pin.
type Key = (SocketAddr, Option<Name>, Option<Credentials>);

struct Server {
    key: Key,
    credentials: Credentials,
    client: Arc<Client>,
    used: u64,
    queries: u64,
}

impl Authorities {
    pub(super) fn has(channel: Channel) -> bool {
        channel.0 >= FIRST
    }

    /// Other credentials for the same server end its sessions and drop its tickets.
    pub(super) fn channel(&self, address: SocketAddr, credentials: &Credentials) -> Channel {
        let name = match credentials {
            Credentials::Dane(name, _)
            | Credentials::Pinned(name, _)
            | Credentials::Public(name) => Some(name.clone()),
            Credentials::None => None,
        };
        let pin = (!matches!(credentials, Credentials::Dane(..))).then(|| credentials.clone());
        let (mut pool, key) = (lock(&self.0), (address, name, pin));
        pool.clock += 1;
        let (now, known) = (pool.clock, pool.channels.get(&key).copied());
        if let Some((channel, server)) =
            known.and_then(|channel| Some((channel, pool.servers.get_mut(&channel)?)))
            && server.credentials == *credentials
        {
            server.used = now;
            return channel;
        }
        // Those without authentication go first, since any server at all can become one of them.
        let weakest = || {
            pool.servers
                .iter()
                .min_by_key(|(_, server)| (server.key.1.is_some(), server.used))
                .map(|(&channel, _)| channel)
        };
        let doomed = known.or_else(|| {
            (pool.servers.len() >= limits::TLS_AUTHORITIES)
                .then(weakest)
                .flatten()
        });
        if let Some(server) = doomed.and_then(|channel| pool.servers.remove(&channel)) {
            pool.channels.remove(&server.key);
        }
        let (channel, client) = (Channel(FIRST + now), Arc::new(client(&key, credentials)));
        pool.channels.insert(key.clone(), channel);
        pool.servers.insert(
            channel,
            Server {
                key,
                credentials: credentials.clone(),
                client,
                used: now,
                queries: 0,
            },
        );
        channel
    }

    pub(super) async fn exchange(&self, channel: Channel, query: &[u8]) -> io::Result<Vec<u8>> {
        let client = lock(&self.0).servers.get_mut(&channel).map(|server| {
            server.queries += 1;
            Arc::clone(&server.client)
        });
        client
            .ok_or_else(|| io::Error::other("its TLSADOT records have changed"))?
            .exchange(query)
            .await
    }

    pub(super) fn report(&self) -> Vec<AdotServer> {
        let describe = |server: &Server| {
            let report = server.client.report();
            AdotServer {
                address: server.key.0,
                name: server
                    .key
                    .1
                    .as_ref()
                    .filter(|name| !name.is_root())
                    .map(ToString::to_string),
                authenticated: server.key.1.is_some(),
                sessions: report.connections,
                handshakes: report.handshakes,
                resumed: report.resumed,
                queries: server.queries,
                failure: report.failure,
            }
        };
        let mut all: Vec<_> = lock(&self.0).servers.values().map(describe).collect();
        all.sort_by(|a, b| (a.address, &a.name).cmp(&(b.address, &b.name)));
        all
    }
}

fn client((address, name, _): &Key, credentials: &Credentials) -> Client {
    let check: Arc<dyn Check> = match credentials {
        Credentials::Dane(_, records) | Credentials::Pinned(_, records) => {
            let needs_public = records
                .iter()
                .any(|record| matches!(record.first(), Some(0 | 1)));
            Arc::new(Dane {
                records: records.clone(),
                public: needs_public.then(Roots::system).flatten(),
            })
        }
        Credentials::Public(_) => Arc::new(Trust {
            roots: Some(Roots::system().unwrap_or_else(|| Roots::new(Vec::new()))),
            pins: Vec::new(),
        }),
        Credentials::None => Arc::new(Unauthenticated),
    };
    // With an address in its place, no name is sent (RFC 9539 section 4.6.3.3).
    let name = name
        .as_ref()
        .and_then(|name| ServerName::try_from(values::without_dot(name)).ok());
    let peer = Peer {
        scheme: Scheme::Tls,
        address: *address,
        name: name.unwrap_or(ServerName::IpAddress(address.ip().into())),
    };
    Client::new(peer, check)
}
