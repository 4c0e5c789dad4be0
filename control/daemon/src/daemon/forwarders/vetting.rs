//! Which servers of a forward zone ODAR lets be asked, and how.

use std::net::{IpAddr, SocketAddr};

use shrike_odar::{Key, Object};
use shrike_transport::tls::{Pin, Roots, Trust};

use super::Forwarders;
use crate::config::{Config, Forward, OdarPolicy, Upstream};
use crate::daemon::lock;
use crate::daemon::odar::unix_time;

/// Endpoints used of one object.
const ENDPOINTS: usize = 8;

/// A server, whose address may yet have to be looked up.
#[derive(Clone, PartialEq)]
pub(super) struct Choice {
    pub(super) server: Upstream,
    pub(super) trust: Trust,
    /// What ODAR was asked for.
    pub(super) key: Key,
    pub(super) identity: Option<String>,
    pub(super) is_reserve: bool,
}

impl Choice {
    pub(super) fn new(server: Upstream, trust: Trust) -> Self {
        Self {
            key: server.key(),
            server,
            trust,
            identity: None,
            is_reserve: false,
        }
    }
}

impl Forwarders {
    /// What is left of `given`, and of the resolvers that were only `heard` of on the link.
    pub(super) fn vet(
        &self,
        forward: &Forward,
        given: Vec<Choice>,
        heard: &[IpAddr],
    ) -> Vec<Choice> {
        if forward.odar == OdarPolicy::Off {
            return given;
        }
        let (mut chosen, now) = (Vec::new(), unix_time());
        let heard = heard.iter().map(|&address| (Key::Address(address), None));
        for (key, given) in given
            .into_iter()
            .map(|choice| (choice.key.clone(), Some(choice)))
            .chain(heard)
        {
            let Some(standing) = self
                .odar
                .standing(&key)
                .filter(|standing| !standing.is_condemned())
            else {
                continue;
            };
            let choices = match standing.object(now) {
                Some(object) => authentic(forward, object, &key, given),
                None => Vec::from_iter(given.filter(|_| forward.odar == OdarPolicy::Prefer).map(
                    |choice| Choice {
                        is_reserve: true,
                        ..choice
                    },
                )),
            };
            for choice in choices {
                if !chosen.contains(&choice) {
                    chosen.push(choice);
                }
            }
        }
        chosen
    }

    /// The addresses of resolvers that were in use, and are now revoked or invalid.
    pub(in crate::daemon) fn take_condemned(&self, config: &Config) -> Vec<SocketAddr> {
        let (all, watched) = (
            self.keys(config, |_| true),
            self.keys(config, |policy| policy != OdarPolicy::Off),
        );
        let mut used = lock(&self.used);
        used.retain(|key, _| all.contains(key));
        let condemned = used.extract_if(|key, _| {
            watched.contains(key)
                && self
                    .odar
                    .standing(key)
                    .is_none_or(|standing| standing.is_condemned())
        });
        condemned.flat_map(|(_, addresses)| addresses).collect()
    }
}

/// An encrypted server stays as it was given. A plain one gives way to the object's encrypted endpoints.
fn authentic(forward: &Forward, object: &Object, key: &Key, given: Option<Choice>) -> Vec<Choice> {
    let is_encrypted = |server: &Upstream| matches!(server, Upstream::Encrypted { .. });
    let published = object
        .claims
        .endpoints
        .iter()
        .filter_map(|text| Upstream::parse(text).ok())
        .filter(is_encrypted);
    let published: Vec<_> = published.take(ENDPOINTS).collect();
    let servers = match given {
        Some(given) if is_encrypted(&given.server) || published.is_empty() => vec![given.server],
        _ => published,
    };
    let pins: Vec<_> = object.claims.pins.iter().copied().map(Pin).collect();
    let mut trust = match forward.trust_defaulted {
        true => Trust {
            roots: pins.is_empty().then(Roots::system).flatten(),
            pins: Vec::new(),
        },
        false => forward.trust.clone(),
    };
    if trust.pins.is_empty() {
        trust.pins = pins;
    } else if !pins.is_empty() {
        trust.pins.retain(|pin| pins.contains(pin));
        // With neither pins nor CAs, every certificate is refused.
        trust.roots.take_if(|_| trust.pins.is_empty());
    }
    let choice = |server| Choice {
        server,
        trust: trust.clone(),
        key: key.clone(),
        identity: Some(object.claims.id.clone()),
        is_reserve: false,
    };
    servers.into_iter().map(choice).collect()
}
