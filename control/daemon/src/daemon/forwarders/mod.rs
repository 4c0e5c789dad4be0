//! The servers of each forward zone: those with an address, those that are given by name, and
//! those that are discovered on the link.

mod tunnels;
mod vetting;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use shrike_cache::Name;
use shrike_odar::{Key, Role};
use shrike_resolver::{ForwardZone, Forwarder, Settings};
use shrike_transport::client::Peer;
use tokio::time::Instant;

use super::odar::Verifier;
use super::private::Private;
use super::{lock, settings};
use crate::config::{self, Config, Discovery, Forward, OdarPolicy, Place, Upstream};
use crate::discover;
use tunnels::Target;
pub(super) use tunnels::Tunnels;
use vetting::Choice;

/// A name is looked up again after its TTL, but within these.
const REFRESH: (Duration, Duration) = (Duration::from_secs(60), Duration::from_hours(1));
/// The link is searched this often. Both that and a look-up come sooner while they find nothing.
const REDISCOVER: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(5);
/// Discovered servers used for one zone, and of those at one address.
const MOST_DISCOVERED: (usize, usize) = (8, 3);
/// Discovered addresses that ODAR is asked about.
const MOST_HEARD: usize = 32;

pub(super) struct Forwarders {
    pub(super) tunnels: Arc<Tunnels>,
    pub(super) odar: Arc<Verifier>,
    named: Mutex<HashMap<Name, Found<IpAddr>>>,
    /// By zone.
    discovered: Mutex<HashMap<Name, Discovered>>,
    /// The addresses that were asked, by what ODAR knows each server by.
    used: Mutex<HashMap<Key, HashSet<SocketAddr>>>,
}

struct Found<T> {
    items: Vec<T>,
    due: Instant,
}

struct Discovered {
    /// The terms under which `found` was verified.
    terms: Discovery,
    found: Found<Target>,
    /// The addresses of all that answered, verified or not.
    heard: Vec<IpAddr>,
}

impl Forwarders {
    pub(super) fn new(odar: Arc<Verifier>) -> Self {
        Self {
            tunnels: Arc::default(),
            odar,
            named: Mutex::default(),
            discovered: Mutex::default(),
            used: Mutex::default(),
        }
    }

    /// Each zone with the servers that are known so far. One that has none fails, since its names
    /// must not go anywhere else.
    pub(super) fn zones(&self, config: &Config) -> Vec<ForwardZone> {
        let zone = |forward: &Forward| {
            let mut servers = Vec::new();
            for choice in self.choices(forward) {
                let opened = self.open(&choice, &lock(&self.named));
                lock(&self.used)
                    .entry(choice.key)
                    .or_default()
                    .extend(opened.iter().map(|server| server.address));
                for server in opened {
                    if !servers.contains(&server) && !is_own(config, server.address) {
                        servers.push(server);
                    }
                }
            }
            ForwardZone {
                zone: forward.zone.clone(),
                servers,
                terms: forward.terms(),
            }
        };
        config.forward.iter().map(zone).collect()
    }

    /// The servers that were configured or verified, and the addresses that were heard of.
    fn candidates(&self, forward: &Forward) -> (Vec<Choice>, Vec<IpAddr>) {
        let (mut given, discovered) = (configured(forward), lock(&self.discovered));
        let Some(discovered) = discovered
            .get(&forward.zone)
            .filter(|it| forward.discovery.as_ref() == Some(&it.terms))
        else {
            return (given, Vec::new());
        };
        for (
            Peer {
                scheme,
                address,
                name,
            },
            trust,
        ) in discovered.found.items.iter().cloned()
        {
            given.push(Choice::new(
                Upstream::Encrypted {
                    scheme,
                    place: Place::Address(address),
                    name,
                },
                trust,
            ));
        }
        (given, discovered.heard.clone())
    }

    fn choices(&self, forward: &Forward) -> Vec<Choice> {
        let (given, heard) = self.candidates(forward);
        self.vet(forward, given, &heard)
    }

    fn open(&self, choice: &Choice, named: &HashMap<Name, Found<IpAddr>>) -> Vec<Forwarder> {
        let mark = |server| Forwarder {
            is_reserve: choice.is_reserve,
            identity: choice.identity.clone(),
            ..server
        };
        let Upstream::Encrypted {
            scheme,
            place,
            name,
        } = &choice.server
        else {
            return Vec::from_iter(choice.server.address().map(Forwarder::from).map(mark));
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
        addresses
            .into_iter()
            .map(|address| mark(self.tunnels.open(&(peer(address), choice.trust.clone()))))
            .collect()
    }

    /// Looks for the servers that are due, and says when the next are.
    pub(super) async fn refresh(&self, config: &Config) -> Option<Instant> {
        let searches = join_all(
            config
                .forward
                .iter()
                .map(|forward| self.search(config, forward)),
        );
        let (_, searches, _) =
            tokio::join!(self.look_up_all(config), searches, self.check_all(config));
        // Each step may have brought the next more to do.
        let (checks, look_ups) = (self.check_all(config).await, self.look_up_all(config).await);
        searches
            .into_iter()
            .chain([checks, look_ups])
            .flatten()
            .min()
    }

    /// What ODAR knows the servers by, in the zones whose policy is wanted.
    fn keys(&self, config: &Config, is_wanted: fn(OdarPolicy) -> bool) -> HashSet<Key> {
        let mut keys = HashSet::new();
        for (given, heard) in config
            .forward
            .iter()
            .filter(|forward| is_wanted(forward.odar))
            .map(|forward| self.candidates(forward))
        {
            keys.extend(
                given
                    .into_iter()
                    .map(|choice| choice.key)
                    .chain(heard.into_iter().map(Key::Address)),
            );
        }
        keys
    }

    async fn check_all(&self, config: &Config) -> Option<Instant> {
        let keys = self.keys(config, |policy| policy != OdarPolicy::Off);
        join_all(
            keys.iter()
                .map(|key| self.odar.watch(config, key, Role::Server)),
        )
        .await
        .into_iter()
        .min()
    }

    async fn look_up_all(&self, config: &Config) -> Option<Instant> {
        let mut hosts = Vec::new();
        for forward in &config.forward {
            hosts.extend(self.choices(forward).into_iter().filter_map(|choice| {
                match choice.server.key() {
                    Key::Name(host) => Some((host, forward)),
                    Key::Address(_) => None,
                }
            }));
        }
        // Where zones share a server, one that says how to find it decides.
        hosts.sort_by_key(|(_, forward)| !forward.bootstrap.is_empty());
        let hosts: HashMap<_, _> = hosts.into_iter().collect();
        lock(&self.named).retain(|host, _| hosts.contains_key(host));
        join_all(
            hosts
                .iter()
                .map(|(host, forward)| self.look_up(config, forward, host)),
        )
        .await
        .into_iter()
        .min()
    }

    async fn look_up(&self, config: &Config, forward: &Forward, host: &Name) -> Instant {
        let known = lock(&self.named)
            .get(host)
            .map(|found| (found.items.is_empty(), found.due));
        if let Some((_, due)) = known.filter(|&(_, due)| Instant::now() < due) {
            return due;
        }
        let resolver = Private::new(
            Arc::clone(&self.tunnels),
            self.bootstrap_settings(config, forward),
        );
        let result = async { resolver?.addresses(host).await }.await;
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
            terms: Vec::new(),
            zone: forward.zone.clone(),
            servers: self
                .vet(forward, configured(forward), &[])
                .iter()
                .flat_map(|choice| self.open(choice, &HashMap::new()))
                .collect(),
        };
        let mut zones: Vec<_> = config.forward.iter().map(zone).collect();
        zones.retain(|_| forward.bootstrap.is_empty());
        zones.push(ForwardZone {
            terms: Vec::new(),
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
            .filter(|old| old.terms == *terms)
            .map(|old| (old.found.items.clone(), old.found.due));
        if let Some((_, due)) = earlier.as_ref().filter(|(_, due)| Instant::now() < *due) {
            return Some(*due);
        }
        let found = shrike_discovery::browse(&terms.interfaces, discover::BROWSE_TIME).await;
        let found = found.inspect_err(|error| tracing::debug!("cannot search the link: {error}"));
        let candidates =
            discover::verify_all(found.map(|found| found.services).unwrap_or_default(), terms)
                .await;
        let mut heard = Vec::new();
        for peer in candidates
            .iter()
            .filter_map(|candidate| candidate.peer.as_ref())
        {
            if !heard.contains(&peer.address.ip())
                && heard.len() < MOST_HEARD
                && !is_own(config, peer.address)
            {
                heard.push(peer.address.ip());
            }
        }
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
        let due = Instant::now()
            + if items.is_empty() && (heard.is_empty() || forward.odar == OdarPolicy::Off) {
                RETRY
            } else {
                REDISCOVER
            };
        let mut discovered = lock(&self.discovered);
        if let Some(old) = discovered.get(zone).filter(|_| heard.is_empty()) {
            heard.clone_from(&old.heard);
        }
        discovered.insert(
            zone.clone(),
            Discovered {
                terms: terms.clone(),
                found: Found { items, due },
                heard,
            },
        );
        Some(due)
    }
}

fn configured(forward: &Forward) -> Vec<Choice> {
    forward
        .servers
        .iter()
        .map(|server| Choice::new(server.clone(), forward.trust.clone()))
        .collect()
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
