//! The servers of each forward zone: those with an address, those that are given by name, and
//! those that are discovered on the link.

mod bootstrap;
mod tunnels;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use shrike_cache::Name;
use shrike_resolver::{ForwardZone, Forwarder, Settings};
use shrike_transport::client::Peer;
use tokio::time::Instant;

use super::system::System;
use super::{lock, settings};
use crate::config::{self, Config, Discovery, Forward, Place, Upstream};
use crate::discover;
use tunnels::Target;
pub(super) use tunnels::Tunnels;

/// A name is looked up again after its TTL, but within these.
const REFRESH: (Duration, Duration) = (Duration::from_secs(60), Duration::from_hours(1));
/// The link is searched this often. Both that and a look-up come sooner while they find nothing.
const REDISCOVER: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(5);
/// Discovered servers used for one zone, and of those at one address.
const MOST_DISCOVERED: (usize, usize) = (8, 3);

#[derive(Default)]
pub(super) struct Forwarders {
    pub(super) tunnels: Arc<Tunnels>,
    named: Mutex<HashMap<Name, Found<IpAddr>>>,
    /// By zone, with the terms under which they were verified.
    discovered: Mutex<HashMap<Name, (Discovery, Found<Target>)>>,
}

struct Found<T> {
    items: Vec<T>,
    due: Instant,
}

impl Forwarders {
    /// Each zone with the servers that are known so far. One that has none fails, since its names
    /// must not go anywhere else.
    pub(super) fn zones(&self, config: &Config) -> Vec<ForwardZone> {
        let zone = |forward: &Forward| {
            let mut servers = self.configured(forward, &lock(&self.named));
            if let Some((terms, found)) = lock(&self.discovered).get(&forward.zone)
                && forward.discovery.as_ref() == Some(terms)
            {
                servers.extend(found.items.iter().map(|target| self.tunnels.open(target)));
            }
            servers.retain(|server| !is_own(config, server.address));
            ForwardZone {
                zone: forward.zone.clone(),
                servers,
            }
        };
        config.forward.iter().map(zone).collect()
    }

    fn configured(
        &self,
        forward: &Forward,
        named: &HashMap<Name, Found<IpAddr>>,
    ) -> Vec<Forwarder> {
        let mut servers = Vec::new();
        for server in &forward.servers {
            let Upstream::Encrypted {
                scheme,
                place,
                name,
            } = server
            else {
                servers.extend(server.address().map(Forwarder::from));
                continue;
            };
            let addresses = match place {
                Place::Address(address) => vec![*address],
                Place::Named(host, port) => {
                    let found = named.get(host).into_iter().flat_map(|found| &found.items);
                    found.map(|&ip| SocketAddr::new(ip, *port)).collect()
                }
            };
            let peer = |address| Peer {
                scheme: scheme.clone(),
                address,
                name: name.clone(),
            };
            servers.extend(
                addresses
                    .into_iter()
                    .map(|address| self.tunnels.open(&(peer(address), forward.trust.clone()))),
            );
        }
        servers
    }

    /// Looks for the servers that are due, and says when the next are.
    pub(super) async fn refresh(&self, config: &Config) -> Option<Instant> {
        let hosts = config.forward.iter().flat_map(|forward| {
            forward
                .servers
                .iter()
                .filter_map(move |server| match server {
                    Upstream::Encrypted {
                        place: Place::Named(host, _),
                        ..
                    } => Some((host, forward)),
                    _ => None,
                })
        });
        // Where zones share a server, one that says how to find it decides.
        let mut hosts: Vec<_> = hosts.collect();
        hosts.sort_by_key(|(_, forward)| !forward.bootstrap.is_empty());
        let hosts: HashMap<_, _> = hosts.into_iter().collect();
        lock(&self.named).retain(|host, _| hosts.contains_key(host));
        let look_ups = join_all(
            hosts
                .iter()
                .map(|(host, forward)| self.look_up(config, forward, host)),
        );
        let searches = join_all(
            config
                .forward
                .iter()
                .map(|forward| self.search(config, forward)),
        );
        let (look_ups, searches) = tokio::join!(look_ups, searches);
        look_ups
            .into_iter()
            .chain(searches.into_iter().flatten())
            .min()
    }

    async fn look_up(&self, config: &Config, forward: &Forward, host: &Name) -> Instant {
        let known = lock(&self.named)
            .get(host)
            .map(|found| (found.items.is_empty(), found.due));
        if let Some((_, due)) = known.filter(|&(_, due)| Instant::now() < due) {
            return due;
        }
        let system = System::new(Arc::clone(&self.tunnels));
        let result =
            bootstrap::addresses(system, self.bootstrap_settings(config, forward), host).await;
        let mut named = lock(&self.named);
        let found = named.entry(host.clone()).or_insert_with(|| Found {
            items: Vec::new(),
            due: Instant::now(),
        });
        found.due = Instant::now() + RETRY;
        match result {
            Ok((items, ttl)) => {
                *found = Found {
                    items,
                    due: Instant::now() + ttl.clamp(REFRESH.0, REFRESH.1),
                }
            }
            // The old addresses stay, and the certificate still has to be right.
            Err(error) if known.is_some() => {
                tracing::debug!("cannot find the server {host}: {error}")
            }
            Err(error) => tracing::warn!(
                "cannot find the server {host}: {error}; check `bootstrap`, or give its address"
            ),
        }
        found.due
    }

    fn bootstrap_settings(&self, config: &Config, forward: &Forward) -> Settings {
        let zone = |forward: &Forward| ForwardZone {
            zone: forward.zone.clone(),
            servers: self.configured(forward, &HashMap::new()),
        };
        let mut zones: Vec<_> = config.forward.iter().map(zone).collect();
        zones.retain(|_| forward.bootstrap.is_empty());
        zones.push(ForwardZone {
            zone: Name::root(),
            servers: forward
                .bootstrap
                .iter()
                .map(|&address| address.into())
                .collect(),
        });
        zones.retain(|zone| !zone.servers.is_empty());
        Settings {
            forward: zones,
            ..settings::resolver(config)
        }
    }

    async fn search(&self, config: &Config, forward: &Forward) -> Option<Instant> {
        let (zone, terms) = (&forward.zone, forward.discovery.as_ref()?);
        let earlier = lock(&self.discovered)
            .get(zone)
            .filter(|(old, _)| old == terms)
            .map(|(_, found)| (found.items.clone(), found.due));
        if let Some((_, due)) = earlier.as_ref().filter(|(_, due)| Instant::now() < *due) {
            return Some(*due);
        }
        let found = shrike_discovery::browse(&terms.interfaces, discover::BROWSE_TIME).await;
        let found = found.inspect_err(|error| tracing::debug!("cannot search the link: {error}"));
        let candidates =
            discover::verify_all(found.map(|found| found.services).unwrap_or_default(), terms)
                .await;
        let mut items = choose(config, candidates);
        // Lost packets must not end a zone's only servers. Their certificates are checked all the same.
        if let Some((old, _)) = earlier.as_ref().filter(|_| items.is_empty()) {
            items.clone_from(old);
        }
        if earlier.is_none_or(|(old, _)| old != items) {
            tracing::info!(
                "zone {zone} has {} verified servers on the link",
                items.len()
            );
        }
        let due = Instant::now() + if items.is_empty() { RETRY } else { REDISCOVER };
        lock(&self.discovered).insert(zone.clone(), (terms.clone(), Found { items, due }));
        Some(due)
    }
}

/// The best verified resolvers. One host gets few places, since it may only relay to the real one.
fn choose(config: &Config, candidates: Vec<discover::Candidate>) -> Vec<Target> {
    let mut chosen: Vec<Target> = Vec::new();
    for (peer, trust) in candidates
        .into_iter()
        .filter_map(|candidate| candidate.peer.zip(candidate.trust))
    {
        let of_host = chosen
            .iter()
            .filter(|(other, _)| other.address.ip() == peer.address.ip())
            .count();
        if chosen.len() < MOST_DISCOVERED.0
            && of_host < MOST_DISCOVERED.1
            && !is_own(config, peer.address)
        {
            chosen.push((peer, trust));
        }
    }
    chosen
}

fn is_own(config: &Config, address: SocketAddr) -> bool {
    config
        .encrypted
        .addresses()
        .any(|own| config::reaches(address, own))
}
